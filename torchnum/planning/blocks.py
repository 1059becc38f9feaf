"""Several scenarios as one problem, in which each has its own copy of the links and sessions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple, cast

import numpy as np
import torch
from scipy.sparse import csr_array

from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.problem import Problem
from torchnum.networks.failures import Failure, over_any_path
from torchnum.networks.fixed import Reaction, Reconverged
from torchnum.networks.network import Network
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.primal_dual.buying import Buying
from torchnum.solvers.solution import SourceFlows

Demands = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From some blocks and their rows of demands: a row of `commodity` demands and of fixed loads."""


class Blocks(NamedTuple):
    """Link l of block b is link b·L + l of the routes."""

    routes: Incidence
    session: np.ndarray  # of each path
    block: np.ndarray  # of each session
    commodity: np.ndarray  # of each session: the column that holds its demand
    demands: Demands


class Stacker(ABC):
    """Builds the blocks of one kind of routing."""

    method: type[Method]
    patience: ClassVar[int]  # the iterations of that method that do as much as one over paths
    size: int  # of a block, in paths or what takes as much memory

    @abstractmethod
    def after(self, failure: Failure) -> Reaction:
        """A routing that takes no solve, and so gives a first answer."""

    @abstractmethod
    def blocks(self, down: np.ndarray, peak: np.ndarray) -> Blocks:
        """One for each row of failed links, with the sessions that have a path and a `peak`."""


