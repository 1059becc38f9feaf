"""Keeping each session's paths within limits on hops, stretch and delay."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from torchnum import memory
from torchnum.errors import InputError, option, option_or_flag, warn
from torchnum.kernels import cache
from torchnum.kernels.paths import limited, running, tree
from torchnum.kernels.paths.arrays import new_heap, new_tree, turned_round
from torchnum.kernels.paths.limited import Labels, Measure, Work
from torchnum.kernels.paths.tree import Graph, Output
from torchnum.networks.build import counted
from torchnum.networks.cheapest import cheapest_prices
from torchnum.networks.demands import join_paths, select_paths
from torchnum.networks.network import Network
from torchnum.networks.parts import Paths
from torchnum.networks.search import by_session, graph_of

_ROUNDING = 1 + 1e-12  # a path of 0.1 + 0.2 is within a limit of 0.3
_INTERPRETED_STEPS = 1e6  # about a second, well below the wait for the compiler
_STEPS_PER_NODE = 10  # for each path, in microseconds of the interpreter
_BLOCK_STEPS = {False: 2e5, True: 1e7}  # by whether it is compiled, so that Ctrl-C is heard
_FIRST_ROOM, _BYTES_PER_LABEL = 1 << 14, 100
_MOST_UNLIMITED = 32
_COPIES = 3  # of the paths, while they are joined and put in order
_NAMED = 5  # sessions in a warning


@dataclass(frozen=True)
class Limits:
    """The limits on the paths of the sessions `own`. inf is none."""

    network: Network
    own: slice
    hops: np.ndarray  # by session
    stretch: float
    delay: float
    link_delay: np.ndarray

    @classmethod
    def of(
        cls, network: Network, own: slice, hops: Any, stretch: Any, delay: Any
    ) -> "Limits | None":
        """From the arguments of `route`, and the hop limits that the demands list."""
        most = np.full(1, _checked("max_hops", hops, 1, whole=True))
        stretch, delay = _checked("max_stretch", stretch, 1), _checked("max_delay", delay, 0)
        if network.demands is not None and network.demands.max_hops is not None:
            most = np.fmin(most, network.demands.max_hops[own])
        if min(most.min(initial=np.inf), stretch, delay) == np.inf:
            return None
        link_delay = _delays(network) if delay < np.inf else np.zeros(network.num_links)
        most = np.broadcast_to(most, own.stop - own.start)
        return cls(network, own, most, stretch * _ROUNDING, delay * _ROUNDING, link_delay)

    @staticmethod
    def first_count(k: int, disjoint: bool) -> int:
        """How many paths to find without the limits. A large k may mean "all within them"."""
        return k if disjoint or k <= _MOST_UNLIMITED else 1

    def apply(self, paths: Paths, searched: np.ndarray, k: int, disjoint: bool) -> Paths:
        """The paths that are within the limits, with a warning if a session has none left.

        The sessions marked `searched` have their `first_count` best, and get the k best within.
        """
        had, short = self._count(paths), self._within_stretch(paths)
        fits = short & (np.diff(paths.ptr) <= self.hops[paths.session])
        fits &= _sums(paths, self.link_delay) <= self.delay
        kept = select_paths(paths, np.flatnonzero(fits))
        has = self._count(kept)
        again = searched & (has < had)
        if self.first_count(k, disjoint) < k:
            again = searched & (had > 0)
        elif not disjoint:  # there is a next path only if there were k, and it is no shorter
            again &= np.bincount(paths.session[short], minlength=len(had)) == k
        if again.any():
            found = self.search(np.flatnonzero(again), k, disjoint)
            better = self._count(found) > has
            rows = np.flatnonzero(~better[kept.session]), np.flatnonzero(better[found.session])
            kept = by_session(join_paths([*map(select_paths, (kept, found), rows)]))
        self._warn(np.flatnonzero((had > 0) & (self._count(kept) == 0)))
        return kept

    def search(
        self, sessions: np.ndarray, k: int, disjoint: bool, *, compiled: bool = False
    ) -> Paths:
        """The k best paths within the limits, for some of the sessions, in no order of theirs."""
        ends = self.network.endpoints(self.own.start, self.own.stop)
        sessions = sessions[np.argsort(ends[1][sessions], kind="stable")]
        source, target = (each[sessions].astype(np.int32) for each in ends)
        blocks = self._blocks(sessions, source, target, min(k, 2**31 - 1), disjoint, compiled)
        return join_paths(list(blocks))

    def _blocks(
        self,
        sessions: np.ndarray,
        source: np.ndarray,
        target: np.ndarray,
        k: int,
        disjoint: bool,
        compiled: bool,
    ) -> Iterator[Paths]:
        graph, room, done = graph_of(self.network), _FIRST_ROOM + self.network.num_links, 0
        steps = _STEPS_PER_NODE * self.network.num_nodes * min(k, 1000)
        size = 0
        worthwhile, costly = (steps * len(sessions) > n * _INTERPRETED_STEPS for n in (1, 20))
        while done < len(sessions):
            compiled = compiled or (worthwhile and cache.is_usable("limited", costly=costly))
            block = slice(done, done + 1 + int(_BLOCK_STEPS[compiled] / steps))
            work = self._allocate(graph, sessions[block], room)
            counts = np.zeros(len(source[block]), np.int64)
            arguments: Any = work, (source[block], target[block], counts), k, bool(disjoint)
            if compiled:
                count = running.compiled(limited.search_within, tree, limited)(*arguments)
            else:
                count = limited.search_within(*running.viewed(arguments))
            if count == 0:
                room *= 4
                memory.require(room * _BYTES_PER_LABEL, f"Finding {k:,} paths a pair within limits")
            ptr = work.out.ptr[: counts.sum() + 1].copy()
            yield Paths(sessions[block].repeat(counts), ptr, work.out.links[: ptr[-1]].copy())
            done, size = done + count, size + _COPIES * (4 * int(ptr[-1]) + 16 * len(ptr))
            if count and done < len(sessions):
                what = f"Routing {counted(len(sessions), 'session')} within the limits"
                memory.require(size * len(sessions) / done, what)

    def _allocate(self, graph: Graph, sessions: np.ndarray, room: int) -> Work:
        nodes, links, reverse = self.network.num_nodes, len(graph.tail), turned_round(graph)
        hops = self.hops[sessions]
        closed, seen, settled = np.zeros((3, nodes), np.int64)

        def measure(length: np.ndarray, limit: Any) -> Measure:
            limits = np.full(len(sessions), limit, float)
            return Measure(reverse._replace(length=length), new_tree(nodes), np.empty(room), limits)

        return Work(
            graph,
            measure(graph.length, self.stretch),
            measure(np.full(links, float(hops.min() < np.inf)), hops),
            measure(self.link_delay, self.delay),
            Labels(*np.empty((6, room), np.int64)),
            new_heap(room + 1),
            new_heap(room),
            np.zeros(2, np.int64),
            closed,
            seen,
            settled,
            np.zeros(links, np.int64),
            Output(np.zeros(room, np.int64), np.empty(room, np.int32)),
        )

    def _count(self, paths: Paths) -> np.ndarray:
        return np.bincount(paths.session, minlength=len(self.hops))

    def _within_stretch(self, paths: Paths) -> np.ndarray:
        if self.stretch == np.inf:
            return np.ones(len(paths.session), bool)
        links = self.network.links
        shortest = cheapest_prices(self.network, links.length, links.capacity > 0, self.own)
        return _sums(paths, links.length) <= self.stretch * shortest[paths.session]

    def _warn(self, stranded: np.ndarray) -> None:
        if not len(stranded):
            return
        network, names = self.network, self.network.nodes.names()
        source, target = network.endpoints(self.own.start, self.own.stop)
        own_names, shown = getattr(network.demands, "name", None), []
        for session in stranded[:_NAMED].tolist():
            name = "" if own_names is None else own_names[self.own.start + session]
            ends = f"{names[source[session]]!r} to {names[target[session]]!r}"
            shown.append(f"{name!r} ({ends})" if name else ends)
        more = f", and {len(stranded) - _NAMED:,} more" * (len(stranded) > _NAMED)
        limits = {"hops": self.hops[stranded].min(), "stretch": self.stretch, "delay": self.delay}
        on = " and ".join(kind for kind, limit in limits.items() if limit < np.inf)
        warn(
            f"No path is within the limits on {on} for {counted(len(stranded), 'session')}: "
            f"{', '.join(shown)}{more}. Such a session gets nothing, unless you raise the limits."
        )


def _sums(paths: Paths, values: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values[paths.links], paths.ptr[:-1])


def _checked(name: str, value: Any, least: float, *, whole: bool = False) -> float:
    if value is None:
        return np.inf
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not number >= least or (whole and number != np.floor(number)):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{option(name)} must be {kind}, {least:g} or more, not {value!r:.60}")
    return number


def _delays(network: Network) -> np.ndarray:
    """Of the links, which must all have one if they have capacity."""
    circuits, limit = network.circuits, option("max_delay")
    if circuits.delay is None:
        raise InputError(
            f"{limit} needs the delay of each link, but the network has none. Give its edges a "
            f"column called delay, or name one with {option_or_flag('delay_attribute')}"
        )
    delay = np.where(circuits.capacity > 0, circuits.delay, 0.0)
    if (bad := ~(delay >= 0)).any():
        first, labels = bad.argmax(), network.nodes.labels
        has = "none" if np.isnan(delay[first]) else f"{delay[first]:g}"
        raise InputError(
            f"{limit} needs a delay of 0 or more for each link, but the one from "
            f"{labels[circuits.source[first]]!r} to {labels[circuits.target[first]]!r} has {has}"
        )
    slowest = np.zeros(network.num_links)
    np.maximum.at(slowest, circuits.link, delay)
    return slowest
