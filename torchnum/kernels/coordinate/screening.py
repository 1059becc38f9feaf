"""Which linear sessions a sweep may pass over. The prefix trees tell that faster than a visit."""

import numpy as np
from numpy.typing import NDArray

from torchnum.kernels.blocks import Forest
from torchnum.kernels.compile import Floats, serial
from torchnum.kernels.coordinate.primal import TIE, Sessions
from torchnum.kernels.forest import block_prices
from torchnum.kernels.sparse import span

_MARGIN = 0.02  # of a session's weight: by how much its prices may change before the next screening


@serial
def mark_unsettled(
    forest: Forest,
    first_block: int,
    last_block: int,
    sessions: Sessions,
    rates: Floats,
    prices: Floats,
    unsettled: NDArray[np.bool_],
) -> None:
    """Mark the sessions with a choice that is cheaper than one in use, or nearly so.

    Paths of the very same price cross the same priced links, so neither will become the cheaper.
    """
    nodes, paid = np.empty(forest.most_nodes), np.empty(forest.most_paths)
    for block in range(first_block, last_block):
        block_prices(forest, block, prices, nodes, paid)
        origin = np.uint64(forest.paths[block])
        for s in span(forest.session_ptr, block):
            weight, dearest, sent = sessions.weight[s], 0.0, 0.0
            for path in span(sessions.ptr, s):
                dearest = max(dearest, paid[path - origin] * (rates[path] > 0))
                sent += rates[path]
            dearest = max(dearest, weight * (sent < (1 - TIE) * sessions.ceiling[s]))
            reach, tie = dearest + _MARGIN * weight, TIE * dearest
            close = (weight < reach) & (abs(weight - dearest) > tie)
            for path in span(sessions.ptr, s):
                close |= (paid[path - origin] < reach) & (abs(paid[path - origin] - dearest) > tie)
            unsettled[s] = close