class PathStacker(Stacker):
    """Presolves the paths once.

    The links that all paths of a session cross carry a fixed load. Sessions whose paths are the
    same but for those links are one commodity. A sparse network has few of them.
    """

    method, patience = Buying, 1

    def __init__(self, network: Network, problem: Problem) -> None:
        self._network, self.num_links = network, problem.num_links
        self._common, detours, session = _split_off_common(problem)
        group, first = _equal_sessions(detours, session, problem.num_sessions)
        kept = np.flatnonzero(first[group[session]] == session)
        self._detours, self._group_of_path = detours[kept].astype(float), group[session[kept]]
        self._group = group
        self._members = _indicator(group, len(first))
        self._transposed = self._members.T, self._common.T, self._detours.T
        self._paths = _indicator(self._group_of_path, len(first))
        self._has_choice = (
            np.bincount(self._group_of_path, np.diff(self._detours.indptr), len(first)) > 0
        )
        self.size = len(kept) + self.num_links

    def after(self, failure: Failure) -> Reaction:
        """An even split."""
        capacity = failure.capacity(self._network)
        down = (capacity == 0).astype(float)
        live = self._detours @ down == 0
        counts = np.bincount(self._group_of_path, live, len(self._has_choice))
        served = (counts > 0)[self._group] & (self._common @ down == 0)
        shares = live / counts.clip(min=1)[self._group_of_path]

        def loads(demand: np.ndarray) -> np.ndarray:
            demand = demand.T * served[:, None]
            rates = (members @ demand)[self._group_of_path] * shares[:, None]
            return (common @ demand + detours @ rates).T

        members, common, detours = self._transposed
        return Reaction(capacity, served, loads)

    def blocks(self, down: np.ndarray, peak: np.ndarray) -> Blocks:
        failed = csr_array(down.astype(float))
        live = (failed @ self._detours.T).toarray() == 0
        counts = (live @ self._paths).astype(np.int64)
        served = (counts > 0)[:, self._group] & ((failed @ self._common.T).toarray() == 0)

        def demands(blocks: np.ndarray, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            demand = demand * served[blocks]
            return demand @ self._members, demand @ self._common

        wanted = ((peak * served) @ self._members > 0) & self._has_choice
        block, path = np.nonzero(live & wanted[:, self._group_of_path])
        # The kernels want runs of sessions with equally many paths.
        choices = counts[block, self._group_of_path[path]]
        order = np.argsort(block * (choices.max(initial=0) + 1) + choices, kind="stable")
        block, path = block[order], path[order]
        group, chosen = self._group_of_path[path], self._detours[path]
        links = chosen.indices.astype(np.int32, copy=False)
        links += np.repeat((block * self.num_links).astype(np.int32), np.diff(chosen.indptr))
        ptr = chosen.indptr.astype(np.int64)
        routes = Incidence(torch.from_numpy(ptr), torch.from_numpy(links), down.size)
        begins = np.diff(block * len(self._has_choice) + group, prepend=-1) != 0
        return Blocks(routes, begins.cumsum() - 1, block[begins], group[begins], demands)


class FlowStacker(Stacker):
    """Every path, in a graph that has a copy of the network for each block."""

    patience = 4

    def __init__(self, network: Network, problem: Problem) -> None:
        from torchnum.solvers.methods.bushes.method import BushMethod  # loads Numba

        self.method, self._graph = BushMethod, cast(EveryPath, problem.routes)
        self._served = over_any_path(network)
        self.size = 4 * problem.num_sessions + problem.num_links
        links = replace(network.links, length=np.ones(network.num_links))
        self._ecmp = Reconverged(replace(network, links=links), {"paths": "ecmp"})

    def after(self, failure: Failure) -> Reaction:
        """ECMP by hops, since a link's own weight may take it out of service."""
        return self._ecmp.after(failure)

    def blocks(self, down: np.ndarray, peak: np.ndarray) -> Blocks:
        graph, count = self._graph, len(down)
        served = np.array([self._served(each) for each in down])

        def demands(blocks: np.ndarray, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return demand * served[blocks], np.zeros((len(blocks), graph.num_links))

        block, session = np.nonzero(served & (peak > 0))
        first = np.arange(count) * graph.num_nodes
        tail, head = ((each.numpy() + first[:, None]).ravel() for each in (graph.tail, graph.head))
        ends = (each.numpy()[session] + first[block] for each in (graph.source, graph.target))
        tail, head, source, target = map(torch.from_numpy, (tail, head, *ends))
        lengths = graph.link_lengths.repeat(count)
        routes = EveryPath(tail, head, lengths, source, target, count * graph.num_nodes)
        return Blocks(routes, np.empty(0, np.int64), block, session, demands)

    def moved(self, flows: SourceFlows, to: np.ndarray) -> SourceFlows:
        """The same flows with each block in another place, or dropped where that is −1."""
        graph = self._graph
        old = flows.source // graph.num_nodes
        new = torch.from_numpy(to)[old]
        source, link = (
            flows.source + (new - old) * graph.num_nodes,
            flows.link + (new - old) * graph.num_links,
        )
        return SourceFlows(source[new >= 0], link[new >= 0], flows.amount[new >= 0])


def _split_off_common(problem: Problem) -> tuple[csr_array, csr_array, np.ndarray]:
    """The links on all paths of each session, the other links of each path, and its session."""
    paths, session = problem.routes.as_scipy(np.int8), problem.session.numpy()
    count, num_links = problem.num_sessions, problem.num_links
    path = np.repeat(np.arange(len(session)), np.diff(paths.indptr))
    pairs, pair, uses = np.unique(
        session[path].astype(np.int64) * num_links + paths.indices,
        return_inverse=True,
        return_counts=True,
    )
    owner, link = np.divmod(pairs, num_links)
    everywhere = uses == np.bincount(session, minlength=count)[owner]
    entries = np.sort(path * num_links + paths.indices)
    everywhere &= ~np.isin(owner, session[entries[1:][np.diff(entries) == 0] // num_links])  # loops
    ends = owner[everywhere], link[everywhere]
    common = csr_array((np.ones(len(ends[0])), ends), shape=(count, num_links))
    rest = ~everywhere[pair]
    ptr = np.append(0, np.bincount(path[rest], minlength=len(session)).cumsum())
    arrays = paths.data[rest], paths.indices[rest], ptr.astype(paths.indptr.dtype)
    return common, csr_array(arrays, shape=paths.shape), session


def _equal_sessions(
    paths: csr_array, session: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct sets of paths: each session's number, and the first session with each."""
    links, ptr, width = paths.indices.tobytes(), paths.indptr.tolist(), paths.indices.itemsize
    own: list[list[bytes]] = [[] for _ in range(count)]
    for owner, start, stop in zip(session.tolist(), ptr, ptr[1:], strict=False):
        own[owner].append(links[start * width : stop * width])
    numbers: dict[frozenset[bytes], int] = {}
    group = np.array([numbers.setdefault(frozenset(each), len(numbers)) for each in own], np.int64)
    return group, np.unique(group, return_index=True)[1]


def _indicator(column: np.ndarray, width: int) -> csr_array:
    rows = len(column)
    return csr_array((np.ones(rows), column, np.arange(rows + 1)), shape=(rows, width))
