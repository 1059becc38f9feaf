"""The sessions' part of the certificate in one pass: the twin of `solvers.certificate`."""

from math import expm1, inf, sqrt

import numpy as np
from numba import prange

from torchnum.kernels.blocks import Forest
from torchnum.kernels.compile import Floats, Indices, compiler, inlined, serial, summing, threaded
from torchnum.kernels.elementary import log
from torchnum.kernels.forest import block_min, block_prices
from torchnum.kernels.prox import Utilities

Sums = tuple[float, float, float, float]


@threaded
def session_terms(
    forest: Forest,
    lanes: Indices,
    sessions: Utilities,
    ceiling: Floats,
    rates: Floats,
    prices: Floats,
    room: Floats,
    repaired: Floats,
    sums: Floats,
) -> None:
    """Fill `repaired`, and each block's row of `sums`: utility, surplus, regret and scale."""
    if len(lanes) == 2:
        _terms(forest, lanes[0], lanes[1], sessions, ceiling, rates, prices, room, repaired, sums)
        return
    for lane in prange(len(lanes) - 1):
        first, last = lanes[lane], lanes[lane + 1]
        _terms(forest, first, last, sessions, ceiling, rates, prices, room, repaired, sums)


@serial
def _terms(
    forest: Forest,
    first_block: int,
    last_block: int,
    sessions: Utilities,
    ceiling: Floats,
    rates: Floats,
    prices: Floats,
    room: Floats,
    repaired: Floats,
    sums: Floats,
) -> None:
    nodes, cheapest, totals = (
        np.empty(forest.most_nodes),
        np.empty(forest.most_paths),
        np.empty(forest.most_paths),
    )
    for block in range(first_block, last_block):
        paths = slice(forest.paths[block], forest.paths[block + 1])
        first, last = forest.sessions[block], forest.sessions[block + 1]
        offered, kept = rates[paths], repaired[paths]
        block_prices(forest, block, prices, nodes, cheapest)
        block_min(forest, block, room, False, nodes, kept)
        for path in range(len(kept)):
            kept[path] = offered[path] * min(kept[path], 1.0)
        _by_session(
            sessions.ptr[first : last + 1], sessions.demand[first:last], kept, cheapest, totals
        )
        alpha = sessions.alpha if len(sessions.alpha) == 1 else sessions.alpha[first:last]
        sums[block] = _sums(
            alpha, sessions.weight[first:last], ceiling[first:last], totals, cheapest
        )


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


@summing
def _sums(alpha: Floats, weight: Floats, ceiling: Floats, rates: Floats, prices: Floats) -> Sums:
    """With a constant α, the compiler drops the other cases and vectorises what is left."""
    common = alpha[0] if len(alpha) == 1 else -1.0
    if common == 0:
        return _add_up(0.0, alpha, weight, ceiling, rates, prices)
    if common == 1:
        return _add_up(1.0, alpha, weight, ceiling, rates, prices)
    if common == 2:
        return _add_up(2.0, alpha, weight, ceiling, rates, prices)
    return _add_up(common, alpha, weight, ceiling, rates, prices)


@compiler(fastmath={"reassoc"}, forceinline=True)
def _add_up(
    common: float, alphas: Floats, weight: Floats, ceiling: Floats, rates: Floats, prices: Floats
) -> Sums:
    total = surplus = regret = scale = 0.0
    for s in range(len(weight)):
        alpha = common if common >= 0 else alphas[s]
        best = _best_response(prices[s], weight[s], alpha, ceiling[s])
        now, then, gain, spend = _utilities(rates[s], best, alpha)
        total += weight[s] * now
        surplus += weight[s] * then - best * prices[s]
        regret += weight[s] * gain - best * prices[s]
        scale += weight[s] * spend
    return total, surplus, regret, scale


@inlined
def _best_response(price: float, weight: float, alpha: float, ceiling: float) -> float:
    if alpha == 0:
        return ceiling if weight > price else 0.0
    return min(_power(weight / price, 1 / alpha), ceiling)


@inlined
def _utilities(rate: float, best: float, alpha: float) -> Sums:
    """U(rate), U(best), their difference without cancellation, and rate^(1−α)."""
    if alpha == 1:
        return log(rate), log(best), log(best / rate), 1.0
    exponent = 1 - alpha
    spend, inverse = _power(rate, exponent), 1 / exponent
    now, then = spend * inverse, _power(best, exponent) * inverse
    if abs(exponent) > 0.01 or rate == 0:
        return now, then, then - now, spend
    return now, then, now * expm1(exponent * log(best / rate)), spend


@inlined
def _power(base: float, exponent: float) -> float:
    if exponent == 1:
        return base
    if exponent == 0.5:
        return sqrt(base)
    return 1 / base if exponent == -1 else base**exponent
