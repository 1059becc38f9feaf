"""The kernels of the dual Newton method: the proximal steps, the Hessian, and its linear system.

With the step t on each path of a session, k paths in use and a rate y below its demand, the session
adds to the Hessian

    t·Σₚ (aₚ − ā)(aₚ − ā)ᵀ + ā·āᵀ / (1/(k·t) + w·|U″(y)|),

where aₚ is a column of A and ā their mean. At its demand, it adds only the first term.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchnum.kernels.blocks import Forest
from torchnum.kernels.compile import Floats, Indices, compiler, inlined, serial, summing
from torchnum.kernels.constants import GOLDEN
from torchnum.kernels.elementary import exp, log
from torchnum.kernels.forest import block_loads, block_prices
from torchnum.kernels.lines import prefetch
from torchnum.kernels.sparse import Compressed, prefetch_entries, span, value

Rows = NDArray[np.uint64]

_AT_DEMAND = 1 - 1e-9
_IDLE_RATE = 0.3  # of its even share: the size given to a session that has nothing
_LEAST_RATE = 1e-3  # of its even share: the rate at which such a session's worth is taken
_IDLE_PRICE = 0.3  # of its worth: the size given to the price of a session that pays nothing
_TIE = 1e-10  # a relative difference between two paths that is only rounding
_AHEAD = 2  # sessions of the sample

_OVERRELAXATION = 1.4
_SETTLED = 1e-2  # of the gain so far: sweeps end once as many again would gain less


class Sessions(NamedTuple):
    ptr: Indices  # s owns the paths ptr[s]:ptr[s + 1]
    weight: Floats
    demand: Floats
    alphas: Floats  # one for all, or one each
    share: Floats  # of the links, if each is split evenly
    usual: Floats  # a price that the session's cheapest path might have


class Parts(NamedTuple):
    """Each session's part in the Hessian."""

    elasticity: Floats  # the factor of ā·āᵀ
    importance: Floats  # its part of probeᵀ·H·probe


@serial
def _marginals(sessions: Sessions, first: int, rates: Floats, out: Floats) -> None:
    """w·U′(rate) for the sessions from `first` on."""
    weight, alphas = sessions.weight[first:], sessions.alphas
    if len(alphas) == 1 and alphas[0] in (0, 1):
        linear = alphas[0] == 0
        for s in range(len(rates)):
            out[s] = weight[s] if linear else weight[s] / rates[s]
        return
    alphas = alphas[first:] if len(alphas) > 1 else np.full(len(rates), alphas[0])
    for s in range(len(rates)):
        out[s] = weight[s] * exp(-alphas[s] * log(rates[s]))


@serial
def choose_steps(
    forest: Forest,
    first_block: int,
    last_block: int,
    sessions: Sessions,
    rates: Floats,
    prices: Floats,
    stiffness: float,
    step: Floats,
    loads: Floats,
) -> float:
    """Set t = stiffness·(size of the rate)/(size of the price), and add A·t to `loads`.

    Returns the sum of rate × size of price, a scale for the utility.
    """
    nodes, work, scale = np.empty(forest.most_nodes), np.empty((4, forest.most_paths)), 0.0
    paid, rate, cheapest, worth = work[0], work[1], work[2], work[3]
    for block in range(first_block, last_block):
        first, last = forest.session_ptr[block], forest.session_ptr[block + 1]
        ptr, origin = sessions.ptr[first : last + 1], np.uint64(forest.paths[block])
        share, usual = sessions.share[first:last], sessions.usual[first:last]
        block_prices(forest, block, prices, nodes, paid)
        for s in range(last - first):
            total, least = _LEAST_RATE * share[s], inf
            for path in span(ptr, s):
                total, least = total + rates[path], min(least, paid[path - origin])
            rate[s], cheapest[s] = total, least
        _marginals(sessions, first, rate[: last - first], worth)
        for s in range(last - first):
            price = cheapest[s] + _IDLE_PRICE * min(worth[s], usual[s])
            own = stiffness * (rate[s] + _IDLE_RATE * share[s]) / price
            for path in span(ptr, s):
                step[path] = own
            scale += rate[s] * price
        block_loads(forest, block, step[origin:], nodes, loads)
    return scale


@summing
def weigh_sessions(
    forest: Forest,
    first_block: int,
    last_block: int,
    sessions: Sessions,
    rates: Floats,
    step: Floats,
    probe: Floats,
    parts: Parts,
) -> tuple[float, int]:
    """Fill `parts`. Returns the sum of the importances, and how many are above 0."""
    nodes, work = np.empty(forest.most_nodes), np.empty((5, forest.most_paths))
    along, marginal, mean, total, count = work[0], work[1], work[2], 0.0, 0
    for block in range(first_block, last_block):
        first, last = forest.session_ptr[block], forest.session_ptr[block + 1]
        paths = slice(forest.paths[block], forest.paths[block + 1])
        elasticity, importance = parts.elasticity[first:last], parts.importance[first:last]
        block_prices(forest, block, probe, nodes, along)
        if last - first == paths.stop - paths.start:
            rate, total_step, level = rates[paths], step[paths], along
            importance[:] = 0.0
        else:
            rate, total_step, level = work[3][: last - first], work[4], mean
            ptr = sessions.ptr[first : last + 1]
            _pool(ptr, rates[paths], step[paths], along, rate, total_step, mean, importance)
        _marginals(sessions, first, rate, marginal)
        demand, mixed = sessions.demand[first:last], len(sessions.alphas) > 1
        alphas = sessions.alphas[first:last] if mixed else np.full(last - first, sessions.alphas[0])
        for s in range(last - first):
            give = rate[s] / (rate[s] / total_step[s] + alphas[s] * marginal[s])
            give = give if (rate[s] > 0) & (rate[s] < _AT_DEMAND * demand[s]) else 0.0
            own = importance[s] + give * level[s] * level[s]
            elasticity[s], importance[s] = give, own
            total, count = total + own, count + (own > 0)
    return total, count


