"""Adding, removing and resizing circuits, and setting their routing lengths."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from torchnum.errors import InputError
from torchnum.networks.build import counted
from torchnum.networks.circuits import (
    BLANKS,
    edge_names,
    groups,
    merge,
    objects,
    pair_directions,
    take,
)
from torchnum.networks.demands import select_paths
from torchnum.networks.parts import Circuits, Demands, Links, Nodes, Paths

_NUMBERS = ("capacity", "length", "delay", "price")
_NEW_LINK = (
    "write (source, target, capacity[, length]), or a dict with those keys and any of name, "
    "delay, price and directed"
)


@dataclass(frozen=True)
class Change:
    """One edit. It finds circuits by their ends, by their name, or by both."""

    action: str
    """One of "add", "remove" and "set"."""
    where: str
    """What to call it in a message."""
    source: Hashable = None
    target: Hashable = None
    """A node's id, or its label."""
    name: str = ""
    directed: bool = False
    """Whether it leaves the way from `target` to `source` alone."""
    capacity: float | None = None
    length: float | None = None
    delay: float | None = None
    price: float | None = None
    notices: tuple[str, ...] = ()
    """What was assumed while reading it."""


def list_changes(add: Any, remove: Any, settings: Mapping[str, Any]) -> Iterator[Change]:
    """The keywords of `Network.changed` as edits. `settings` has a mapping for some columns."""
    for link in _entries(remove, "remove"):
        yield _of_link("remove", f"remove has {link!r:.80}", link)
    for column, values in settings.items():
        if not isinstance(values, Mapping):
            raise InputError(f"{column} must map links to numbers, as in {{('A', 'B'): 10}}")
        for link, value in values.items():
            where = f"{column}[{link!r:.80}]"
            if value is None:
                raise InputError(f"{where} is None; give a number")
            yield replace(_of_link("set", where, link), **{column: value})
    for link in _entries(add, "add"):
        where = f"add has {link!r:.80}"
        if isinstance(link, tuple | list) and len(link) in (3, 4):
            link = dict(zip(("source", "target", *_NUMBERS), link, strict=False))
        known = {each.name for each in fields(Change)} - {"action", "where", "notices"}
        if not isinstance(link, Mapping) or not known.issuperset(link):
            raise InputError(f"{where}: {_NEW_LINK}")
        yield Change("add", where, **link)


def scale_demands(demands: Demands | None, factor: Any) -> Demands | None:
    """A minimum stays as it is, unless the demand falls below it."""
    if isinstance(factor, bool) or not (isinstance(factor, Real) and 0 < float(factor) < np.inf):
        raise InputError(f"scale must be a finite number above 0, not {factor!r:.60}")
    if factor == 1:
        return demands
    if demands is None or demands.demand is None:
        raise InputError("scale multiplies the demands, but the network has none; give it demands")
    demand = demands.demand * float(factor)
    minimum = None if demands.minimum is None else np.minimum(demands.minimum, demand)
    return replace(demands, demand=demand, minimum=minimum)


