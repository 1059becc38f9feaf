"""Move traffic from each session's longer paths to its shorter ones, as far as there is headroom.

As in `kernels.paths`, the functions allocate nothing and only index their arguments, so the same
code runs interpreted on memoryviews, for a small problem, and compiled on arrays.
"""

from functools import cache
from math import isnan
from typing import Any, NamedTuple

import numpy as np

FULL = 1e-7  # of a link's limit: less headroom than this is none
MOST_SWEEPS = 20_000
_RESERVE = 1e-12  # of a link's limit: left free, for the rounding of many moves
_SHORTER = 1 - 1e-12  # lengths that are closer than this differ by the order of their sums
_WINDOW = 6  # sweeps between extrapolations: a multiple of the periods of most cycles
_FEWEST_REVISITS = 200_000

Entries = tuple[int, int]  # the first, and the one after the last


class Routes(NamedTuple):
    """Path p crosses `links[ptr[p]:ptr[p + 1]]`; session s has `session_ptr[s]` to the next."""

    ptr: np.ndarray
    links: np.ndarray  # unsigned, so that indexing needs no check for negatives
    values: np.ndarray  # A's entries; empty if all are 1
    session_ptr: np.ndarray
    length: np.ndarray
    cost: np.ndarray  # no traffic moves to a path that costs more; empty if none costs anything


class Work(NamedTuple):
    """Scratch arrays, which one thread may use for one call after another.

    A path that traffic could not move to waits on the full link that stopped it. Each link and its
    waiting paths form a ring through `after` and `before`, where the links follow the paths.
    """

    order: np.ndarray  # one session's paths, shortest first
    after: np.ndarray
    before: np.ndarray
    moved: np.ndarray  # per path: its change since the last extrapolation; NaN if not in `touched`
    touched: np.ndarray  # how many paths have moved, and then those paths
    need: np.ndarray  # per link, and zero between uses: the load that a move would add

    @classmethod
    def for_routes(cls, routes: Routes, num_links: int) -> "Work":
        ptr = routes.session_ptr
        paths, widest = len(routes.length), int((ptr[1:] - ptr[:-1]).max(initial=0))
        order, touched = np.empty(widest, np.int64), np.empty(paths + 1, np.int64)
        after, before = np.empty((2, paths + num_links), np.int64)
        return cls(order, after, before, np.empty(paths), touched, np.zeros(num_links))


