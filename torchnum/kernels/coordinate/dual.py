"""Sweeps over the links: each in turn gets the price at which its sessions would just fill it."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from torchnum.kernels.compile import Floats, Nodes, jitable, lean, lean_inlined
from torchnum.kernels.elementary import exp, log
from torchnum.kernels.lines import prefetch
from torchnum.kernels.sparse import Compressed, span, value

# A session's row in the table. It is read at random, so its numbers share a cache line.
FIELDS = 4
PAID, WEIGHT, CEILING, ELASTICITY = range(FIELDS)  # the last is 1/α

_PLAIN_SWEEPS, _OVERRELAXATION = 4, 1.4  # the first sweeps gain more without it
_NEARLY_RIGHT = 0.1  # of its capacity: a link that misses by more is not over-relaxed
_ENOUGH, _MOST_TRIALS = 0.3, 60  # a link's search ends once its miss has fallen by this factor
_SMALL_CHANGE = 0.1  # of the least that a session pays: a smaller step is taken on trust
_ROUNDING = 1e-15
_NEARLY_FULL = 0.9

# Where two links have nearly the same sessions, a price passes from one to the other in many small
# steps. So a sweep goes back to the links that miss by far the most, for up to as long again.
_OUTLIER, _MOST_RETURNS = 5, 10  # times the mean miss; and how often

_AHEAD, _FETCHED = 6, 8  # links, and entries of each: a longer row hides its own waits for memory


class Links(NamedTuple):
    capacity: Floats
    usual: Floats  # a price that the link might have
    prices: Floats


class Response(NamedTuple):
    """Of one link's sessions, to what they pay."""

    load: float
    slope: float  # −d(load)/d(price)
    spent: float
    least_paid: float


@jitable
def watched_share(sweeps: int) -> float:
    """The share of its capacity below which a link with no price is passed over.

    It rises with the sweeps, as the loads settle.
    """
    return min(1 - 1 / (1.5 * sweeps + 2), _NEARLY_FULL)


@jitable
def relaxation(sweeps: int) -> float:
    """The factor by which a price's change exceeds what would just fill its link."""
    return _OVERRELAXATION if sweeps >= _PLAIN_SWEEPS else 1.0


@lean
def sweep(
    rows: Compressed,
    sessions: Floats,
    alpha: float,
    links: Links,
    watched: Nodes,
    first_sweep: int,
    errors: Floats,
    outliers: Nodes,
) -> None:
    """Sweep the `watched` links once for each of the `errors`, and overwrite both.

    `alpha` is that of all sessions, or 0 if they differ. An error is the sum over the links of
    the relative miss of the load, times what the link's sessions spend. `outliers` is scratch.
    """
    count, usual_miss = len(watched), inf
    for turn in range(len(errors)):
        number, kept, found, error, total = first_sweep + turn, 0, 0, 0.0, 0.0
        excess, work, outlier_work = relaxation(number) - 1, 0, 1
        for place in range(count):
            link = watched[place]
            if place + 2 * _AHEAD < count:
                _fetch(rows, sessions, watched[place + _AHEAD], watched[place + 2 * _AHEAD])
            miss, met = _visit(rows, link, sessions, alpha, links, excess)
            busy = met.load > watched_share(number) * links.capacity[link]
            watched[kept] = outliers[found] = link
            kept += busy | (links.prices[link] > 0)
            error, total = error + miss * met.spent, total + miss
            size, outlier = rows.ptr[link + 1] - rows.ptr[link], miss > _OUTLIER * usual_miss
            found, work, outlier_work = found + outlier, work + size, outlier_work + size * outlier
        for _ in range(min(work // outlier_work - 1, _MOST_RETURNS)):
            for link in outliers[:found]:
                _visit(rows, link, sessions, alpha, links, excess)
        count, errors[turn], usual_miss = kept, error, total / count


@lean_inlined
def _visit(
    rows: Compressed, link: int, sessions: Floats, alpha: float, links: Links, excess: float
) -> tuple[float, Response]:
    """Put a link's price right. Returns the relative miss of its load, and the response it met."""
    capacity, met = links.capacity[link], _reprice(rows, link, sessions, alpha, 0.0)
    miss = met.load / capacity - 1
    if (miss <= 0 and links.prices[link] == 0) or abs(miss) <= _ROUNDING:
        return 0.0, met
    target = capacity * (1 - excess * miss * (abs(miss) < _NEARLY_RIGHT))
    _search(rows, link, sessions, alpha, links, target, met)
    return abs(miss), met


@lean_inlined
def _fetch(rows: Compressed, sessions: Floats, near: int, far: int) -> None:
    prefetch(rows.index, rows.ptr[far])
    first = rows.ptr[near]
    if first + _FETCHED <= len(rows.index):
        for entry in range(_FETCHED):
            prefetch(sessions, FIELDS * rows.index[np.uint64(first + entry)])


@lean_inlined
def _search(
    rows: Compressed,
    link: int,
    sessions: Floats,
    alpha: float,
    links: Links,
    target: float,
    now: Response,
) -> None:
    """Newton's method on load^(−α), which is nearly linear in the price, inside a bracket."""
    price, low, high, enough = links.prices[link], -1.0, inf, _ENOUGH * abs(now.load - target)
    for _ in range(_MOST_TRIALS):
        low, high = (price, high) if now.load > target else (low, price)
        ratio = now.load / target
        rise = ratio - 1 if alpha in (0.0, 1.0) else (_power(ratio, alpha) - 1) / alpha
        new = max(price + now.load / now.slope * rise, 0.0)
        if not low < new < high:  # as when every session is at its demand, and the slope is 0
            new = 2 * price + links.usual[link] if high == inf else (max(low, 0.0) + high) / 2
        change, price = new - price, new
        if abs(change) < _SMALL_CHANGE * now.least_paid:
            for entry in span(rows.ptr, link):
                s = rows.index[entry]
                sessions[s, PAID] = max(sessions[s, PAID] + value(rows, entry) * change, 0.0)
            break
        now = _reprice(rows, link, sessions, alpha, change)
        if abs(now.load - target) <= enough or (price == 0 and now.load < target):
            break
    links.prices[link] = price


@lean_inlined
def _reprice(
    rows: Compressed, link: int, sessions: Floats, alpha: float, change: float
) -> Response:
    """Change what the link's sessions pay for it."""
    load, slope, spent, least = 0.0, 0.0, 0.0, inf
    for entry in span(rows.ptr, link):
        s, part = rows.index[entry], value(rows, entry)
        paid = sessions[s, PAID]
        if change:
            paid = sessions[s, PAID] = max(paid + part * change, 0.0)
        inverse, elasticity, ceiling = 1 / paid, sessions[s, ELASTICITY], sessions[s, CEILING]
        wanted = _power(sessions[s, WEIGHT] * inverse, elasticity, alpha == 1)
        traffic = part * min(wanted, ceiling)
        load, spent, least = load + traffic, spent + traffic * paid, min(least, paid)
        slope += part * traffic * inverse * elasticity if wanted < ceiling else 0.0
    return Response(load, slope, spent, least)


@lean_inlined
def _power(base: float, exponent: float, linear: bool = False) -> float:
    if linear:
        return base
    if exponent == 0.5:
        return sqrt(base)
    return base * base if exponent == 2 else exp(exponent * log(base))
