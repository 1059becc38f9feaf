"""Local search over splits in whole parts: parts move between the paths of one session.

`spread_out` lowers the potential Σ exp(rate·utilisation[l, t] − offset[t]), a smooth form of the
worst utilisations. `shorten` moves parts to shorter paths as far as no level is passed.
"""

from math import exp
from typing import NamedTuple

import numpy as np

from torchnum.kernels.compile import Floats, Indices, lean, lean_inner

NEGLIGIBLE = -30.0  # the exponent below which a term counts as 0
_LARGEST_EXPONENT = 600.0
_GAIN = 1e-9  # of a path's price: a move that gains less is rounding
_SHORTER = 1 - 1e-12


class Parts(NamedTuple):
    """Path p crosses `links[ptr[p]:ptr[p + 1]]`, sorted. Session s has `starts[s]` to the next."""

    ptr: Indices
    links: Indices
    usage: Floats  # beside `links`: the utilisation that a unit of traffic causes
    starts: Indices
    session: Indices  # each path's column of `demand`
    working: np.ndarray
    length: Floats
    demand: Floats  # matrices × sessions
    whole: int  # the parts of a session
    max_paths: int
    counts: Indices  # the parts on each path
    utilisation: Floats  # links × matrices


class Potential(NamedTuple):
    rate: float
    offset: Floats
    terms: Floats  # links × matrices
    floor: Floats  # for each matrix: a link above it is hot
    hot: np.ndarray  # parts leave only the paths that cross a hot link


class Scratch(NamedTuple):
    traffic: Floats  # of one part, in each matrix
    price: Floats  # of each path of the session
    links: Indices  # those that a move changes
    change: Floats


@lean
def spread_out(parts: Parts, potential: Potential, scratch: Scratch, order: Indices) -> int:
    """Give each session in `order` its best moves, and count them."""
    moves = 0
    for session in order:
        first, last = parts.starts[session], parts.starts[session + 1]
        is_hot = False
        for path in range(first, last):
            is_hot = is_hot or _may_leave(parts, potential, path)
        if is_hot:
            _load_traffic(parts, scratch, first)
            for _ in range(4 * (last - first)):
                if not _best_move(parts, potential, scratch, first, last):
                    break
                moves += 1
    return moves


@lean
def shorten(parts: Parts, levels: Floats, scratch: Scratch, order: Indices) -> int:
    """Move the parts of each session in `order` to its shorter paths, and count the moves."""
    moves, counts = 0, parts.counts
    for session in order:
        first, last = parts.starts[session], parts.starts[session + 1]
        for source in range(first, last):
            for target in range(first, last):
                shorter = parts.length[target] < _SHORTER * parts.length[source]
                if not (counts[source] and shorter and parts.working[target]):
                    continue
                _load_traffic(parts, scratch, first)
                size, room = _difference(parts, scratch, source, target), float(counts[source])
                for at in range(size):
                    for matrix in range(len(levels)):
                        rise = scratch.change[at] * scratch.traffic[matrix]
                        if rise > 0:
                            spare = levels[matrix] - parts.utilisation[scratch.links[at], matrix]
                            room = min(room, spare / rise + _GAIN)
                if max(int(room), 0) >= _fewest(parts, first, last, source, target):
                    _move(parts, scratch, size, source, target, int(room))
                    moves += 1
    return moves


