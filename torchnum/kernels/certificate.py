"""The sessions' part of the certificate in one pass: the twin of `solvers.certificate`."""

from math import expm1, inf, log

import numpy as np
from numba import prange

from torchnum.kernels.compile import Floats, Indices, serial, threaded
from torchnum.kernels.forest import Forest, block_min, block_prices
from torchnum.kernels.prox import Utilities, power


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
    nodes, path_prices = np.empty(forest.most_nodes), np.empty(forest.most_paths)
    ptr, weights, demands, alphas = sessions.ptr, sessions.weight, sessions.demand, sessions.alpha
    for block in range(first_block, last_block):
        base, end = forest.paths[block], forest.paths[block + 1]
        offered, kept = rates[base:end], repaired[base:end]
        block_prices(forest, block, prices, nodes, path_prices)
        block_min(forest, block, room, False, nodes, kept)
        for path in range(len(kept)):
            kept[path] = offered[path] * min(kept[path], 1.0)

        total = surplus = regret = scale = 0.0
        for s in range(np.uint64(forest.sessions[block]), np.uint64(forest.sessions[block + 1])):
            first, last = np.uint64(ptr[s] - base), np.uint64(ptr[s + np.uint64(1)] - base)
            rate, cheapest = 0.0, inf
            for path in range(first, last):
                rate += kept[path]
                cheapest = min(cheapest, path_prices[path])
            if rate > demands[s]:
                for path in range(first, last):
                    kept[path] = kept[path] / rate * demands[s]
                rate = demands[s]
            weight, alpha = weights[s], alphas[s] if len(alphas) > 1 else alphas[0]
            best = _best_response(cheapest, weight, alpha, ceiling[s])
            now, then, gain, spend = _utilities(rate, best, alpha)
            total += weight * now
            surplus += weight * then - best * cheapest
            regret += weight * gain - best * cheapest
            scale += weight * spend
        sums[block, 0], sums[block, 1], sums[block, 2], sums[block, 3] = (
            total,
            surplus,
            regret,
            scale,
        )


@serial
def _best_response(price: float, weight: float, alpha: float, ceiling: float) -> float:
    if alpha == 0:
        return ceiling if weight > price else 0.0
    return min(power(weight / price, 1 / alpha), ceiling)


@serial
def _utilities(rate: float, best: float, alpha: float) -> tuple[float, float, float, float]:
    """U(rate), U(best), their difference without cancellation, and rate^(1−α)."""
    if alpha == 1:
        now, gain = log(rate), log(best / rate)
        return now, now + gain if rate > 0 else log(best), gain, 1.0
    exponent = 1 - alpha
    spend, inverse = power(rate, exponent), 1 / exponent
    now, then = spend * inverse, power(best, exponent) * inverse
    if abs(exponent) > 0.01 or rate == 0:
        return now, then, then - now, spend
    return now, then, now * expm1(exponent * log(best / rate)), spend
