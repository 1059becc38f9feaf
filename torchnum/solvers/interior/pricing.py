"""Path generation: the paths that the interior-point method lists, if a session may take any.

A list is complete when no other path is cheaper at the optimal prices. Prices far below the rest
vanish in a sum, so a path that float64 shows as tied may be cheaper, and has to be listed too. Most
ties can still be left out: a path is *dominated* by one that costs no more and crosses no other
priced link. The search is A* with labels, as for a shortest path with resource constraints.
"""

from collections.abc import Iterable, Iterator
from heapq import heappop, heappush
from itertools import chain, islice
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from torchnum.limits import current_limit
from torchnum.model.every_path import cheapest_graph
from torchnum.solvers.interior.program import Paths
from torchnum.solvers.interior.tableau import Floats, Indices

Path = tuple[int, ...]
Label = tuple[int, float]  # a bit for each priced link that a path crosses, and its cost

_TIED = 1e-10  # of a path's price: what rounding in the interior-point method may have added
_NEAR = 0.05  # of a path's price: dearer ones are not listed at first
_TINY_GRAPH, _MOST_IN_TINY = 40, 600  # links; and paths, over all sessions
AT_A_TIME = 4  # new paths for a session
_MOST_LABELS = 2000  # in one search


class Graph(NamedTuple):
    """The links, and the two ends of each session."""

    tail: Indices
    head: Indices
    num_nodes: int
    alive: np.ndarray
    cost: Floats  # of a unit of rate on each link
    source: Indices
    target: Indices


class UnfinishedError(Exception):
    """A search has more ties than it can try."""


class PathList:
    """Each session's paths so far, with the rates at which they carry its minimum."""

    def __init__(self, graph: Graph, listed: Iterable[tuple[int, Path, float]]) -> None:
        self.graph = graph
        self.by_session: list[dict[Path, float]] = [{} for _ in graph.source]
        for session, path, rate in listed:
            own = self.by_session[session]
            own[path] = own.get(path, 0.0) + rate
        self._leaving: list[list[tuple[int, int, float]]] = [[] for _ in range(graph.num_nodes)]
        for link in graph.alive.nonzero()[0].tolist():
            arc = link, int(graph.head[link]), float(graph.cost[link])
            self._leaving[graph.tail[link]].append(arc)

    def paths(self) -> Paths:
        paths = [path for own in self.by_session for path in own]
        hops = np.array([len(path) for path in paths], np.int64)
        links = np.fromiter(chain.from_iterable(paths), np.int64)
        return Paths(
            counts=np.array([len(own) for own in self.by_session]),
            hops=hops,
            links=links,
            values=np.ones(len(links)),
            cost=_sums(hops, self.graph.cost[links]),
            guaranteed=np.array([rate for own in self.by_session for rate in own.values()]),
        )

    def add_likely(self, prices: Floats) -> None:
        """List the paths that are nearly the cheapest, and on a tiny graph the others too."""
        sessions = len(self.by_session)
        if self.graph.alive.sum() <= _TINY_GRAPH:  # at a price on every link, none is dominated
            self._add(np.ones_like(prices), np.full(sessions, inf), _MOST_IN_TINY // sessions)
        self._add(prices, None, AT_A_TIME)

    def add_cheaper(self, prices: Floats, saving: float) -> bool:
        """List paths that may be cheaper by `saving` than the listed ones. False if none is.

        The search stops early at the call's limit, and then returns True.

        Raises:
            UnfinishedError: It has found none, but cannot rule them out.
        """
        paths = self.paths()
        charges = _sums(paths.hops, prices[paths.links]) + paths.cost
        cheapest = np.minimum.reduceat(charges, paths.counts.cumsum() - paths.counts)
        added, finished = self._add(prices, cheapest * (1 + _TIED) - saving, AT_A_TIME)
        if added or current_limit().reached():
            return True
        if not finished:
            raise UnfinishedError
        return False

    def _add(self, prices: Floats, below: Floats | None, most: int) -> tuple[bool, bool]:
        """Whether it has added a path, and whether every search came to its end."""
        graph, limit = self.graph, current_limit()
        charges = prices + graph.cost
        reverse = cheapest_graph(graph.head, graph.tail, graph.num_nodes, charges, graph.alive)[0]
        bits = [1 << link if priced else 0 for link, priced in enumerate(prices > 0)]
        added, finished, per_link = False, True, charges.tolist()
        for target in np.unique(graph.target):
            distance = csgraph.dijkstra(reverse, indices=target).tolist()
            for session in (graph.target == target).nonzero()[0]:
                least = distance[graph.source[session]]
                bound = np.nextafter(least * (1 + _NEAR), inf) if below is None else below[session]
                if least < bound and not limit.reached():
                    search = self._search(session, per_link, bits, distance, float(bound))
                    try:
                        for path in islice(search, most):
                            self.by_session[session][path], added = 0.0, True
                    except UnfinishedError:
                        finished = False
        return added, finished

    def _search(
        self,
        session: int,
        charges: list[float],
        bits: list[int],
        distance: list[float],
        bound: float,
    ) -> Iterator[Path]:
        """The session's paths below `bound` that none before them dominates, the cheapest first."""
        source, target = int(self.graph.source[session]), int(self.graph.target[session])
        cost_of = self.graph.cost.item
        labels: dict[int, list[Label]] = {
            target: [
                (sum(bits[link] for link in path), sum(map(cost_of, path)) * (1 - _TIED))
                for path in self.by_session[session]
            ]
        }
        heap: list[tuple[float, float, int, Path, int, float, int, float]]
        heap = [(0.0, 0.0, 0, (), source, 0.0, 0, 0.0)]
        for _ in range(_MOST_LABELS):
            if not heap:
                return
            *_, path, node, charge, crossed, cost = heappop(heap)
            here = labels.setdefault(node, [])
            rivals = here if node == target else chain(here, labels[target])
            if any(links & crossed == links and paid <= cost for links, paid in rivals):
                continue
            here.append((crossed, cost))
            if node == target:
                yield path
                continue
            for link, head, length in self._leaving[node]:
                reached = charge + charges[link]
                if (estimate := reached + distance[head]) < bound:
                    order = estimate, distance[head], len(path), (*path, link)
                    heappush(heap, (*order, head, reached, crossed | bits[link], cost + length))
        raise UnfinishedError


def _sums(hops: Indices, per_entry: Floats) -> Floats:
    return np.bincount(np.arange(len(hops)).repeat(hops), per_entry, len(hops)).astype(np.float64)
