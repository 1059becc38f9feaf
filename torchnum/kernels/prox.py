"""The sessions' proximal step for one block: the twin of `solvers.prox`, which explains it."""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np

from torchnum.kernels.compile import Floats, Indices, Nodes, serial

_TABLE = 256  # sessions at a time, to stay in the first-level cache


class Utilities(NamedTuple):
    """The sessions of an instance."""

    ptr: Indices  # s owns the paths ptr[s]:ptr[s + 1]
    order: Nodes  # the sessions of each block by their number of paths; empty if all have one
    weight: Floats
    demand: Floats
    alpha: Floats  # one for all, or one each


@serial
def block_prox(
    sessions: Utilities, first: int, last: int, rates: Floats, step: Floats, prices: Floats
) -> None:
    """Overwrite the path prices of sessions `first:last` with their new path rates."""
    if last - first == len(rates):
        for path in range(len(rates)):
            prices[path] = rates[path] - step[path] * prices[path]
        alpha = sessions.alpha if len(sessions.alpha) == 1 else sessions.alpha[first:last]
        _session_rates(
            sessions.weight[first:last], sessions.demand[first:last], alpha, prices, step
        )
        return

    ptr, order = sessions.ptr, sessions.order
    start = first
    while start < last:
        paths = ptr[order[start] + 1] - ptr[order[start]]
        stop, limit = start + 1, min(start + _TABLE, last)
        while stop < limit and ptr[order[stop] + 1] - ptr[order[stop]] == paths:
            stop += 1
        _table_prox(sessions, order[start:stop], paths, ptr[first], rates, step, prices)
        start = stop


@serial
def _table_prox(
    sessions: Utilities,
    members: Nodes,
    paths: int,
    base: int,
    rates: Floats,
    step: Floats,
    prices: Floats,
) -> None:
    """Sessions with the same number of paths, a column each, so that every loop is SIMD."""
    count, mixed = len(members), len(sessions.alpha) > 1
    threshold, slope = np.empty((paths, count)), np.empty((paths, count))
    weight, demand, starts = np.empty(count), np.empty(count), np.empty(count, np.uint64)
    alpha = np.empty(count) if mixed else sessions.alpha
    for s in range(count):
        member = members[s]
        weight[s], demand[s] = sessions.weight[member], sessions.demand[member]
        starts[s] = sessions.ptr[member] - base
        if mixed:
            alpha[s] = sessions.alpha[member]
    for path in range(paths):
        for s in range(count):
            at = starts[s] + np.uint64(path)
            slope[path, s], threshold[path, s] = step[at], prices[at] - rates[at] / step[at]

    used = _steps_in_use(threshold, slope, weight, demand, alpha)
    lowest, total, lag = threshold[0].copy(), np.zeros(count), np.zeros(count)
    for path in range(1, paths):
        for s in range(count):
            lowest[s] = min(lowest[s], threshold[path, s])
    for path in range(paths):
        for s in range(count):
            threshold[path, s] -= lowest[s]
            total[s] += used[path, s]
            lag[s] += used[path, s] * threshold[path, s]

    level = lowest
    for s in range(count):
        level[s] = -(total[s] * lowest[s] + lag[s])
    _session_rates(weight, demand, alpha, level, total)
    for s in range(count):
        level[s] = (level[s] + lag[s]) / total[s]
    for path in range(paths):
        for s in range(count):
            rate = used[path, s] * max(level[s] - threshold[path, s], 0.0)
            prices[starts[s] + np.uint64(path)] = rate


