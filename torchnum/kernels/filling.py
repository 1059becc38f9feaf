"""Water-filling with a heap: one link at a time, each entry of the incidence touched once."""

import numpy as np
from numpy.typing import NDArray

from torchnum.kernels.compile import Floats, Indices, serial

Links = NDArray[np.int32]
Columns = tuple[Indices, Links, Floats]  # ptr, links and values, which is empty when all are 1
Index = int | np.int64

_HEADROOM, _WEIGHT, _WAITING = (
    0,
    2,
    4,
)  # a link's totals; the first two are pairs (see `_add`)


def fill(
    columns: Columns, weight: Floats, demand: Floats, headroom: Floats, floor: Floats
) -> tuple[Floats, Floats]:
    """Raise the paths of positive weight until none can rise. No link fills below its `floor`.

    Returns the level at which each link filled, or inf, and the weight that it stopped.
    """
    totals = np.zeros((len(headroom), 5))
    totals[:, _HEADROOM] = headroom
    _enter(columns, weight, totals)
    first = np.concatenate([[0], totals[:, _WAITING].astype(np.int64).cumsum()])
    crossers = np.empty(first[-1], np.int32)
    _transpose(columns, weight, first[:-1].copy(), crossers)

    bounded = np.flatnonzero((weight > 0) & (demand < np.inf))
    by_demand = bounded[np.argsort(demand[bounded] / weight[bounded])]
    heap = np.argsort(floor)  # a sorted array is a heap
    level, sharing = np.full(len(headroom), np.inf), np.zeros(len(headroom))
    rising = weight.copy()
    _rise(
        columns,
        first,
        crossers,
        rising,
        demand,
        by_demand,
        totals,
        heap,
        floor[heap],
        level,
        sharing,
    )
    return level, sharing


@serial
def _rise(
    columns: Columns,
    first: Indices,
    crossers: Links,
    rising: Floats,
    demand: Floats,
    by_demand: Indices,
    totals: Floats,
    heap: Indices,
    due: Floats,
    level: Floats,
    sharing: Floats,
) -> None:
    """Levels only rise, so each in the heap is a lower bound, renewed when it comes to the top."""
    size, met = len(heap), 0
    while size:
        link, now = heap[0], due[0]
        while met < len(by_demand):
            path = by_demand[met]
            if rising[path] > 0:
                if demand[path] > rising[path] * now:
                    break
                _stop(columns, path, demand[path], rising, totals)
            met += 1

        if totals[link, _WAITING] > 0:
            weight = totals[link, _WEIGHT] + totals[link, _WEIGHT + 1]
            offer = (totals[link, _HEADROOM] + totals[link, _HEADROOM + 1]) / weight
            if offer > now:
                _sink(heap, due, size, link, offer)
                continue
            level[link], sharing[link] = now, weight
            for at in range(first[link], first[link + 1]):
                path = np.int64(crossers[at])
                if rising[path] > 0:
                    _stop(columns, path, rising[path] * now, rising, totals)
        size -= 1
        _sink(heap, due, size, heap[size], due[size])


@serial
def _sink(heap: Indices, due: Floats, size: int, link: int, level: float) -> None:
    """Put a link in place of the top of the heap, and move it down to where it belongs."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and due[child + 1] < due[child]:
            child += 1
        if due[child] >= level:
            break
        heap[at], due[at] = heap[child], due[child]
        at = child
    heap[at], due[at] = link, level


@serial
def _enter(columns: Columns, weight: Floats, totals: Floats) -> None:
    for path in range(len(weight)):
        if weight[path] > 0:
            _count(columns, path, 0.0, weight[path], 1.0, totals)


@serial
def _stop(columns: Columns, path: Index, rate: float, rising: Floats, totals: Floats) -> None:
    _count(columns, path, -rate, -rising[path], -1.0, totals)
    rising[path] = 0


@serial
def _count(
    columns: Columns, path: Index, headroom: float, weight: float, waiting: float, totals: Floats
) -> None:
    """Add to the totals of each link of a path."""
    ptr, links, values = columns
    for at in range(ptr[path], ptr[path + 1]):
        link, part = links[at], values[at] if len(values) else 1.0
        totals[link, _HEADROOM], lost = _add(totals[link, _HEADROOM], headroom * part)
        totals[link, _HEADROOM + 1] += lost
        totals[link, _WEIGHT], lost = _add(totals[link, _WEIGHT], weight * part)
        totals[link, _WEIGHT + 1] += lost
        totals[link, _WAITING] += waiting


@serial
def _add(total: float, term: float) -> tuple[float, float]:
    """A sum and its rounding error, in which a small weight outlasts the large ones."""
    after = total + term
    added = after - total
    return after, (total - (after - added)) + (term - added)


@serial
def _transpose(columns: Columns, weight: Floats, cursor: Indices, crossers: Links) -> None:
    ptr, links, _ = columns
    for path in range(len(weight)):
        if weight[path] > 0:
            for at in range(ptr[path], ptr[path + 1]):
                crossers[cursor[links[at]]] = path
                cursor[links[at]] += 1
