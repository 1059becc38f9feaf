"""Which circuits fail together, and which sessions that cuts off."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array

from torchnum import memory
from torchnum.errors import InputError
from torchnum.model.capabilities import Capability
from torchnum.model.problem import Problem
from torchnum.networks.network import Network

_DISTANCES = 2**22  # held at a time
_BYTES_PER_FAILURE = 1000  # with its name and its row of a report
_NONE = np.empty(0, np.int64)


class Failure(NamedTuple):
    """What goes down at once."""

    name: str
    links: np.ndarray  # those that lose a circuit
    node: int | None = None  # if the links are those of one node
    circuits: np.ndarray | None = None  # those that fail, if some of `links` keeps another
    probability: float | None = None  # of being down, whatever else is

    def capacity(self, network: Network) -> np.ndarray:
        """What is left of each link. One that loses only some of its circuits keeps the others."""
        capacity = network.links.capacity.astype(float)
        capacity[self.links] = 0
        if self.circuits is not None:
            circuits = network.circuits
            left = np.isin(circuits.link, self.links)
            left[self.circuits] = False
            np.add.at(capacity, circuits.link[left], circuits.capacity[left])
        return capacity

    def down(self, link_of_circuit: np.ndarray) -> np.ndarray:
        """The circuits that fail."""
        if self.circuits is not None:
            return self.circuits
        failed = np.zeros(len(link_of_circuit), bool)  # there are no more links than circuits
        failed[self.links] = True
        return np.flatnonzero(failed[link_of_circuit])

    def applied(self, network: Network) -> Network:
        """The network in which what fails has capacity 0."""
        circuits = network.circuits
        left = circuits.capacity.copy()
        left[self.down(circuits.link)] = 0
        links = replace(network.links, capacity=self.capacity(network))
        return replace(network, links=links, _circuits=replace(circuits, capacity=left))


INTACT = Failure("", _NONE)


class Inventory:
    """Finds a network's circuits by their ends or their name, and makes failures of them.

    What only the `other` network has, before or after a change, is known but holds no circuit.
    """

    def __init__(self, network: Network, other: Network | None = None) -> None:
        self.network, self.circuits = network, network.circuits
        self._other = None if other is None else Inventory(other)
        self._width = np.bincount(self.circuits.link).tolist()

    def failure(self, name: str, circuits: np.ndarray, **details: Any) -> Failure:
        """`circuits` must be distinct."""
        links = sorted(set(self.circuits.link[circuits].tolist()))  # quicker than NumPy on a few
        whole = sum(self._width[link] for link in links) == len(circuits)
        own = None if whole else circuits
        return Failure(name, np.array(links, np.int64), circuits=own, **details)

    def between(self, one: int, other: int) -> np.ndarray | None:
        """Every circuit that joins two nodes, in either direction."""
        if found := self._by_ends.get(frozenset((one, other))):
            return np.array(found)
        return _NONE if self._other and self._other.between(one, other) is not None else None

    def named(self, name: str) -> np.ndarray | None:
        if found := self._by_name.get(name):
            return np.array(found)
        return _NONE if self._other and self._other.named(name) is not None else None

    def at_node(self, node: int) -> np.ndarray:
        return np.flatnonzero((self.circuits.source == node) | (self.circuits.target == node))

    def each_edge(self) -> list[Failure]:
        """Both directions of each circuit, in the order of the links."""
        return [self.failure(name, circuits) for name, circuits in self._edges]

    def each_pair(self) -> list[Failure]:
        count = self.count("pairs")
        memory.require(
            _BYTES_PER_FAILURE * count, f"Listing {count:,} pairs", "List fewer in a file"
        )
        return [
            self.failure(f"{name} + {other_name}", np.concatenate([circuits, others]))
            for (name, circuits), (other_name, others) in combinations(self._edges, 2)
        ]

    def each_node(self) -> list[Failure]:
        names = enumerate(self.network.nodes.names())
        return [self.failure(name, self.at_node(node), node=node) for node, name in names]

    def count(self, kind: str) -> int:
        """How many failures there are of "links", "nodes" or "pairs"."""
        edges = len(self._edges)
        pairs = edges * (edges - 1) // 2
        return {"links": edges, "nodes": self.network.num_nodes, "pairs": pairs}[kind]

    def groups(self, groups: Mapping[Any, Iterable[Any]]) -> list[Failure]:
        """From each name to its members: pairs of nodes, links' indices, and names."""
        failures = []
        for name, members in groups.items():
            if not isinstance(members, Iterable) or isinstance(members, str):
                raise InputError(f"fail[{name!r}] is {members!r}: give a list of edges or links")
            circuits = [self._member(name, member) for member in members]
            failures.append(self.failure(str(name), np.unique(np.concatenate([_NONE, *circuits]))))
        return failures

    def _member(self, group: Any, member: Any) -> np.ndarray:
        found, position, count = None, self.position, self.network.num_links
        if isinstance(member, int | np.integer) and 0 <= member < count:
            found = np.flatnonzero(self.circuits.link == member)
        elif isinstance(member, str):
            found = self.at_node(position[member]) if member in position else self.named(member)
        elif isinstance(member, tuple | list) and len(member) in (1, 2):
            nodes = [
                position.get(each, -1) if isinstance(each, Hashable) else -1 for each in member
            ]
            if min(nodes) >= 0:
                found = self.between(*nodes) if len(nodes) == 2 else self.at_node(*nodes)
        if found is None:
            raise InputError(
                f"fail[{group!r}] has {member!r}, which is not a link of the network: give the two "
                f"nodes of an edge as a pair, a link's index below {count:,}, or the name of a "
                "node or a circuit"
            )
        return found

    @cached_property
    def position(self) -> dict[Hashable, int]:
        """Of each node, by its id or its name."""
        both = (self.network.nodes.names(), self.network.nodes.ids)
        return {node: at for names in both for at, node in enumerate(names)}

    @cached_property
    def _edges(self) -> list[tuple[str, np.ndarray]]:
        edge = self.circuits.edge
        members = np.split(np.argsort(edge, kind="stable"), np.bincount(edge).cumsum()[:-1])
        return list(zip(self.network.edge_names(), members, strict=False))

    @cached_property
    def _by_ends(self) -> dict[frozenset[int], list[int]]:
        found = defaultdict(list)
        ends = zip(self.circuits.source.tolist(), self.circuits.target.tolist(), strict=True)
        for circuit, pair in enumerate(ends):
            found[frozenset(pair)].append(circuit)
        return found

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        """A name may stand for one direction, as a port's does, but the whole edge fails."""
        found: dict[str, list[int]] = defaultdict(list)
        own = self.circuits.name
        for shown, circuits in self._edges:
            for name in {shown, *(() if own is None else own[circuits])} - {""}:
                found[name] += circuits.tolist()
        return found


