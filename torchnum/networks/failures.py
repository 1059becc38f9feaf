"""Which links fail together, and which sessions that cuts off."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array

from torchnum.errors import InputError
from torchnum.model.problem import Problem
from torchnum.networks.network import Network

_DISTANCES = 2**22  # held at a time


class Failure(NamedTuple):
    name: str
    links: np.ndarray
    node: int | None = None  # if the links are those of one node

    def capacity(self, network: Network) -> np.ndarray:
        """What is left of each link. One that loses only some of its circuits keeps the others."""
        capacity = network.links.capacity.astype(float)
        capacity[self.links] = 0
        return capacity


INTACT = Failure("", np.empty(0, np.int64))


def each_edge(network: Network) -> list[Failure]:
    """Both directions of each edge, in the order of the links."""
    names, links = network.nodes.names(), network.links
    ends = (
        (links.source[both[0]], links.target[both[0]], both) for both in edges(network).values()
    )
    return [Failure(f"{names[a]} - {names[b]}", np.array(both)) for a, b, both in ends]


def each_pair(network: Network) -> list[Failure]:
    return [
        Failure(f"{one.name} + {other.name}", np.union1d(one.links, other.links))
        for one, other in combinations(each_edge(network), 2)
    ]


def each_node(network: Network) -> list[Failure]:
    source, target = network.links.source, network.links.target
    return [
        Failure(name, np.flatnonzero((source == node) | (target == node)), node)
        for node, name in enumerate(network.nodes.names())
    ]


def edges(network: Network) -> dict[frozenset[int], list[int]]:
    """The links between each pair of nodes, in either direction."""
    found: dict[frozenset[int], list[int]] = {}
    ends = zip(network.links.source.tolist(), network.links.target.tolist(), strict=True)
    for link, pair in enumerate(ends):
        found.setdefault(frozenset(pair), []).append(link)
    return found


def named_groups(network: Network, groups: Mapping[Any, Iterable[Any]]) -> list[Failure]:
    """From each name to its members: a pair of node ids for an edge, or a link's index."""
    between, position = edges(network), {node: at for at, node in enumerate(network.nodes.ids)}
    position = {label: at for at, label in enumerate(network.nodes.names())} | position

    def links_of(name: Any, member: Any) -> list[int]:
        if isinstance(member, int | np.integer) and 0 <= member < network.num_links:
            return [int(member)]
        if isinstance(member, tuple | list) and len(member) == 2:
            pair = frozenset(position.get(node, -1) for node in member)
            if pair in between:
                return between[pair]
        raise InputError(
            f"fail[{name!r}] has {member!r}, which is not a link of the network: give the two "
            f"nodes of an edge as a pair, or a link's index below {network.num_links:,}"
        )

    failures = []
    for name, members in groups.items():
        if not isinstance(members, Iterable) or isinstance(members, str):
            raise InputError(f"fail[{name!r}] is {members!r}: give a list of edges or links")
        links = [link for member in members for link in links_of(name, member)]
        failures.append(Failure(str(name), np.unique(np.array(links, np.int64))))
    return failures


def with_capacity(network: Network, capacity: np.ndarray) -> Network:
    return replace(network, links=replace(network.links, capacity=capacity))


def over_given_paths(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """From the links that are down to whether each session has a path that avoids them."""
    ptr, paths, values = (each.cpu().numpy() for each in problem.routes.csr(torch.float64)[0])
    crossing = csr_array((values, paths, ptr), shape=(problem.num_links, problem.num_paths))
    session, count = problem.session.cpu().numpy(), problem.num_sessions
    paths_of = np.bincount(session, minlength=count)

    def served(down: np.ndarray) -> np.ndarray:
        dead = np.unique(crossing[np.flatnonzero(down)].indices)
        return np.bincount(session[dead], minlength=count) < paths_of

    return served


def over_any_path(network: Network) -> Callable[[np.ndarray], np.ndarray]:
    """As `over_given_paths`, where traffic is routed anew."""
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
