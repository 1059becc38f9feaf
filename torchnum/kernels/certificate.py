"""The sessions' part of the certificate: the twin of `TorchPasses.session_terms`."""

from math import inf

import numpy as np

from torchnum.kernels.blocks import Forest
from torchnum.kernels.compile import Floats, Indices, serial
from torchnum.kernels.forest import block_min, block_prices
from torchnum.kernels.utilities import Utilities, add_costs
from torchnum.kernels.utilities import sums as session_sums


@serial
def session_terms(
    forest: Forest,
    first_block: int,
    last_block: int,
    utilities: Utilities,
    ceiling: Floats,
    rates: Floats,
    prices: Floats,
    headroom: Floats,
    repaired: Floats,
    sums: Floats,
) -> None:
    """Fill `repaired`, and each block's row of `sums`: utility, surplus, regret and scale."""
    nodes, cheapest, totals = (
        np.empty(forest.most_nodes),
        np.empty(forest.most_paths),
        np.empty(forest.most_paths),
    )
    for block in range(first_block, last_block):
        paths = slice(forest.paths[block], forest.paths[block + 1])
        first, last = forest.session_ptr[block], forest.session_ptr[block + 1]
        offered, kept = rates[paths], repaired[paths]
        block_prices(forest, block, prices, nodes, cheapest)
        add_costs(utilities, first, last, cheapest)
        block_min(forest, block, headroom, False, nodes, kept)
        for path in range(len(kept)):
            kept[path] = offered[path] * min(kept[path], 1.0)
        _by_session(
            utilities.ptr[first : last + 1], utilities.demand[first:last], kept, cheapest, totals
        )
        sums[block] = session_sums(utilities, first, last, ceiling[first:last], totals, cheapest)
        cost, spent = utilities.cost[paths], 0.0
        for path in range(len(cost)):
            spent += cost[path] * kept[path]
        sums[block, 0] -= spent
        sums[block, 2] += spent


@serial
def _by_session(
    ptr: Indices, demand: Floats, rates: Floats, prices: Floats, totals: Floats
) -> None:
    """Scale `rates` down to the demands and total them. `prices` becomes each session's lowest."""
    if len(demand) == len(rates):
        for s in range(len(demand)):
            rates[s] = totals[s] = min(rates[s], demand[s])
        return
    for s in range(len(demand)):
        first, last = np.uint64(ptr[s] - ptr[0]), np.uint64(ptr[s + 1] - ptr[0])
        total, cheapest = 0.0, inf
        for path in range(first, last):
            total += rates[path]
            cheapest = min(cheapest, prices[path])
        if total > demand[s]:
            for path in range(first, last):
                rates[path] = rates[path] / total * demand[s]
        totals[s], prices[s] = min(total, demand[s]), cheapest