def shorten(
    routes: Routes,
    work: Work,
    rates: np.ndarray,
    headroom: np.ndarray,
    limit: np.ndarray,
    sweeps: int,
) -> int:
    """Change the path `rates`, and with them `headroom`, which is `limit` less each link's load.

    The first sweep visits every session, and later ones those that wait on a link with headroom.
    Returns the number of sweeps that moved traffic. If that is below `sweeps`, every path that is
    shorter than one of its session in use crosses a full link. Tiny amounts can circulate for
    very long, so it also gives up, and returns `sweeps`, once it has revisited too many sessions.
    """
    for place in range(len(work.after)):
        work.after[place] = work.before[place] = place
    for path in range(len(rates)):
        work.moved[path] = np.nan
    work.touched[0], changed = 0, False
    for session in range(len(routes.session_ptr) - 1):
        changed |= _shorten_session(routes, work, rates, headroom, limit, session)
    revisits = max(len(routes.session_ptr) // 2, _FEWEST_REVISITS)
    for sweep in range(1, sweeps + 1):
        if not changed:
            return sweep - 1
        if revisits <= 0:
            break
        if sweep % _WINDOW == 0:
            _extrapolate(routes, work, rates, headroom, limit)
        changed = False
        for link in range(len(headroom)):
            head, latest = len(rates) + link, -1
            while work.after[head] != head and headroom[link] > FULL * limit[link]:
                session = _session_of(routes, work.after[head])
                if session == latest:  # it has filled the link and freed it again
                    break
                changed |= _shorten_session(routes, work, rates, headroom, limit, session)
                latest, revisits = session, revisits - 1
    return sweeps


def _extrapolate(
    routes: Routes, work: Work, rates: np.ndarray, headroom: np.ndarray, limit: np.ndarray
) -> None:
    """Repeat the latest sweeps' moves, all at once, as many times as they fit.

    Sessions that each free what another needs would otherwise pass a sliver of headroom around for
    thousands of sweeps.
    """
    moved, need, times = work.moved, work.need, np.inf
    for path in work.touched[1 : 1 + work.touched[0]]:
        _add(routes, (routes.ptr[path], routes.ptr[path + 1]), moved[path], need)
        if moved[path] < -_RESERVE * rates[path]:
            times = min(times, rates[path] / -moved[path])
    for link in range(len(headroom)):
        if need[link] > 0 and headroom[link] < np.inf:
            times = min(times, (headroom[link] - _RESERVE / 2 * limit[link]) / need[link])
    times = max(times, 0.0) if times < np.inf else 0.0
    for link in range(len(headroom)):
        headroom[link] -= times * need[link]
        need[link] = 0.0
    for path in work.touched[1 : 1 + work.touched[0]]:
        rates[path] = max(rates[path] + times * moved[path], 0.0)
        moved[path] = np.nan
    work.touched[0] = 0


def _shorten_session(
    routes: Routes,
    work: Work,
    rates: np.ndarray,
    headroom: np.ndarray,
    limit: np.ndarray,
    session: int,
) -> bool:
    first, last = routes.session_ptr[session], routes.session_ptr[session + 1]
    order, length, cost = work.order, routes.length, routes.cost
    for path in range(first, last):  # an insertion sort, since `route` gives them in order
        if work.after[path] != path:
            _wait(work, path, path)
        place = path - first
        while place > 0 and length[order[place - 1]] > length[path]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = path
    changed = False
    for longer in range(last - first - 1, 0, -1):
        source = order[longer]
        for shorter in range(longer):
            target = order[shorter]
            if rates[source] <= 0 or not length[target] < _SHORTER * length[source]:
                break
            if len(cost) == 0 or cost[target] <= cost[source]:
                changed |= _move(routes, work, rates, headroom, limit, source, target)
    return changed


def _move(
    routes: Routes,
    work: Work,
    rates: np.ndarray,
    headroom: np.ndarray,
    limit: np.ndarray,
    source: int,
    target: int,
) -> bool:
    """Move all that fits. A link that both paths cross needs no headroom."""
    need, amount, blocker = work.need, rates[source], -1
    leaves, joins = _unshared(routes, source, target)
    _add(routes, joins, 1.0, need)
    _add(routes, leaves, -1.0, need)
    for entry in range(*joins):
        link = routes.links[entry]
        if need[link] > 0 and headroom[link] < np.inf:
            spare = (
                headroom[link] - _RESERVE * limit[link]
                if headroom[link] > FULL * limit[link]
                else 0.0
            )
            if spare < amount * need[link]:
                amount, blocker = spare / need[link], link
    if blocker >= 0:
        _wait(work, target, len(rates) + blocker)
    for entries in (leaves, joins):
        for entry in range(*entries):
            link = routes.links[entry]
            headroom[link] -= amount * need[link]
            need[link] = 0.0
    if amount > 0:
        _change(work, rates, source, -amount)
        _change(work, rates, target, amount)
    return bool(amount > 0)


def _unshared(routes: Routes, one: int, other: int) -> tuple[Entries, Entries]:
    """The entries of two paths, less the beginning and the end that they have in common."""
    ptr, links = routes.ptr, routes.links
    first, last, start, stop = ptr[one], ptr[one + 1], ptr[other], ptr[other + 1]
    if len(routes.values) == 0:
        while first < last and start < stop and links[first] == links[start]:
            first, start = first + 1, start + 1
        while first < last and start < stop and links[last - 1] == links[stop - 1]:
            last, stop = last - 1, stop - 1
    return (first, last), (start, stop)


def _change(work: Work, rates: np.ndarray, path: int, amount: float) -> None:
    if isnan(work.moved[path]):
        work.touched[0] += 1
        work.touched[work.touched[0]], work.moved[path] = path, 0.0
    rates[path] += amount
    work.moved[path] += amount


def _wait(work: Work, path: int, head: int) -> None:
    """Move the path to the front of a link's ring, or with `head` itself, out of any ring."""
    after, before = work.after, work.before
    after[before[path]], before[after[path]] = after[path], before[path]
    after[path] = before[path] = path
    following = after[head]
    after[path], before[path] = following, head
    after[head] = before[following] = path


def _session_of(routes: Routes, path: int) -> int:
    low, high = 0, len(routes.session_ptr) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if routes.session_ptr[middle] <= path else (low, middle)
    return low


def _add(routes: Routes, entries: Entries, rate: float, loads: np.ndarray) -> None:
    for entry in range(*entries):
        loads[routes.links[entry]] += rate * routes.values[entry] if len(routes.values) else rate


@cache
def compiled() -> Any:
    """`shorten` as a Numba function, which other kernels may call too."""
    from torchnum.kernels.compile import jitable, lean

    jitable(_extrapolate, inline=False)
    for frequent in (_shorten_session, _move, _unshared, _change, _wait, _session_of, _add):
        jitable(frequent)  # a call would copy the header of every array
    return lean(shorten)
