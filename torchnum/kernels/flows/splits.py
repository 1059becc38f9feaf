"""Passes over ordered flows, whose shares at each node make one fractional path a session.

Each takes the commodities `first:last`.
"""

import numpy as np

from torchnum.kernels.compile import Floats, serial
from torchnum.kernels.flows.records import Commodities, Ends, Flows


@serial
def carry(
    first: int,
    last: int,
    ends: Ends,
    groups: Commodities,
    shares: Flows,
    rates: Floats,
    amounts: Floats,
    loads: Floats,
) -> None:
    """Send `rates` by these shares. Fills `amounts` unless it is empty, and adds to `loads`."""
    through = np.zeros(ends.num_nodes)
    for group in range(first, last):
        start, stop = np.uint64(shares.ptr[group]), np.uint64(shares.ptr[group + 1])
        sessions = np.uint64(groups.ptr[group]), np.uint64(groups.ptr[group + 1])
        for session in range(*sessions):
            through[groups.target[session]] += rates[session]
        for back in range(start, stop):
            at = stop - np.uint64(1) - (back - start)
            link = shares.links[at]
            amount = shares.amounts[at] * through[ends.head[link]]
            through[ends.tail[link]] += amount
            loads[link] += amount
            if len(amounts):
                amounts[at] = amount
        for link in shares.links[start:stop]:
            through[ends.head[link]] = 0.0
        through[groups.source[group]] = 0.0


@serial
def mean_sums(
    first: int,
    last: int,
    ends: Ends,
    groups: Commodities,
    shares: Flows,
    per_link: Floats,
    out: Floats,
) -> None:
    """For each session, the sum of `per_link` along its paths, averaged by their traffic."""
    mean = np.zeros(ends.num_nodes)
    for group in range(first, last):
        start, stop = np.uint64(shares.ptr[group]), np.uint64(shares.ptr[group + 1])
        for at in range(start, stop):
            link = shares.links[at]
            mean[ends.head[link]] += shares.amounts[at] * (mean[ends.tail[link]] + per_link[link])
        for session in range(np.uint64(groups.ptr[group]), np.uint64(groups.ptr[group + 1])):
            out[session] = mean[groups.target[session]]
        for at in range(start, stop):
            mean[ends.head[shares.links[at]]] = 0.0


@serial
def thin(
    first: int,
    last: int,
    ends: Ends,
    groups: Commodities,
    shares: Flows,
    factor: Floats,
    whole: float,
    kept: Floats,
    thinned: Floats,
) -> None:
    """Cut traffic so that no link keeps more than its `factor`, a fraction of what it had.

    `kept` gets the fraction left to each session, at most `whole`, and `thinned`, unless it is
    empty, the shares by which to send that.
    """
    left = np.zeros(ends.num_nodes)
    for group in range(first, last):
        start, stop = np.uint64(shares.ptr[group]), np.uint64(shares.ptr[group + 1])
        left[groups.source[group]] = whole
        for at in range(start, stop):
            link = shares.links[at]
            left[ends.head[link]] += shares.amounts[at] * min(left[ends.tail[link]], factor[link])
        for session in range(np.uint64(groups.ptr[group]), np.uint64(groups.ptr[group + 1])):
            kept[session] = min(left[groups.target[session]], whole)
        for at in range(start, stop if len(thinned) else start):
            link = shares.links[at]
            part = shares.amounts[at] * min(left[ends.tail[link]], factor[link])
            thinned[at] = part / left[ends.head[link]] if part > 0 else 0.0
        for at in range(start, stop):
            left[ends.head[shares.links[at]]] = 0.0
        left[groups.source[group]] = 0.0