@serial
def _pool(
    ptr: Indices,
    rates: Floats,
    step: Floats,
    along: Floats,
    rate: Floats,
    total_step: Floats,
    mean: Floats,
    spread: Floats,
) -> None:
    """Over each session's paths in use: Σ x, Σ t, the mean of `along`, and Σ t·(along − mean)²."""
    origin = np.uint64(ptr[0])
    for s in range(len(rate)):
        total = used = linear = square = 0.0
        for path in span(ptr, s):
            in_use = np.float64(rates[path - origin] > 0)
            here = in_use * along[path - origin]
            total, used = total + rates[path - origin], used + in_use
            linear, square = linear + here, square + here * here
        own = step[np.uint64(ptr[s]) - origin]
        rate[s], total_step[s], mean[s] = total, used * own, linear / max(used, 1.0)
        deviation = square - linear * mean[s]
        spread[s] = own * deviation * (deviation > _TIE * square)


@serial
def add_hessian(
    forest: Forest,
    first: int,
    last: int,
    ptr: Indices,
    columns: Compressed,
    rates: Floats,
    step: Floats,
    slot: Indices,
    parts: Parts,
    odds: tuple[float, float],
    draw: int,
    half: Floats,
) -> None:
    """Add a sample of the sessions to `half`, which with its transpose makes the Hessian.

    A link's row is its `slot`, or none if that is negative. A session is drawn with the chance
    odds[0] + odds[1]·importance, by systematic sampling, and weighted by its inverse.
    """
    size = len(half)
    mean, column = np.zeros(size), np.zeros(size)  # by row, and zero between sessions
    seen, rows, values = np.empty(size + 1, np.uint64), np.empty(size, np.uint64), np.empty(size)
    importance, drawn = parts.importance, np.empty(forest.most_paths + 1, np.uint64)
    for block in range(first, last):
        due, taken = (block + draw) * GOLDEN % 1, 0
        for s in span(forest.session_ptr, block):
            due += _chance(importance[s], odds)
            drawn[taken], taken = s, min(int(due), taken + 1)
        for s in drawn[:taken]:
            prefetch(columns.ptr, ptr[s])
            prefetch(rates, ptr[s])
            prefetch(step, ptr[s])
        for turn, s in enumerate(drawn[:taken]):
            prefetch_entries(columns, span(ptr, drawn[min(turn + _AHEAD, taken - 1)]))
            count, used, own, weight = 0, 0, step[ptr[s]], 1 / _chance(importance[s], odds)
            for path in span(ptr, s):
                if rates[path] > 0:
                    used += 1
                    count = _gather(columns, path, slot, column, mean, seen, count)
                    differ = _deviate(column, mean, seen, count, used, rows, values)
                    if used > 1:
                        _add_outer(half, rows, values, differ, own * (used - 1) / used * weight)
            for at in range(count):
                values[at], mean[seen[at]] = mean[seen[at]], 0.0
            if parts.elasticity[s] > 0:
                _add_outer(half, seen, values, count, parts.elasticity[s] * weight)


@inlined
def _chance(importance: float, odds: tuple[float, float]) -> float:
    return min(odds[0] + odds[1] * importance, 1.0) * (importance > 0)


@inlined
def _gather(
    columns: Compressed,
    path: int,
    slot: Indices,
    column: Floats,
    mean: Floats,
    seen: Rows,
    count: int,
) -> int:
    """Put a path's column in `column`, and list its new rows in `seen`. Returns the new count."""
    for entry in span(columns.ptr, path):
        found = slot[columns.index[entry]]
        if found >= 0:
            row = np.uint64(found)
            seen[count] = row
            count += mean[row] + column[row] == 0
            column[row] += value(columns, entry)
    return count


@inlined
def _deviate(
    column: Floats, mean: Floats, seen: Rows, count: int, used: int, rows: Rows, values: Floats
) -> int:
    """Welford's update: move `column` into the mean, and list where it differed. Returns how often.

    The links that the paths share cancel exactly.
    """
    differ = 0
    for at in range(count):
        row = seen[at]
        change = column[row] - mean[row]
        rows[differ], values[differ] = row, change
        mean[row], column[row] = mean[row] + change / used, 0.0
        differ += change != 0
    return differ


@inlined
def _add_outer(half: Floats, rows: Rows, values: Floats, count: int, weight: float) -> None:
    for one in range(np.uint64(count)):
        row, factor = rows[one], weight * values[one]
        for other in range(one):
            half[row, rows[other]] += factor * values[other]
        half[row, row] += factor * values[one] / 2


@compiler(fastmath={"contract"})
def bounded_step(hessian: Floats, gradient: Floats, lowest: Floats, sweeps: int) -> Floats:
    """The d ≥ lowest that minimizes g·d + d·H·d/2, by successive over-relaxation.

    `gradient` is overwritten with g + H·d.
    """
    step, gained = np.zeros(len(gradient)), 0.0
    for sweep in range(sweeps):
        gain = 0.0
        for row in range(len(step)):
            curvature = hessian[row, row]
            new = max(step[row] - _OVERRELAXATION * gradient[row] / curvature, lowest[row])
            change = new - step[row]
            if change != 0:
                gain -= change * (gradient[row] + change * curvature / 2)
                step[row] = new
                for other in range(len(step)):
                    gradient[other] += change * hessian[row, other]
        gained += gain
        if not gain * (sweep + 1) > _SETTLED * gained:
            break
    return step
