"""The sessions' proximal step for one block: the twin of `solvers.prox`, which explains it."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from torchnum.kernels.compile import Floats, Indices, Nodes, inlined, serial
from torchnum.kernels.elementary import exp, log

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

    for path in range(len(rates)):
        prices[path] -= rates[path] / step[path]  # now the thresholds
    ptr, order = sessions.ptr, sessions.order
    start = first
    while start < last:
        paths = ptr[order[start] + 1] - ptr[order[start]]
        stop, limit = start + 1, min(start + _TABLE, last)
        while stop < limit and ptr[order[stop] + 1] - ptr[order[stop]] == paths:
            stop += 1
        _table_prox(sessions, order[start:stop], paths, ptr[first], step, prices)
        start = stop


@serial
def _table_prox(
    sessions: Utilities, members: Nodes, paths: int, base: int, step: Floats, prices: Floats
) -> None:
    """Sessions with the same number of paths, a column each, so that every loop is SIMD."""
    count, mixed = len(members), len(sessions.alpha) > 1
    threshold, slope = np.empty((paths, count)), np.empty((paths, count))
    weight, demand, starts = np.empty(count), np.empty(count), np.empty(count, np.uint64)
    alpha = np.empty(count) if mixed else sessions.alpha
    for s in range(count):
        member = members[s]
        weight[s], demand[s] = sessions.weight[member], sessions.demand[member]
        start = starts[s] = np.uint64(sessions.ptr[member] - base)
        for path in range(np.uint64(paths)):
            slope[path, s], threshold[path, s] = step[start + path], prices[start + path]
        if mixed:
            alpha[s] = sessions.alpha[member]

    used = _steps_in_use(threshold, slope, weight, demand, alpha)
    origin, longest = threshold[0].copy(), used[0].copy()
    for path in range(1, paths):
        for s in range(count):
            here, before = threshold[path, s], origin[s]
            origin[s] = here if used[path, s] > longest[s] else before
            longest[s] = max(longest[s], used[path, s])
    total, lag = np.zeros(count), np.zeros(count)
    for path in range(paths):
        for s in range(count):
            threshold[path, s] -= origin[s]
            total[s] += used[path, s]
            lag[s] += used[path, s] * threshold[path, s]

    level = origin
    for s in range(count):
        level[s] = -(total[s] * origin[s] + lag[s])
    _session_rates(weight, demand, alpha, level, total)
    for s in range(count):
        level[s] = (level[s] + lag[s]) / total[s]
    for path in range(paths):
        for s in range(count):
            used[path, s] *= max(level[s] - threshold[path, s], 0.0)
    for s in range(count):
        for path in range(np.uint64(paths)):
            prices[starts[s] + path] = used[path, s]


@serial
def _steps_in_use(
    threshold: Floats, slope: Floats, weight: Floats, demand: Floats, alpha: Floats
) -> Floats:
    """The steps, with 0 where at a path's threshold the better paths already give enough."""
    paths, count = threshold.shape
    supply = np.zeros((paths, count))
    for path in range(paths):
        for other in range(path):
            for s in range(count):
                apart = threshold[path, s] - threshold[other, s]
                supply[path, s] += slope[other, s] * max(apart, 0.0)
                supply[other, s] += slope[path, s] * max(-apart, 0.0)
    used = _powers(supply, alpha)
    for path in range(paths):
        for s in range(count):
            given, step = supply[path, s], slope[path, s]
            worth = step if threshold[path, s] * used[path, s] < weight[s] else 0.0
            wanted = worth if given < demand[s] else 0.0
            used[path, s] = step if given == 0 else wanted
    return used


@serial
def _powers(base: Floats, alpha: Floats) -> Floats:
    """Each column to the power of its α."""
    if len(alpha) == 1 and alpha[0] in (0, 1):
        return base.copy() if alpha[0] else np.ones_like(base)
    exponent = alpha if len(alpha) > 1 else np.full(base.shape[1], alpha[0])
    powers = np.empty_like(base)
    for row in range(len(base)):
        for s in range(len(exponent)):
            powers[row, s] = exp(exponent[s] * log(base[row, s]))
    return powers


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
        roots = _roots(offset, step, weight, alphas if mixed else np.full(len(weight), alpha))
        for s in range(len(weight)):
            offset[s] = min(roots[s], demand[s])


@inlined
def _quadratic_root(offset: float, pull: float) -> float:
    larger = (abs(offset) + sqrt(offset * offset + 4 * pull)) / 2
    return larger if offset > 0 else pull / larger


@inlined
def _cubic_root(offset: float, pull: float) -> float:
    """Halley's method on y²·(y − offset) = pull, from a start at most 42 % too high."""
    # A third of the exponent gives the cube root to 3.3 %, and unlike cbrt it vectorises.
    high = np.uint32(np.float64(pull).view(np.uint64) >> np.uint64(32))
    third = np.uint64(high // np.uint32(3) + np.uint32(715094163)) << np.uint64(32)
    cube_root = 1.04 * np.uint64(third).view(np.float64)
    ratio = pull / abs(offset)
    y = offset + min(cube_root, ratio / offset) if offset > 0 else min(cube_root, sqrt(ratio))
    for _ in range(3):
        miss, slope = y * y * (y - offset) - pull, y * (3 * y - 2 * offset)
        y -= miss / (slope - miss / slope * (3 * y - offset))
    return y


@serial
def _roots(offset: Floats, step: Floats, weight: Floats, alphas: Floats) -> Floats:
    """Newton's method in log y, a step at a time for all sessions."""
    count = len(weight)
    log_pull, log_y, roots = np.empty(count), np.empty(count), np.empty(count)
    for s in range(count):
        log_pull[s], log_offset = log(step[s] * weight[s]), log(abs(offset[s]))
        free, held = log_pull[s] / (1 + alphas[s]), (log_pull[s] - log_offset) / alphas[s]
        log_y[s] = max(free, log_offset) if offset[s] > 0 else min(free, held)
    for _ in range(50):
        unsettled = 0
        for s in range(count):
            alpha = alphas[s]
            y, pulled = exp(log_y[s]), exp(log_pull[s] - alpha * log_y[s])
            left, right = y + max(-offset[s], 0.0), pulled + max(offset[s], 0.0)
            change = log(right / left) / (y / left + alpha * pulled / right)
            log_y[s] += change
            roots[s] = y * (1 + change * (1 + change / 2))
            # After a smaller change than this, the next would be below rounding.
            unsettled += (alpha > 0) & (abs(change) * (1 + alpha) > 1e-7)
        if not unsettled:
            break
    for s in range(count):
        roots[s] = roots[s] if alphas[s] > 0 else max(offset[s] + step[s] * weight[s], 0.0)
    return roots