def served_by(problem: Problem, network: Network) -> Callable[[np.ndarray], np.ndarray]:
    """From the links that are down to whether each session has a path that avoids them."""
    every = Capability.ALL_PATHS in problem.capabilities
    return over_any_path(network) if every else over_given_paths(problem)


def over_given_paths(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    ptr, paths, _ = (each.cpu().numpy() for each in problem.routes.csr(torch.float64)[0])
    session, count = problem.session.cpu().numpy(), problem.num_sessions
    paths_of = np.bincount(session, minlength=count)

    def served(down: np.ndarray) -> np.ndarray:
        dead = np.zeros(problem.num_paths, bool)
        for link in np.flatnonzero(down):
            dead[paths[ptr[link] : ptr[link + 1]]] = True
        return np.bincount(session[dead], minlength=count) < paths_of

    return served


def over_any_path(network: Network) -> Callable[[np.ndarray], np.ndarray]:
    links, size, (source, target) = network.links, network.num_nodes, network.endpoints()

    def served(down: np.ndarray) -> np.ndarray:
        tails, heads = links.source[~down], links.target[~down]
        graph = csr_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))
        _, part = csgraph.connected_components(graph, connection="strong")
        found = part[source] == part[target]
        if (part[tails] == part[heads]).all():  # no link leads from one part to another
            return found
        starts, step = np.unique(source[~found]), max(_DISTANCES // size, 1)
        for first in range(0, len(starts), step):
            some = starts[first : first + step]
            hops, among = csgraph.dijkstra(graph, indices=some), np.isin(source, some)
            found[among] = hops[np.searchsorted(some, source[among]), target[among]] < np.inf
        return found

    return served