@serial
def _steps_in_use(
    threshold: Floats, slope: Floats, weight: Floats, demand: Floats, alpha: Floats
) -> Floats:
    """The steps, with 0 where at a path's threshold the better paths already give enough."""
    paths, count = threshold.shape
    used, supply, powered = np.empty((paths, count)), np.empty(count), np.ones(count)
    for path in range(paths):
        for s in range(count):
            supply[s] = 0.0
        for other in range(paths):
            if other != path:
                for s in range(count):
                    supply[s] += slope[other, s] * max(
                        threshold[path, s] - threshold[other, s], 0.0
                    )
        if len(alpha) == 1 and alpha[0] == 1:
            powered = supply
        elif len(alpha) > 1 or alpha[0] != 0:
            for s in range(count):
                powered[s] = power(supply[s], alpha[s if len(alpha) > 1 else 0])
        for s in range(count):
            wanted = (threshold[path, s] * powered[s] < weight[s]) & (supply[s] < demand[s])
            used[path, s] = slope[path, s] * ((supply[s] == 0) | wanted)
    return used


@serial
def power(base: float, exponent: float) -> float:
    if exponent == 1:
        return base
    if exponent == 0:
        return 1.0
    if exponent == 0.5:
        return sqrt(base)
    if exponent == -1:
        return 1 / base
    return base * base if exponent == 2 else base**exponent


@serial
def _session_rates(
    weight: Floats, demand: Floats, alphas: Floats, offset: Floats, step: Floats
) -> None:
    """Overwrite `offset` with the y in [0, D] nearest to the root of y = offset + step·w·y^(−α).

    The common α have loops of their own, which compile to SIMD.
    """
    mixed = len(alphas) > 1
    alpha = -1.0 if mixed else alphas[0]
    if alpha == 0:
        for s in range(len(weight)):
            offset[s] = min(max(offset[s] + step[s] * weight[s], 0.0), demand[s])
    elif alpha == 1:
        for s in range(len(weight)):
            offset[s] = min(_quadratic_root(offset[s], step[s] * weight[s]), demand[s])
    elif alpha == 2:
        for s in range(len(weight)):
            offset[s] = min(_cubic_root(offset[s], step[s] * weight[s]), demand[s])
    else:
        for s in range(len(weight)):
            root = _root(offset[s], step[s] * weight[s], alphas[s * mixed])
            offset[s] = min(root, demand[s])


@serial
def _quadratic_root(offset: float, pull: float) -> float:
    larger = (abs(offset) + sqrt(offset * offset + 4 * pull)) / 2
    return larger if offset > 0 else pull / larger


@serial
def _cubic_root(offset: float, pull: float) -> float:
    """Newton's method on y²·(y − offset) = pull, from a start at most 42 % too high."""
    # A third of the exponent gives the cube root to 3.3 %, and unlike cbrt it vectorises.
    high = np.uint32(np.float64(pull).view(np.uint64) >> np.uint64(32))
    third = np.uint64(high // np.uint32(3) + np.uint32(715094163)) << np.uint64(32)
    cube_root = 1.04 * np.uint64(third).view(np.float64)
    ratio = pull / abs(offset)
    y = offset + min(cube_root, ratio / offset) if offset > 0 else min(cube_root, sqrt(ratio))
    for _ in range(5):
        y -= (y * y * (y - offset) - pull) / (y * (3 * y - 2 * offset))
    return y


@serial
def _root(offset: float, pull: float, alpha: float) -> float:
    if alpha == 0:
        return max(offset + pull, 0.0)
    if alpha == 1:
        return _quadratic_root(offset, pull)
    plus, minus = max(offset, 0.0), max(-offset, 0.0)
    log_pull, log_offset = log(pull), log(abs(offset))
    s = log_pull / (1 + alpha)
    s = max(s, log_offset) if offset > 0 else min(s, (log_pull - log_offset) / alpha)
    for _ in range(50):
        y, pulled = exp(s), exp(log_pull - alpha * s)
        left, right = y + minus, pulled + plus
        change = log(right / left) / (y / left + alpha * pulled / right)
        if not abs(change) * (1 + alpha) > 1e-7:  # the next would be below rounding
            return y * (1 + change * (1 + change / 2))
        s += change
    return exp(s)
