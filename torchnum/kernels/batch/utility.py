"""The formulas of the built-in utilities on packs. `model.utility.Utility` defines them."""

import math
from math import floor, inf, sqrt
from typing import NamedTuple

from torchnum.kernels.batch.packs import Pack, exponent, fill, inlined, packed, some, two_to, where
from torchnum.kernels.batch.tile import Layout
from torchnum.kernels.compile import Floats
from torchnum.kernels.constants import ALPHA_FAIR, AT_POINT, PIECEWISE_LINEAR, SHIFTED_LOG, TINY
from torchnum.kernels.elementary import ATANH_SERIES, EXP_SERIES, LOG_2_HIGH, LOG_2_LOW

_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)
_SMALLEST, _LARGEST, _LARGEST_LOG = 1e-300, 1e300, 700.0
_SETTLED = 1e-7  # after a smaller Newton step than this, the next would be below rounding
_MOST_STEPS = 50
_START, _END, _VALUE, _SLOPE = range(4)  # the fields of a piece


class Curve(NamedTuple):
    """One session's utility. Where its first two fields are constants, one formula is compiled."""

    family: int
    parameter: float  # α, or the shift
    pieces: Floats
    session: int


@inlined
def curve_of(layout: Layout, s: int) -> Curve:
    return Curve(layout.family, layout.parameters[0, 0, s], layout.parameters, s)


@inlined
def alpha_fair(alpha: float, curve: Curve) -> Curve:
    return Curve(ALPHA_FAIR, alpha, curve.pieces, curve.session)


@inlined
def marginal(curve: Curve, weight: Pack, rate: Pack) -> Pack:
    """w·U′(y); at a kink, the slope on its left."""
    family, parameter, pieces, s = curve
    if family == ALPHA_FAIR:
        return weight if parameter == 0 else weight / _power(rate, parameter)
    if family == SHIFTED_LOG:
        return weight / (rate + parameter)
    slope = fill(0.0)
    for k in range(pieces.shape[1] - 1, -1, -1):
        slope = where(rate <= pieces[_END, k, s] * (1 + AT_POINT), pieces[_SLOPE, k, s], slope)
    return weight * slope


@inlined
def wants_more(curve: Curve, weight: Pack, rate: Pack, price: Pack) -> Pack:
    """Whether w·U′(y) is above the price."""
    family, parameter = curve.family, curve.parameter
    if family == ALPHA_FAIR:
        return (price if parameter == 0 else price * _power(rate, parameter)) < weight
    if family == SHIFTED_LOG:
        return price * (rate + parameter) < weight
    return rate < _best_piece(curve, weight, price)


@inlined
def best_response(curve: Curve, weight: Pack, price: Pack) -> Pack:
    family, parameter = curve.family, curve.parameter
    if family == SHIFTED_LOG:
        return max(weight / price - parameter, 0.0)
    if family == PIECEWISE_LINEAR:
        return _best_piece(curve, weight, price)
    if parameter == 0:
        return where(weight > price, inf, 0.0)
    return _power(weight / price, 1 / parameter)


@inlined
def gain(curve: Curve, weight: Pack, slope: Pack, rate: Pack, better: Pack) -> Pack:
    """At least w·(U(better) − U(rate)). A smooth U is replaced by its tangent, of this `slope`."""
    family, _, pieces, s = curve
    if family != PIECEWISE_LINEAR:
        return slope * (better - rate)
    total = fill(0.0)
    for k in range(pieces.shape[1]):
        start, end = pieces[_START, k, s], pieces[_END, k, s]
        total += pieces[_SLOPE, k, s] * (min(max(better, start), end) - min(max(rate, start), end))
    return weight * total


@inlined
def response_error(curve: Curve, rate: Pack, best: Pack) -> Pack:
    """|best − rate| / rate, or 0 where U is linear, and the optimal rate need not be unique."""
    if curve.family == PIECEWISE_LINEAR or (curve.family == ALPHA_FAIR and curve.parameter == 0):
        return fill(0.0)
    error = abs(best - rate) / (rate + TINY)
    return error if curve.family == ALPHA_FAIR else where(rate > 0.0, error, 0.0)


@inlined
def prox(curve: Curve, offset: Pack, pull: Pack) -> Pack:
    """The y ≥ 0 nearest to the root of y = offset + pull·U′(y)."""
    family, parameter, pieces, s = curve
    if family == ALPHA_FAIR:
        if parameter == 0:
            return max(offset + pull, 0.0)
        if parameter == 1:
            larger = (abs(offset) + sqrt(offset * offset + 4.0 * pull)) * 0.5
            return where(offset > 0.0, larger, pull / larger)
        return _root(parameter, offset, pull)
    if family == SHIFTED_LOG:
        linear, total = offset - parameter, offset + parameter
        larger = (abs(linear) + sqrt(total * total + 4.0 * pull)) * 0.5
        return max(where(linear > 0.0, larger, (offset * parameter + pull) / larger), 0.0)
    rate = fill(0.0)
    for k in range(pieces.shape[1]):
        rate = max(min(offset + pull * pieces[_SLOPE, k, s], pieces[_END, k, s]), rate)
    return rate


@inlined
def _best_piece(curve: Curve, weight: Pack, price: Pack) -> Pack:
    """The end of the last piece that is worth the price."""
    pieces, s, end = curve.pieces, curve.session, fill(0.0)
    for k in range(pieces.shape[1]):
        end = where(weight * pieces[_SLOPE, k, s] > price, pieces[_END, k, s], end)
    return end


@inlined
def _power(base: Pack, power: float) -> Pack:
    if power == 1:
        return base
    if power == 2:
        return base * base
    return sqrt(base) if power == 0.5 else _exp(power * _log(base))


@packed
def _root(alpha: float, offset: Pack, pull: Pack) -> Pack:
    """Newton's method in log y."""
    log_pull, log_offset = _log(pull), _log(abs(offset))
    free, held = log_pull / (1 + alpha), (log_pull - log_offset) / alpha
    log_y, root = where(offset > 0.0, max(free, log_offset), min(free, held)), fill(0.0)
    for _ in range(_MOST_STEPS):
        y, pulled = _exp(log_y), _exp(log_pull - alpha * log_y)
        left, right = y + max(-offset, 0.0), pulled + max(offset, 0.0)
        change = _log(right / left) * left * right / (y * right + alpha * pulled * left)
        log_y, root = log_y + change, y * (1.0 + change * (1.0 + change * 0.5))
        if not some((abs(change) * (1 + alpha) > _SETTLED) & (pull > 0.0)):
            break
    return root


@packed
def _exp(x: Pack) -> Pack:
    """As `elementary.exp`, but held within the normal numbers."""
    x = min(max(x, -_LARGEST_LOG), _LARGEST_LOG)
    k = floor(x * (1 / _LOG_2) + 0.5)
    rest, series = x - k * LOG_2_HIGH - k * LOG_2_LOW, fill(0.0)
    for coefficient in EXP_SERIES:
        series = series * rest + coefficient
    return series * two_to(k)


@packed
def _log(x: Pack) -> Pack:
    """As `elementary.log`, but finite at 0 and at inf."""
    x = min(max(x, _SMALLEST), _LARGEST)
    k = exponent(x * _ROOT_2)
    mantissa = x * two_to(-k)
    ratio, series = (mantissa - 1.0) / (mantissa + 1.0), fill(0.0)
    for coefficient in ATANH_SERIES:
        series = series * (ratio * ratio) + coefficient
    return k * LOG_2_HIGH + (k * LOG_2_LOW + series * ratio)
