"""How a path is written in a table: in travel order, or marked as not being a path."""

from collections import Counter, defaultdict
from heapq import heappop, heappush
from itertools import pairwise

import numpy as np

from torchnum.errors import warn
from torchnum.io.report.answer import Answer, to_numpy
from torchnum.io.report.display import csv_cell, printable
from torchnum.networks.parts import Links

_NOT_A_PATH = "not a path: "


class RouteCells:
    """Spells paths as `A > B > C`, or as link numbers where there is no network.

    A path that splits, as ECMP's do, is spelled link by link: `A > B (50%); A > C (50%); ...`. So
    are links that do not lead from their session's source to its target, after `not a path: `.
    """

    def __init__(self, answer: Answer) -> None:
        routes = answer.problem.routes
        self._answer, self._entries = answer, to_numpy(routes.links)
        self._ptr, self._session = to_numpy(routes.ptr), to_numpy(answer.problem.session)
        self._shares = None if routes.values is None else to_numpy(routes.values)
        self._broken: list[int] = []
        # Escaping each name once, and quoting every route, spares a scan of each long cell.
        inner = [printable(name).replace('"', '""') for name in answer.node_names]
        self._later = np.array([f" > {name}" for name in inner], dtype=object)
        self._first = np.array(
            [csv_cell(f"{name},").removesuffix(',"') for name in answer.node_names], dtype=object
        )

    def cells(self, paths: slice) -> list[str]:
        ptr, network = self._ptr[paths.start : paths.stop + 1], self._answer.network
        entries, bounds = slice(ptr[0], ptr[-1]), ptr - ptr[0]
        crossed = self._entries[entries]
        if network is None:
            numbers = list(map(str, crossed.tolist()))
            return [" > ".join(numbers[start:stop]) for start, stop in pairwise(bounds.tolist())]

        sessions = self._session[paths] + self._answer.first_session
        first = int(sessions.min())
        ends = network.endpoints(first, int(sessions.max()) + 1)
        source, target = (end[sessions - first] for end in ends)
        tails, heads = network.links.source[crossed], network.links.target[crossed]
        cells, plain = (
            self._walks(tails, heads, bounds),
            _are_walks(tails, heads, bounds, source, target),
        )
        if self._shares is not None:
            plain[_path_of(np.flatnonzero(self._shares[entries] != 1), bounds)] = False
        for row in np.flatnonzero(~plain).tolist():
            cells[row] = self._spell(network.links, paths.start + row, source[row], target[row])
        return cells

    def warn_of_broken(self) -> None:
        """One warning for all the cells so far that say `not a path`."""
        if count := len(self._broken):
            first = self._answer.first_path + self._broken[0]
            which = f"path {first}" + f" and {count - 1:,} more" * (count > 1)
            warn(
                f"the links of {which} do not lead from the session's source to its target, so "
                'paths.csv says "not a path" there. Check that the problem numbers its links and '
                "sessions as the network does"
            )

    def _walks(self, tails: np.ndarray, heads: np.ndarray, bounds: np.ndarray) -> list[str]:
        hops, starts = self._later[heads], bounds[:-1][np.diff(bounds) > 0]
        hops[starts] = self._first[tails[starts]] + hops[starts]
        words, spans = hops.tolist(), pairwise(bounds.tolist())
        return ["".join(words[start:stop]) + '"' if start < stop else "" for start, stop in spans]

    def _spell(self, links: Links, path: int, source: int, target: int) -> str:
        """A path that splits, is out of order, or is none."""
        span, names = slice(self._ptr[path], self._ptr[path + 1]), self._answer.node_names
        tails, heads = (end[self._entries[span]].tolist() for end in (links.source, links.target))
        shares = [1] * len(tails) if self._shares is None else self._shares[span].tolist()
        whole = all(share == 1 for share in shares)
        order = _travel_order(tails, heads, int(source), int(target))
        if whole and order is not None and len(set(tails)) == len(tails):
            return csv_cell(" > ".join([names[source], *(names[heads[at]] for at in order)]))
        hops = "; ".join(
            f"{names[tails[at]]} > {names[heads[at]]}"
            + ("" if whole else f" ({100 * shares[at]:g}%)")
            for at in order or range(len(tails))
        )
        if order is not None and not whole:
            return csv_cell(hops)
        self._broken.append(path)
        return csv_cell(_NOT_A_PATH + (hops or "no links"))


def _path_of(entries: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.searchsorted(bounds, entries, "right") - 1


def _are_walks(
    tails: np.ndarray, heads: np.ndarray, bounds: np.ndarray, source: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """Whether each path leads from its source to its target in the order that it is listed."""
    crossing = np.diff(bounds) > 0
    leaves_from, ends_at = np.roll(heads, 1), source.copy()
    leaves_from[bounds[:-1][crossing]] = source[crossing]
    ends_at[crossing] = heads[bounds[1:][crossing] - 1]
    walks = ends_at == target
    walks[_path_of(np.flatnonzero(tails != leaves_from), bounds)] = False
    return walks


def _travel_order(tails: list[int], heads: list[int], source: int, target: int) -> list[int] | None:
    """A topological order of the links, as near to the listed one as may be.

    None if they hold a cycle, or unless each lies on a path from `source` to `target`.
    """
    leaving, entering = defaultdict(list), Counter(heads)
    for link, tail in enumerate(tails):
        leaving[tail].append(link)
    if source in entering or entering.keys() - leaving.keys() != {target}:
        return None
    ready, order = leaving[source], []
    while ready:
        order.append(link := heappop(ready))
        entering[heads[link]] -= 1
        if not entering[heads[link]]:
            for onward in leaving[heads[link]]:
                heappush(ready, onward)
    return order if len(order) == len(tails) else None
