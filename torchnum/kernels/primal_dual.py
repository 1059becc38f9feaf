"""One primal-dual iteration in two passes: over the paths, then over the links."""

from typing import NamedTuple

import numpy as np

from torchnum.kernels.blocks import Forest
from torchnum.kernels.compile import Floats, serial, summing
from torchnum.kernels.forest import block_loads, block_prices
from torchnum.kernels.prox import block_prox
from torchnum.kernels.utilities import Utilities


class Arrays(NamedTuple):
    """The arrays of an `Iterate`."""

    path_rates: Floats
    prices: Floats
    loads: Floats


@serial
def move_rates(
    forest: Forest,
    first_block: int,
    last_block: int,
    utilities: Utilities,
    rates: Floats,
    anchor: Floats,
    step: Floats,
    prices: Floats,
    blend: float,
    proposal: Floats,
    loads: Floats,
) -> float:
    """Propose x⁺, add A·x⁺ to `loads`, and unless `blend` is 0, move x in place.

    Unless `proposal` is empty, it receives x⁺, and the result is Σ (x⁺ − x)²/t.
    """
    nodes, work = np.empty(forest.most_nodes), np.empty(forest.most_paths)
    moved = 0.0
    for block in range(first_block, last_block):
        first, last = forest.paths[block], forest.paths[block + 1]
        old, home, steps = rates[first:last], anchor[first:last], step[first:last]
        new = proposal[first:last] if len(proposal) else work
        block_prices(forest, block, prices, nodes, new)
        block_prox(
            utilities, forest.session_ptr[block], forest.session_ptr[block + 1], old, steps, new
        )
        block_loads(forest, block, new, nodes, loads)
        if len(proposal):
            moved += _distance(new, old, steps)
        for path in range(len(old) if blend else 0):
            old[path] = _reflect(home[path], old[path], new[path], blend)
    return moved


@summing
def move_prices(
    first: int,
    last: int,
    now: Arrays,
    anchor: Arrays,
    step: Floats,
    capacity: Floats,
    blend: float,
    proposal: Arrays,
    loads: Floats,
) -> float:
    """Take the rows of `loads` as A·x⁺ and zero them, propose λ⁺, and move λ and A·x in place.

    λ⁺ and A·x⁺ are stored unless `proposal` is empty. Returns the links' part of the residual.
    """
    moved, keep = 0.0, len(proposal.prices) > 0
    prices, old_loads = now.prices, now.loads
    for link in range(np.uint64(first), np.uint64(last)):
        load = 0.0
        for lane in range(len(loads)):
            load += loads[lane, link]
            loads[lane, link] = 0.0
        old_price, old_load = prices[link], old_loads[link]
        price = max(old_price + step[link] * (2 * load - old_load - capacity[link]), 0.0)
        change = price - old_price
        moved += change * (change / step[link] - 2 * (load - old_load))
        prices[link] = _reflect(anchor.prices[link], old_price, price, blend)
        old_loads[link] = _reflect(anchor.loads[link], old_load, load, blend)
        if keep:
            proposal.prices[link], proposal.loads[link] = price, load
    return moved


@serial
def _reflect(anchor: float, old: float, new: float, blend: float) -> float:
    return anchor + blend * (2 * new - old - anchor)


@summing
def _distance(new: Floats, old: Floats, step: Floats) -> float:
    total = 0.0
    for path in range(len(old)):
        total += (new[path] - old[path]) ** 2 / step[path]
    return total
