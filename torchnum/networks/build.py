"""The rules that turn what a file or graph lists into nodes and links, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from torchnum.errors import InputError, option_or_flag
from torchnum.networks.circuits import BLANKS, groups, merge, objects, pair_directions, ranks, take
from torchnum.networks.parts import Circuits, Links, Nodes

Locate = Callable[[int], str]
"""Says where the entry with a given position is written, such as "net.csv, line 7"."""


@dataclass(frozen=True, eq=False)
class Edges:
    """Edges as the input lists them, between node positions. NaN or `None` means unknown."""

    source: ArrayLike
    target: ArrayLike
    capacity: ArrayLike | None = None
    length: ArrayLike | None = None
    directed: ArrayLike = False
    """One flag for all edges, or one each."""
    name: np.ndarray | None = None
    delay: np.ndarray | None = None
    price: np.ndarray | None = None
    modules: np.ndarray | None = None
    """These four are as in `Circuits`."""
    row: np.ndarray | None = None
    """Directed edges that share it are the two directions of one circuit."""
    count: np.ndarray | None = None
    """How many equal circuits share each edge's capacity."""

    def in_unit(self, factor: float) -> "Edges":
        """With capacities multiplied by `factor`, and the prices of a unit to match."""
        if factor == 1:
            return self
        modules = self.modules
        if modules is not None:
            modules = objects([tuple((c * factor, cost) for c, cost in each) for each in modules])
        with np.errstate(over="ignore"):
            capacity = None if self.capacity is None else np.asarray(self.capacity) * factor
            price = None if self.price is None else self.price / factor
        return replace(self, capacity=capacity, price=price, modules=modules)


def make_links(
    nodes: Nodes, edges: Edges, capacity: float | None, default: float | None, locate: Locate | None
) -> tuple[Links, Circuits, list[str]]:
    """The links and circuits of `edges`, and notices of what was dropped, merged or assumed."""
    source, target = np.asarray(edges.source, np.int32), np.asarray(edges.target, np.int32)
    kept = np.flatnonzero(source != target)

    def describe(position: int) -> str:
        edge = int(kept[position])
        ends = f"link {nodes.labels[source[edge]]!r} to {nodes.labels[target[edge]]!r}"
        return f"{locate(edge)}: {ends}" if locate else ends

    def column(values: ArrayLike | None) -> np.ndarray:
        return np.full(len(kept), np.nan) if values is None else np.asarray(values, float)[kept]

    notes = []
    if loops := len(source) - len(kept):
        notes.append(f"Dropped {counted(loops, 'self-loop')}.")
    listed = Circuits(
        source[kept],
        target[kept],
        _capacities(column(edges.capacity), capacity, default, describe, notes),
        _lengths(column(edges.length), describe, notes),
        link=kept,
        edge=groups(kept if edges.row is None else edges.row[kept])[0],
        **{k: getattr(edges, k)[kept] for k in BLANKS if getattr(edges, k) is not None},
    )
    directed = np.broadcast_to(np.asarray(edges.directed, bool), source.shape)[kept]
    copies = np.where(directed, 1, 2)
    links, circuits = merge(_both_ways(listed, copies))
    if merged := len(circuits.link) - len(links.source):
        notes.append(
            f"Merged {counted(merged, 'parallel link')} into others of the same length, "
            "summing their capacity."
        )
    if edges.count is not None:
        circuits = _divided(circuits, edges.count[kept].repeat(copies))
    return links, pair_directions(circuits) if directed.any() else circuits, notes


def counted(count: int, noun: str) -> str:
    """The count and its noun, such as "1 link" or "1,200 links"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def refuse_first(bad: np.ndarray, values: np.ndarray, describe: Locate, rule: str) -> None:
    """Raise for the first entry that is `bad`; `rule` has a place for its value."""
    if bad.any():
        first = int(bad.argmax())
        raise InputError(f"{describe(first)} {rule.format(values[first])}")


def tidy_nodes(nodes: Nodes) -> Nodes:
    coordinates = None
    if nodes.coordinates is not None:
        given = np.array(nodes.coordinates, float).reshape(-1, 2)
        given[~np.isfinite(given).all(axis=1)] = np.nan
        coordinates = None if np.isnan(given).all() else given
    return Nodes(tuple(nodes.ids), tuple(map(str, nodes.labels)), coordinates)


def _capacities(
    listed: np.ndarray,
    override: float | None,
    default: float | None,
    describe: Locate,
    notes: list[str],
) -> np.ndarray:
    for option, value in (("capacity", override), ("default_capacity", default)):
        if value is not None and not (isinstance(value, Real) and float(value) >= 0):
            raise InputError(f"{option} must be one number, 0 or more, not {value!r}")
    if override is not None:
        return np.full(len(listed), float(override))
    refuse_first(listed < 0, listed, describe, "has capacity {:g}; it must be 0 or more")
    unknown = np.isnan(listed)
    if not unknown.any():
        return listed
    share = f"{int(unknown.sum()):,} of {counted(len(listed), 'edge')}"
    if default is None:
        raise InputError(
            f"no capacity is given for {share} (the first: {describe(int(unknown.argmax()))}). "
            f"Fill them in with {option_or_flag('default_capacity')}, "
            f"or set every link with {option_or_flag('capacity')}"
        )
    notes.append(f"Gave the default capacity {float(default):g} to {share}.")
    return np.where(unknown, float(default), listed)


def _lengths(listed: np.ndarray, describe: Locate, notes: list[str]) -> np.ndarray:
    bad = (listed < 0) | np.isinf(listed)
    refuse_first(bad, listed, describe, "has length {:g}; it must be finite and 0 or more")
    unknown = np.isnan(listed)
    if unknown.any() and not unknown.all():
        notes.append(f"Gave length 1 to {counted(int(unknown.sum()), 'edge')} without one.")
    return np.where(unknown, 1.0, listed)


def _both_ways(edges: Circuits, copies: np.ndarray) -> Circuits:
    row = np.repeat(np.arange(len(copies)), copies)
    reverse, both = np.diff(row, prepend=-1) == 0, take(edges, row)
    return replace(
        both,
        source=np.where(reverse, both.target, both.source),
        target=np.where(reverse, both.source, both.target),
    )


def _divided(circuits: Circuits, count: np.ndarray) -> Circuits:
    """Each circuit as `count` equal ones, which are edges of their own."""
    row = np.repeat(np.arange(len(count)), count)
    parts = take(circuits, row)
    edge, _ = groups(parts.edge, ranks(row))
    return replace(parts, capacity=parts.capacity / count[row], edge=edge)