@lean_inner
def _best_move(parts: Parts, potential: Potential, scratch: Scratch, first: int, last: int) -> bool:
    price, counts = scratch.price, parts.counts
    for path in range(first, last):
        total = 0.0
        for entry in range(parts.ptr[path], parts.ptr[path + 1]):
            paid = 0.0
            for matrix in range(len(scratch.traffic)):
                paid += potential.terms[parts.links[entry], matrix] * scratch.traffic[matrix]
            total += paid * parts.usage[entry]
        price[path - first] = total * potential.rate

    best, best_source, best_target, best_amount = 0.0, 0, 0, 0
    for source in range(first, last):
        if not _may_leave(parts, potential, source):
            continue
        for target in range(first, last):
            # The potential is convex, so no move gains more than its slope promises.
            slope = price[source - first] - price[target - first]
            least = max(best, _GAIN * price[source - first])
            if not parts.working[target] or slope * counts[source] <= least:
                continue
            size = _difference(parts, scratch, source, target)
            amount, previous = _fewest(parts, first, last, source, target), 0.0
            while True:
                gain = _gain(parts, potential, scratch, size, amount)
                if gain > max(best, least):
                    best, best_source, best_target, best_amount = gain, source, target, amount
                if gain <= previous or amount == counts[source]:
                    break
                amount, previous = min(2 * amount, counts[source]), gain
    if best_amount == 0:
        return False
    size = _difference(parts, scratch, best_source, best_target)
    _move(parts, scratch, size, best_source, best_target, best_amount)
    for at in range(size):
        link, hot = scratch.links[at], False
        for matrix in range(len(scratch.traffic)):
            utilisation = parts.utilisation[link, matrix]
            potential.terms[link, matrix] = _term(potential, matrix, utilisation)
            hot = hot or utilisation > potential.floor[matrix]
        potential.hot[link] = hot
    return True


@lean_inner
def _may_leave(parts: Parts, potential: Potential, path: int) -> bool:
    if parts.counts[path]:
        for entry in range(parts.ptr[path], parts.ptr[path + 1]):
            if potential.hot[parts.links[entry]]:
                return True
    return False


@lean_inner
def _fewest(parts: Parts, first: int, last: int, source: int, target: int) -> int:
    """A session at its limit of paths can open one only by closing another."""
    in_use = 0
    for path in range(first, last):
        in_use += parts.counts[path] > 0
    return 1 if parts.counts[target] or in_use < parts.max_paths else parts.counts[source]


@lean_inner
def _load_traffic(parts: Parts, scratch: Scratch, path: int) -> None:
    for matrix in range(len(scratch.traffic)):
        scratch.traffic[matrix] = parts.demand[matrix, parts.session[path]] / parts.whole


@lean_inner
def _difference(parts: Parts, scratch: Scratch, source: int, target: int) -> int:
    """List what a unit that moves adds to each link, by merging the two paths."""
    leaving, joining, size = parts.ptr[source], parts.ptr[target], 0
    beyond = len(parts.utilisation)
    while True:
        left = parts.links[leaving] if leaving < parts.ptr[source + 1] else beyond
        joined = parts.links[joining] if joining < parts.ptr[target + 1] else beyond
        link, change = min(left, joined), 0.0
        if link == beyond:
            return size
        if left == link:
            change -= parts.usage[leaving]
            leaving += 1
        if joined == link:
            change += parts.usage[joining]
            joining += 1
        if change:
            scratch.links[size], scratch.change[size] = link, change
            size += 1


@lean_inner
def _gain(parts: Parts, potential: Potential, scratch: Scratch, size: int, amount: int) -> float:
    gain = 0.0
    for at in range(size):
        link, change = scratch.links[at], amount * scratch.change[at]
        for matrix in range(len(scratch.traffic)):
            after = parts.utilisation[link, matrix] + change * scratch.traffic[matrix]
            gain += potential.terms[link, matrix] - _term(potential, matrix, after)
    return gain


@lean_inner
def _term(potential: Potential, matrix: int, utilisation: float) -> float:
    exponent = potential.rate * utilisation - potential.offset[matrix]
    return exp(min(exponent, _LARGEST_EXPONENT)) if exponent > NEGLIGIBLE else 0.0


@lean_inner
def _move(parts: Parts, scratch: Scratch, size: int, source: int, target: int, amount: int) -> None:
    parts.counts[source] -= amount
    parts.counts[target] += amount
    for at in range(size):
        for matrix in range(len(scratch.traffic)):
            change = amount * scratch.change[at] * scratch.traffic[matrix]
            parts.utilisation[scratch.links[at], matrix] += change
