"""The twins of the formulas in `PiecewiseLinear`.

`pieces[field, k]` holds a field of the k-th piece of every session. A block's sessions begin at
`first`. Most loops take a piece at a time, for all sessions in SIMD.
"""

from math import inf

import numpy as np

from torchnum.kernels.compile import Floats, Indices, serial
from torchnum.kernels.constants import AT_POINT

_START, _END, _VALUE, _SLOPE = range(4)


@serial
def session_rates(
    weight: Floats, demand: Floats, pieces: Floats, first: int, offset: Floats, step: Floats
) -> None:
    """Overwrite `offset` with the y in [0, D] nearest to the root of y = offset + step·w·U′(y)."""
    count = len(weight)
    rates = np.zeros(count)
    for k in range(pieces.shape[1]):
        end, slope = pieces[_END, k][first:], pieces[_SLOPE, k][first:]
        for s in range(count):
            rates[s] = max(rates[s], min(offset[s] + step[s] * weight[s] * slope[s], end[s]))
    for s in range(count):
        offset[s] = min(rates[s], demand[s])


@serial
def responses(
    ptr: Indices, weight: Floats, pieces: Floats, first: int, threshold: Floats
) -> Floats:
    """For each path, the rate that its session would want at its threshold."""
    wanted = np.zeros(len(threshold))
    owner, s = np.empty(len(threshold), np.uint32), np.uint64(0)
    for path in range(len(threshold)):
        s += np.uint64(ptr[0] + path == ptr[s + np.uint64(1)])
        owner[path] = s
    for k in range(pieces.shape[1]):
        end, slope = pieces[_END, k][first:], pieces[_SLOPE, k][first:]
        for path in range(len(threshold)):
            at = owner[path]
            reached, before = end[at], wanted[path]
            wanted[path] = reached if weight[at] * slope[at] > threshold[path] else before
    return wanted


@serial
def sums(
    pieces: Floats,
    first: int,
    weight: Floats,
    least: Floats,
    ceiling: Floats,
    rates: Floats,
    prices: Floats,
) -> tuple[float, float, float, float]:
    """The sessions' utility, surplus, regret and scale."""
    total = surplus = regret = scale = 0.0
    for s in range(len(weight)):
        at, rate, best = np.uint64(first + s), rates[s], 0.0
        for k in range(pieces.shape[1]):
            worthwhile = weight[s] * pieces[_SLOPE, k, at] > prices[s]
            best = max(best, pieces[_END, k, at] if worthwhile else 0.0)
        best = max(min(best, ceiling[s]), least[s])
        now, then, gain, marginal = inf, inf, 0.0, 0.0
        for k in range(pieces.shape[1]):
            start, end, slope = pieces[_START, k, at], pieces[_END, k, at], pieces[_SLOPE, k, at]
            now = min(now, pieces[_VALUE, k, at] + slope * (rate - start))
            then = min(then, pieces[_VALUE, k, at] + slope * (best - start))
            gain += slope * (min(max(best, start), end) - min(max(rate, start), end))
            marginal = max(marginal, slope if rate <= end * (1 + AT_POINT) else 0.0)
        total += weight[s] * now
        surplus += weight[s] * then - best * prices[s]
        regret += weight[s] * gain - best * prices[s]
        scale += weight[s] * rate * marginal
    return total, surplus, regret, scale
