"""Sweeps over linear sessions: each in turn moves traffic to its cheapest path, or gives it up.

The prices are those of an augmented Lagrangian, [λ + σ·(load − c)]₊, and so follow every move.
Traffic that a session does not send counts as one more path, whose price is the session's weight.
"""

from math import gcd, inf
from typing import NamedTuple

import numpy as np

from torchnum.kernels.compile import Floats, Indices, Nodes, jitable, lean, lean_inlined
from torchnum.kernels.constants import GOLDEN
from torchnum.kernels.lines import prefetch
from torchnum.kernels.sparse import Compressed, prefetch_entries, span, value

TIE = 1e-14  # a relative difference that is only rounding
_FEWEST_CHUNKS, _LARGEST_CHUNK = 2**13, 32  # neighbours are swept together, as they share memory
_AHEAD = 3  # sessions

# The multipliers follow the prices several times in a sweep, by `gain` times their distance in all.
# Above 1 that is quick while many sessions can respond, and oscillates once a link has only one.
_UPDATES, _EXTRA_GAIN, _GAIN_DECAY = 16, 1.5, 0.85

# A link's penalty rises while its multiplier keeps moving the same way, and sinks back otherwise.
_STEADY, _RISE, _FALL, _MOST_BOOST = 0.5, 2.0, 0.7, 8.0


class Sessions(NamedTuple):
    ptr: Indices  # s owns the paths ptr[s]:ptr[s + 1]
    weight: Floats
    ceiling: Floats


class Links(NamedTuple):
    pressure: Floats  # λ + σ·(load − c): the price, where it is positive
    multiplier: Floats  # λ
    penalty: Floats  # σ
    least_penalty: Floats
    drift: Floats  # the change of λ in the last sweep, over σ


class Scratch(NamedTuple):
    order: Nodes  # per session that is swept
    before: Floats  # per link
    prices: Floats  # per path of one session


@jitable
def gain(sweeps: int) -> float:
    """The multipliers' step in a whole sweep, where 1 is that of the method of multipliers."""
    return 1 + _EXTRA_GAIN * _GAIN_DECAY**sweeps


