"""Water-filling with a heap: one link at a time, each entry of the incidence touched once."""

import heapq

import numpy as np

from torchnum.kernels.compile import serial


@serial
def fill(
    ptr: np.ndarray,
    links: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    demand: np.ndarray,
    order: np.ndarray,
    room: np.ndarray,
    level: np.ndarray,
    sharing: np.ndarray,
) -> None:
    """Raise the paths in `order`, sorted by demand / weight, until none can rise.

    `values` is empty when all are 1. `level` comes in as a lower bound. Each link that fills
    leaves its level there, and in `sharing` the weight that it stopped.
    """
    first, crossers, totals = _transpose(ptr, links, values, weight, order, room)
    waiting = first[1:] - first[:-1]
    rising = np.ones(len(weight), np.bool_)
    heap = [(_level(totals, link), link) for link in np.flatnonzero(waiting)]
    heapq.heapify(heap)

    met = 0
    while heap:
        # A link's level only rises, so a stale entry is a lower bound and is renewed when it is due.
        due, link = heap[0]
        if waiting[link] == 0:
            heapq.heappop(heap)
        elif (now := _level(totals, link)) > due:
            heapq.heapreplace(heap, (now, link))
        elif met < len(order) and demand[order[met]] <= weight[order[met]] * due:
            while met < len(order) and demand[order[met]] <= weight[order[met]] * due:
                path = order[met]
                if rising[path]:
                    rising[path] = False
                    _stop(ptr, links, values, path, weight[path], demand[path], totals, waiting)
                met += 1
        else:
            level[link] = max(level[link], due)
            sharing[link] = totals[link, 2] + totals[link, 3]
            for path in crossers[first[link] : first[link + 1]]:
                if rising[path]:
                    rising[path] = False
                    rate = weight[path] * level[link]
                    _stop(ptr, links, values, path, weight[path], rate, totals, waiting)


@serial
def _transpose(
    ptr: np.ndarray,
    links: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    order: np.ndarray,
    room: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paths on each link, and its room and weight as two floats each (see `_add`)."""
    chosen = np.zeros(len(weight), np.bool_)
    chosen[order] = True
    first = np.zeros(len(room) + 2, np.int64)
    totals = np.zeros((len(room), 4))
    for link in range(len(room)):
        totals[link, 0] = room[link]
    for path in np.flatnonzero(chosen):
        for at in range(ptr[path], ptr[path + 1]):
            first[links[at] + 2] += 1
            _add(totals, links[at], 2, weight[path] * (values[at] if len(values) else 1.0))
    first = np.cumsum(first)
    crossers = np.empty(first[-1], np.int32)
    for path in np.flatnonzero(chosen):
        for at in range(ptr[path], ptr[path + 1]):
            crossers[first[links[at] + 1]] = path
            first[links[at] + 1] += 1
    return first[:-1], crossers, totals


@serial
def _stop(
    ptr: np.ndarray,
    links: np.ndarray,
    values: np.ndarray,
    path: int,
    weight: float,
    rate: float,
    totals: np.ndarray,
    waiting: np.ndarray,
) -> None:
    for at in range(ptr[path], ptr[path + 1]):
        link, fraction = links[at], values[at] if len(values) else 1.0
        _add(totals, link, 0, -rate * fraction)
        _add(totals, link, 2, -weight * fraction)
        waiting[link] -= 1


@serial
def _add(totals: np.ndarray, link: int, column: int, term: float) -> None:
    """Keep the rounding error beside the sum, so that a small weight survives the large ones."""
    before = totals[link, column]
    after = totals[link, column] = before + term
    added = after - before
    totals[link, column + 1] += (before - (after - added)) + (term - added)


@serial
def _level(totals: np.ndarray, link: int) -> float:
    return (totals[link, 0] + totals[link, 1]) / (totals[link, 2] + totals[link, 3])
