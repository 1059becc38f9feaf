"""Finding the paths of many sessions: in blocks, on threads, straight into one array."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from torchnum import memory
from torchnum.kernels import cache
from torchnum.kernels.paths.arrays import new_graph
from torchnum.kernels.paths.search import Found, is_loaded, search_pairs
from torchnum.kernels.paths.tree import Graph
from torchnum.networks.build import counted
from torchnum.networks.demands import gather
from torchnum.networks.network import Network
from torchnum.networks.parts import Paths

_INTERPRETED_STEPS = 1e6  # about a second, well below the wait for the compiler
_BLOCK_STEPS = 4e6  # a few hundredths of a second, so Ctrl-C and uneven blocks cost little
_INTERIM_BLOCK_STEPS = 2e5  # as long as a block of the interpreter may keep the kernels waiting
_BLOCK_LINKS = 1 << 18
_SORT_BLOCK = 1 << 14  # paths that are reordered at a time
_LARGE_NETWORK = 10_000  # links, from which blocks grow with the network
_SAMPLE = 64  # sessions that are routed first, to estimate the size of the answer
_FIRST_K, _K_GROWTH, _LAST_K = 16, 8, 1024  # the stages in which the sample tries a large k
_BLOCK_SPARE, _SPARE = 1.5, 1.25  # room beyond the estimate, in a block and in the whole answer
_BYTES_PER_SESSION, _BYTES_PER_PATH, _BYTES_PER_LINK = 40, 16, 4


def find_paths(
    network: Network,
    source: np.ndarray,
    target: np.ndarray,
    k: int = 1,
    *,
    disjoint: bool = False,
    threads: int = 1,
    compiled: bool | None = None,
) -> Paths:
    """Up to `k` paths for each session, shortest first, over the links that have capacity.

    A session's paths depend on nothing but the network and its two ends.
    """
    search = _Search(graph_of(network), min(k, 2**31 - 1), disjoint)
    grouped = _count_runs(source) == np.count_nonzero(np.bincount(source))
    if not grouped:
        order = np.argsort(source, kind="stable")
        source, target = source[order], target[order]
    source, target = (np.require(ends, np.int32, ["C", "W"]) for ends in (source, target))
    steps = search.steps(source)
    if compiled is None:
        worthwhile = is_loaded() or steps > _INTERPRETED_STEPS
        costly = steps > 10 * _INTERPRETED_STEPS
        compiled = worthwhile and cache.is_usable(search.part, costly=costly)
        search = replace(search, interim=worthwhile and not compiled)
    search = replace(search, compiled=compiled).sized(source, target, copies=1 if grouped else 2)

    # Each block grows its first tree again, so a larger network takes larger blocks.
    scale = max(1, network.num_links / _LARGE_NETWORK)
    block_steps = _INTERIM_BLOCK_STEPS if search.interim else _BLOCK_STEPS
    blocks = max(steps / block_steps, len(source) * search.links / _BLOCK_LINKS) / scale
    bounds = np.linspace(0, len(source), min(int(blocks) + 1, len(source)) + 1).astype(int)
    paths = search.collect(search.run(source, target, bounds, threads), len(source))
    return paths if grouped else by_session(replace(paths, session=order[paths.session]))


def require_sessions(count: int) -> None:
    """Refuse sessions that could not fit even with one link each."""
    size = count * (_BYTES_PER_SESSION + _BYTES_PER_PATH + _BYTES_PER_LINK)
    memory.require(size, f"Routing {counted(count, 'session')}", "List fewer demands")


def by_session(paths: Paths) -> Paths:
    """The same paths, in the order of their sessions."""
    order = np.argsort(paths.session, kind="stable")
    ptr = np.concatenate([[0], np.cumsum(np.diff(paths.ptr)[order])])
    links = np.empty_like(paths.links)
    # In blocks, because an index for every entry would be twice the size of the entries.
    for start in range(0, len(order), _SORT_BLOCK):
        _, places = gather(paths.ptr, order[start : start + _SORT_BLOCK])
        links[ptr[start] : ptr[start] + len(places)] = paths.links[places]
    return Paths(paths.session[order], ptr, links)


@dataclass(frozen=True)
class _Search:
    graph: Graph
    k: int
    disjoint: bool
    compiled: bool = False
    interim: bool = False
    """Interpreted only until another process has compiled the search."""
    paths: float = 1.0
    """Expected for each session, like `links`."""
    links: float = 1.0

    @property
    def part(self) -> str:
        """Of the kernels."""
        return "disjoint" if self.disjoint else "paths"

    def steps(self, source: np.ndarray) -> float:
        """The rough cost of a search, in microseconds of the interpreter."""
        nodes, links = len(self.graph.out_ptr), len(self.graph.tail)
        hops = nodes**0.5
        detour = 0.5 * links if self.disjoint else 3 * hops + links / nodes
        per_session = 0.2 * hops + detour * (min(self.k, nodes if self.disjoint else 1000) - 1)
        return _count_runs(source) * (2 * nodes + 0.3 * links) + len(source) * per_session

    def sized(self, source: np.ndarray, target: np.ndarray, copies: int) -> "_Search":
        """Learn the size of the answer from a sample, and refuse one that cannot fit."""
        sessions = len(source)
        picks = np.random.default_rng(0).integers(max(sessions, 1), size=_SAMPLE)
        picks = picks[: max(sessions // _SAMPLE, min(sessions, 2))]
        source, target = source[picks], target[picks]
        what = f"Routing {counted(sessions, 'session')} over {counted(self.k, 'path')} each"

        # A request that is far too large is refused before the search is compiled.
        if not memory.fits(sessions * self.k * 8 * len(self.graph.out_ptr) ** 0.5):
            rough = replace(self, compiled=False).sampled(source[:4], target[:4], sessions)
            if not memory.fits(rough.size(sessions) / 3):
                memory.require(rough.size(sessions), what)
        search = self.sampled(source, target, sessions)
        memory.require(search.size(sessions, copies), what)
        return search

    def sampled(self, source: np.ndarray, target: np.ndarray, sessions: int) -> "_Search":
        """With the sample's mean paths and links. A huge k may only mean "all", so it is staged."""
        k = min(self.k, _FIRST_K)
        while True:
            few = np.argsort(source[: max(4, _FIRST_K * _SAMPLE // k)])
            pieces = replace(self, k=k).block(source[few], target[few])
            counts = np.concatenate([found.counts for found in pieces] or [np.zeros(1)])
            links = sum(len(found.links) for found in pieces) / len(counts)
            stage = replace(self, paths=counts.mean(), links=links)
            if k == self.k or counts.max() < k:
                return stage
            if k >= _LAST_K or not memory.fits(stage.size(sessions)):
                # Sessions that filled this stage are taken to have every path that was asked for.
                growth = 1 + (self.k - k) * np.mean(counts == k) / stage.paths
                return replace(self, paths=stage.paths * growth, links=links * growth)
            k = min(self.k, _K_GROWTH * k)

    def size(self, sessions: int, copies: int = 1) -> float:
        paths = self.paths * _BYTES_PER_PATH + self.links * _BYTES_PER_LINK
        return sessions * (_BYTES_PER_SESSION + copies * paths)

    def block(self, source: np.ndarray, target: np.ndarray) -> list[Found]:
        """The paths of these sessions, in more than one piece if they outgrow the estimate."""
        max_paths = int(_BLOCK_SPARE * len(source) * self.paths) + 64
        max_links = int(_BLOCK_SPARE * len(source) * self.links) + 1024
        pieces = []
        while len(source):
            found = search_pairs(
                self.graph,
                source,
                target,
                self.k,
                self.disjoint,
                max_paths=max_paths,
                max_links=max_links,
                compiled=self.compiled,
            )
            pieces.append(found)
            source, target = source[len(found.counts) :], target[len(found.counts) :]
            max_paths, max_links = 2 * max_paths, 2 * max_links
            if len(source):
                memory.require(16 * max_paths + 24 * max_links, f"Finding {self.k:,} paths a pair")
        return pieces

    def run(
        self, source: np.ndarray, target: np.ndarray, bounds: np.ndarray, threads: int
    ) -> Iterator[Found]:
        """Each block's paths, in order, with only a few blocks in memory at a time."""
        blocks = [(source[start:stop], target[start:stop]) for start, stop in pairwise(bounds)]
        if not self.compiled or min(threads, len(blocks)) <= 1:
            for done, ends in enumerate(blocks):
                if self.interim and cache.is_ready(self.part):
                    compiled = replace(self, compiled=True, interim=False)
                    yield from compiled.run(source, target, bounds[done:], threads)
                    return
                yield from self.block(*ends)
            return
        # The first block loads the compiled code here, where Ctrl-C can stop it.
        yield from self.block(*blocks[0])
        with ThreadPoolExecutor(threads) as pool:
            pending: deque[Future[list[Found]]] = deque()
            for ends in blocks[1:]:
                pending.append(pool.submit(self.block, *ends))
                if len(pending) > 2 * threads:
                    yield from pending.popleft().result()
            while pending:
                yield from pending.popleft().result()

    def collect(self, pieces: Iterator[Found], sessions: int) -> Paths:
        """Join the pieces. Spare room costs nothing, since its pages are never touched."""
        counts = np.empty(sessions, np.int32)
        ptr = np.zeros(int(_SPARE * sessions * self.paths) + 1, np.int64)
        links = np.empty(int(_SPARE * sessions * self.links), np.int32)
        session = path = 0
        for found in pieces:
            end = int(ptr[path])
            session = _put(counts, session, found.counts)
            path = _put(ptr, path + 1, found.ptr[1:] + end) - 1
            _put(links, end, found.links)
        ptr.resize(path + 1, refcheck=False)
        links.resize(ptr[-1], refcheck=False)
        return Paths(np.repeat(np.arange(sessions), counts), ptr, links)


def _put(array: np.ndarray, start: int, values: np.ndarray) -> int:
    """Write `values` at `start`, growing the array in place if need be. Return where they end."""
    end = start + len(values)
    if end > len(array):
        memory.require(_SPARE * end * array.itemsize, "Holding the paths found so far")
        array.resize(int(_SPARE * end), refcheck=False)
    array[start:end] = values
    return end


def _count_runs(source: np.ndarray) -> int:
    return int(np.count_nonzero(source[1:] != source[:-1])) + min(len(source), 1)


def graph_of(network: Network) -> Graph:
    """The links that have capacity."""
    links = network.links
    return new_graph(
        links.source, links.target, links.length, links.capacity > 0, network.num_nodes
    )