@lean
def sweep(
    columns: Compressed,
    sessions: Sessions,
    links: Links,
    rates: Floats,
    chosen: Nodes,
    first_sweep: int,
    errors: Floats,
    scratch: Scratch,
) -> None:
    """Sweep the `chosen` sessions once for each of the `errors`, each time in another order.

    An error is what the moves would have gained at the prices they met, and what the links'
    imbalance is worth.
    """
    order, before, prices = scratch
    count = len(chosen)
    updates = max(min(_UPDATES, count, len(columns.index) // (2 * len(before) + 1)), 1)
    for turn in range(len(errors)):
        number, regret = first_sweep + turn, 0.0
        share = min(gain(number) / updates, 1.0)
        _shuffle(chosen, number, order)
        for link in range(len(before)):
            before[link] = links.multiplier[link]
        for update in range(updates):
            for place in range(count * update // updates, count * (update + 1) // updates):
                if place + 3 * _AHEAD < count:
                    _fetch(columns, sessions, rates, order, place)
                regret += _visit(columns, sessions, links, rates, order[np.uint64(place)], prices)
            for link in range(len(before)):
                change = share * (max(links.pressure[link], 0.0) - links.multiplier[link])
                links.multiplier[link] += change
                links.pressure[link] += change
        errors[turn] = regret + _adapt_penalties(links, before)


@lean_inlined
def _shuffle(chosen: Nodes, number: int, order: Nodes) -> None:
    """Go through the chunks in long strides, so that one source's sessions come far apart."""
    size = min(max(len(chosen) // _FEWEST_CHUNKS, 1), _LARGEST_CHUNK)
    chunks = (len(chosen) + size - 1) // size
    stride, chunk, place = int(chunks * (0.2 + 0.6 * ((number + 1) * GOLDEN % 1))), 0, 0
    while chunks > 1 and gcd(stride, chunks) != 1:
        stride += 1
    for _ in range(chunks):
        chunk += stride if chunk + stride < chunks else stride - chunks
        for at in range(chunk * size, min((chunk + 1) * size, len(chosen))):
            order[np.uint64(place)], place = chosen[np.uint64(at)], place + 1


@lean_inlined
def _fetch(
    columns: Compressed, sessions: Sessions, rates: Floats, order: Nodes, place: int
) -> None:
    """Prefetch for three later sessions. Each stage reads what the one before has fetched."""
    s = order[np.uint64(place + 3 * _AHEAD)]
    prefetch(sessions.ptr, s)
    prefetch(sessions.weight, s)
    prefetch(sessions.ceiling, s)
    paths = span(sessions.ptr, order[np.uint64(place + 2 * _AHEAD)])
    prefetch(columns.ptr, paths.stop)
    prefetch(columns.ptr, paths.start)
    prefetch(rates, paths.start)
    prefetch_entries(columns, span(sessions.ptr, order[np.uint64(place + _AHEAD)]))


@lean_inlined
def _visit(
    columns: Compressed, sessions: Sessions, links: Links, rates: Floats, s: int, prices: Floats
) -> float:
    """Move one session's traffic. Returns what it paid beyond its best choice."""
    first, weight, ceiling = span(sessions.ptr, s).start, sessions.weight[s], sessions.ceiling[s]
    best, cheapest, dearest, unsent = first, inf, 0.0, ceiling
    for path in span(sessions.ptr, s):
        price = prices[path - first] = _price(columns, links, span(columns.ptr, path))
        best, cheapest = path if price < cheapest else best, min(cheapest, price)
        dearest, unsent = max(dearest, price if rates[path] > 0 else 0.0), unsent - rates[path]
    sends = cheapest < weight
    wants_more = (unsent > TIE * ceiling) & (cheapest * (1 + TIE) < weight)
    offer = min(cheapest, weight)
    if not wants_more and dearest <= offer * (1 + TIE):
        return 0.0

    nowhere, regret = range(first, first), 0.0
    target = span(columns.ptr, best) if sends else nowhere
    for path in span(sessions.ptr, s):
        if rates[path] > 0 and prices[path - first] > offer:
            saving, source = prices[path - first] - offer, span(columns.ptr, path)
            regret += rates[path] * saving
            amount = _move(columns, links, source, target, rates[path], saving)
            rates[path] -= amount
            if sends:
                rates[best] += amount
                offer = _price(columns, links, target)
    if wants_more and offer < weight:
        regret += unsent * (weight - offer)
        rates[best] += _move(columns, links, nowhere, target, unsent, weight - offer)
    return regret


@lean_inlined
def _price(columns: Compressed, links: Links, entries: range) -> float:
    price = 0.0
    for entry in entries:
        price += value(columns, entry) * max(links.pressure[columns.index[entry]], 0.0)
    return price


@lean_inlined
def _move(
    columns: Compressed, links: Links, source: range, target: range, most: float, saving: float
) -> float:
    """Move traffic until the two prices meet. Links that both paths cross only shorten the move."""
    pressure, penalty, slope = links.pressure, links.penalty, 0.0
    for entries in (source, target):
        for entry in entries:
            link, part = columns.index[entry], value(columns, entry)
            slope += part * part * penalty[link] * (pressure[link] > 0)
    amount = min(most, saving / slope)
    for entry in target:  # the links that would get a price on the way
        link, part = columns.index[entry], value(columns, entry)
        if (pressure[link] <= 0) & (pressure[link] + part * penalty[link] * amount > 0):
            slope, saving = slope + part * part * penalty[link], saving - part * pressure[link]
            amount = min(amount, saving / slope)
    for entries, change in ((source, -amount), (target, amount)):
        for entry in entries:
            link = columns.index[entry]
            pressure[link] += value(columns, entry) * penalty[link] * change
    return amount


@lean_inlined
def _adapt_penalties(links: Links, before: Floats) -> float:
    """Returns the worth of the links' imbalance."""
    imbalance = 0.0
    for link in range(len(before)):
        multiplier, penalty = links.multiplier[link], links.penalty[link]
        excess = (links.pressure[link] - multiplier) / penalty
        drift, least = (multiplier - before[link]) / penalty, links.least_penalty[link]
        steady = drift * links.drift[link] > _STEADY * links.drift[link] ** 2
        penalty = min(max(penalty * (_RISE if steady else _FALL), least), _MOST_BOOST * least)
        links.pressure[link] = multiplier + penalty * excess
        links.penalty[link], links.drift[link] = penalty, drift
        imbalance += max(multiplier, links.pressure[link]) * abs(excess)
    return imbalance