class Editor:
    """Applies edits in turn, to its own copy of the circuits."""

    def __init__(self, nodes: Nodes, links: Links, circuits: Circuits) -> None:
        self._nodes, self._num_links = nodes, len(links.source)
        self._circuits: Circuits = take(circuits, np.arange(len(circuits.link)))
        self._removed = np.zeros(len(circuits.link), bool)
        twins, _ = groups(links.length, links.target, links.source)
        apart = np.where(np.bincount(twins)[twins] > 1, np.arange(len(twins)), -1)
        self._apart = np.append(apart, -1)  # the last is for new links
        self._shown = objects(edge_names(nodes, circuits))
        self.notices: list[str] = []

    def apply(self, change: Change) -> None:
        if not isinstance(change, Change):
            raise InputError(
                f"changes holds {change!r:.60}: give what read_changes returns, or use the "
                "keywords add, remove, capacity and length"
            )
        self.notices += change.notices
        values = {k: _number(change, k) for k in _NUMBERS if getattr(change, k) is not None}
        if change.action == "add":
            self._add(change, values)
        elif change.action == "remove":
            self._removed[self._find(change)] = True
        else:
            self._set(change, values)

    def result(self, paths: Paths | None) -> tuple[Links, Circuits, Paths | None]:
        """The new links, with the listed `paths` that remain. Links keep their order."""
        left = take(self._circuits, np.flatnonzero(~self._removed))
        links, circuits = merge(left, self._apart[left.link])
        circuits = pair_directions(circuits)
        if paths is None:
            return links, circuits, None
        successor = np.full(self._num_links + 1, -1, np.int32)
        by_length = np.argsort(left.length, kind="stable")
        old, shortest = np.unique(left.link[by_length], return_index=True)
        successor[old] = circuits.link[by_length[shortest]]
        steps = successor[paths.links]
        whole = np.flatnonzero(np.minimum.reduceat(steps, paths.ptr[:-1]) >= 0)
        if broken := len(paths.session) - len(whole):
            self.notices.append(f"Dropped {counted(broken, 'listed path')} over removed links.")
        kept = select_paths(replace(paths, links=steps), whole)
        return links, circuits, kept if len(whole) else None

    def _set(self, change: Change, values: dict[str, float]) -> None:
        found = self._find(change)
        for column, value in values.items():
            if getattr(self._circuits, column) is None:
                blank: Any = {column: np.full(len(self._removed), np.nan)}
                self._circuits = replace(self._circuits, **blank)
            getattr(self._circuits, column)[found] = value
        if "capacity" in values and (count := np.bincount(self._circuits.source[found]).max()) > 1:
            self.notices.append(
                f"{change.where}: gave that capacity to each of {count} parallel circuits."
            )

    def _add(self, change: Change, values: dict[str, float]) -> None:
        old, (source, target) = self._circuits, self._ends(change)
        if source == target:
            raise InputError(f"{change.where}: a link must join two different nodes")
        if "capacity" not in values:
            raise InputError(f"{change.where}: a new link needs a capacity")
        if "length" not in values:
            values["length"] = self._usual_length(change, source, target)
        ways = 1 if change.directed else 2
        row = {**values, "link": self._num_links, "edge": len(self._shown)}
        new: dict[str, list] = {column: [value] * ways for column, value in row.items()}
        new |= {"source": [source, target][:ways], "target": [target, source][:ways]}
        if change.name:
            new["name"] = [str(change.name)] * ways
        columns = {}
        for column in (each.name for each in fields(old)):
            if (before := getattr(old, column)) is None and column not in new:
                continue
            blank = BLANKS.get(column)
            if before is None:
                before = np.full(len(old.link), blank, object if column == "name" else float)
            after = objects(new.get(column, [blank] * ways)).astype(before.dtype)
            columns[column] = np.concatenate([before, after])
        self._circuits = Circuits(**columns)
        self._removed = np.append(self._removed, [False] * ways)
        self._shown = np.append(self._shown, objects([""]))

    def _usual_length(self, change: Change, source: int, target: int) -> float:
        """That of the circuits beside the new one, or the one that all links have."""
        circuits = self._circuits
        beside = (circuits.source == source) & (circuits.target == target)
        lengths = np.unique(circuits.length[beside] if beside.any() else circuits.length)
        if len(lengths) > 1:
            raise InputError(
                f"{change.where}: a new link needs a routing length (its metric), since the "
                f"others have lengths from {lengths[0]:g} to {lengths[-1]:g}"
            )
        return float(lengths[0]) if len(lengths) else 1.0

    def _find(self, change: Change) -> np.ndarray:
        circuits, found, between = self._circuits, ~self._removed, ""
        if change.source is not None or change.target is not None or not change.name:
            source, target = self._ends(change)
            joins = (circuits.source == source) & (circuits.target == target)
            if not change.directed:
                joins |= (circuits.source == target) & (circuits.target == source)
            found &= joins
            ends = (repr(self._nodes.labels[node]) for node in (source, target))
            between = (" from {} to {}" if change.directed else " between {} and {}").format(*ends)
            if not found.any():
                raise InputError(f"{change.where}: the network has no link{between}")
        if not change.name:
            return np.flatnonzero(found)
        shown = self._shown[circuits.edge]
        own = shown if circuits.name is None else circuits.name
        named = found & ((shown == change.name) | (own == change.name))
        if not named.any():
            hint = _hint(change.name, [*own[found], *shown[found]], cutoff=0 if between else 0.5)
            raise InputError(f"{change.where}: no circuit{between} is called {change.name!r}{hint}")
        return np.flatnonzero(named)

    def _ends(self, change: Change) -> tuple[int, int]:
        def find(node: Any) -> int:
            try:
                return self._position[node]
            except (KeyError, TypeError):
                hint = _hint(str(node), self._nodes.names(), cutoff=0.5)
                raise InputError(f"{change.where}: {node!r:.60} is not a node{hint}") from None

        return find(change.source), find(change.target)

    @cached_property
    def _position(self) -> dict[Hashable, int]:
        both = (self._nodes.names(), self._nodes.ids)
        return {node: at for names in both for at, node in enumerate(names)}


def _entries(values: Any, argument: str) -> Iterable[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{argument} must be a list of links, not {values!r:.60}")
    return values


def _of_link(action: str, where: str, link: Any) -> Change:
    if isinstance(link, str) and link:
        return Change(action, where, name=link)
    if isinstance(link, tuple | list) and len(link) == 2:
        return Change(action, where, *link)
    raise InputError(f"{where}: name a link by its two nodes, as in ('A', 'B'), or by its name")


def _number(change: Change, column: str) -> float:
    value, finite = getattr(change, column), column in ("length", "delay")
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and value >= 0 and (value < np.inf or not finite)):
        raise InputError(
            f"{change.where}: the {column} is {value!r:.60}; it must be a "
            f"{'finite ' * finite}number, 0 or more"
        )
    return float(value)


def _hint(word: str, known: list[str], cutoff: float) -> str:
    nearest = get_close_matches(word[:200], set(filter(None, known)), n=1, cutoff=cutoff)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""
