"""The optimizers' steps on one large simplex, in place and with no temporary array.

They compute in float64, whatever the arrays hold.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchnum.kernels.compile import Floats, compiler, inlined, serial, summing

Reals = NDArray[np.floating[Any]]

_BLOCK = 1024  # short enough that a plain sum over it loses only a few bits
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_HIGH_TERMS, _LOW_TERMS = _TAYLOR[:5], _TAYLOR[5:]
_LOG_2 = math.log(2)
_TINY_REACH = 0.025  # within it, the high terms are below float64's rounding

_fusing = compiler(fastmath={"contract"}, forceinline=True)


@serial
def accumulate(total: Floats, x: Reals) -> None:
    for i in range(len(x)):
        total[i] += x[i]


@serial
def entropic_step(
    x: Reals,
    grad: Reals,
    steepest: float,
    rate: float,
    reach: float,
    slack: float,
    budget: float,
    floor: float,
) -> float:
    """Multiply x by exp(rate·(grad − steepest)), then scale it and `slack` to sum to `budget`.

    No exponent may be above 0 or below −`reach`. Gives the new slack. Nothing ends below `floor`.
    """
    total, lost = slack, 0.0
    for start in range(0, len(x), _BLOCK):
        block = slice(start, start + _BLOCK)
        # Compensated, because a drift in the sum would be taken for a change by the user.
        term = _reweight(x[block], grad[block], steepest, rate, reach) + lost
        lost = term - ((total + term) - total)
        total += term
    scale = budget / total
    if scale == np.inf:  # the weight is all on coordinates that began far below the floor
        x /= total
        slack, scale = slack / total, budget
    for i in range(len(x)):
        x[i] = max(x[i] * scale, floor)
    return max(slack * scale, floor)


@summing
def _reweight(x: Reals, grad: Reals, steepest: float, rate: float, reach: float) -> float:
    total, single = 0.0, x.itemsize == 4
    for i in range(len(x)):
        power = _stride(grad[i], steepest, rate)
        if reach < _TINY_REACH:
            weight = x[i] * _exp_near_zero(power, True)
        elif reach < _LOG_2 / 2:
            weight = x[i] * _exp_near_zero(power, single)
        else:
            weight = x[i] * _exp(power, single)
        x[i] = weight
        total += weight
    return total


@inlined
def _stride(grad: float, steepest: float, rate: float) -> float:
    """Exactly 0 at the steepest entry, which a reordered product need not be."""
    return rate * (grad - steepest)


@_fusing
def _exp(power: float, single: bool) -> float:
    """exp of a power ≤ 0, as 2ᵏ·exp(rest).

    It is quicker than `elementary.exp`, as it need be no more exact than the rounded power.
    """
    underflows = power < -708.0
    power = -708.0 if underflows else power
    halvings = np.int32(0.5 - power * (1 / _LOG_2))
    scale = float(np.int64((1023 - np.int64(halvings)) << 52).view(np.float64))
    return 0.0 if underflows else scale * _exp_near_zero(power + halvings * _LOG_2, single)


@_fusing
def _exp_near_zero(power: float, single: bool) -> float:
    """exp within ±log(2)/2, to float64's precision, or to float32's if `single`."""
    series = 0.0
    if not single:
        for coefficient in _HIGH_TERMS:
            series = series * power + coefficient
    for coefficient in _LOW_TERMS:
        series = series * power + coefficient
    return series


@serial
def projected_step(
    x: Reals, grad: Reals, shift: float, rate: float, lowest: float, budget: float, on_face: bool
) -> None:
    """Project x + rate·(grad − shift) onto the simplex, by Michelot's pivots, with no sort.

    `on_face` says that the sum must be `budget`. Entries below `lowest` are sure to end at zero.
    """
    total, size = _move(x, grad, shift, rate, lowest if on_face else 0.0)
    if not on_face and total <= budget:
        return
    level, known = 0.0, len(x) + 1
    while 0 < size < known:
        level, known = (total - budget) / size, size
        total, size = _above(x, level)
    # The level's rounding error is repeated in every coordinate, so restore the sum.
    total = _lower(x, level)
    scale = budget / total if total > 0 else 0.0
    for i in range(len(x)):
        x[i] *= scale


@summing
def _move(x: Reals, grad: Reals, shift: float, rate: float, lowest: float) -> tuple[float, int]:
    total, size = 0.0, 0
    for i in range(len(x)):
        x[i] = max(x[i] + _stride(grad[i], shift, rate), lowest)
        total += x[i] if x[i] > lowest else 0.0
        size += x[i] > lowest
    return total, size


@summing
def _above(x: Reals, level: float) -> tuple[float, int]:
    total, size = 0.0, 0
    for i in range(len(x)):
        total += x[i] if x[i] > level else 0.0
        size += x[i] > level
    return total, size


@summing
def _lower(x: Reals, level: float) -> float:
    total = 0.0
    for i in range(len(x)):
        x[i] = max(x[i] - level, 0.0)
        total += x[i]
    return total
