"""From nodes and edges with free-form attributes, as graph formats hold them, to a topology."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.formats.contents import Topology
from torchnum.io.formats.edges import read_edges
from torchnum.io.formats.links import LinkOptions, listed_both_ways
from torchnum.io.formats.marks import marked_two_way
from torchnum.io.tables.finding import unit_headings
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.lengths import in_one_length, length_unit, split_length
from torchnum.io.tables.names import NodeIndex, tidy_name
from torchnum.io.tables.numbers import Rates, in_one_unit
from torchnum.io.tables.units import UNKNOWN, parse_lone_quantity, parse_unit
from torchnum.io.tables.vocabulary import UNIT
from torchnum.io.wording import quoted
from torchnum.networks.build import Edges, Locate
from torchnum.networks.graphs import describe_nodes

_SAMPLE_VALUES = 20


class Record(NamedTuple):
    """A node (with an `id`) or an edge (with a `source` and a `target`), and where it stands."""

    where: str
    attributes: dict[str, Any]

    def name(self, key: str) -> str:
        """An attribute that must be there and that names something."""
        value = self.attributes.get(key)
        if value is None or value == "":
            raise InputError(f"{self.where}: this entry has no {key}. Give it one.")
        return tidy_name(value)


class Entries(NamedTuple):
    """Many records as columns. A record is made of each only to say what is wrong with one."""

    columns: Mapping[str, Sequence[Any]]
    locate: Locate

    @classmethod
    def of(cls, records: Sequence[Record], keys: Iterable[str]) -> "Entries":
        """Some of the attributes of `records`."""
        columns = {key: [record.attributes.get(key) for record in records] for key in keys}
        return cls(columns, [record.where for record in records].__getitem__)

    def records(self) -> list[Record]:
        """One for each entry."""
        rows = enumerate(zip(*self.columns.values(), strict=True))
        return [
            Record(self.locate(at), dict(zip(self.columns, row, strict=True))) for at, row in rows
        ]

    def names(self, key: str) -> list[str]:
        """A column in which each entry must name something."""
        if not all(self.columns[key]):
            return [record.name(key) for record in self.records()]
        return list(map(tidy_name, self.columns[key]))

    def ends(self, index: NodeIndex) -> tuple[np.ndarray, np.ndarray]:
        """The sources and the targets, as nodes of a network from another file."""
        cells = [*self.columns["source"], *self.columns["target"]]
        count, distinct = len(cells) // 2, list(dict.fromkeys(cells))
        if not all(distinct):
            self.names("source"), self.names("target")  # one of them says which entry has none
        names = list(map(tidy_name, distinct))
        found = index.find(names, lambda at: self.locate(cells.index(distinct[at]) % count))
        position = dict(zip(distinct, found.tolist(), strict=True))
        nodes = np.fromiter(map(position.__getitem__, cells), np.int32, len(cells))
        return nodes[:count], nodes[count:]

    def numbers(self, key: str, *, required: bool = False) -> np.ndarray:
        """A column of `plain_number`s."""
        cells = self.columns[key]
        if not (required or any(cells)):
            return np.full(len(cells), np.nan)
        with suppress(ValueError, TypeError):
            values = np.fromiter(map(float, cells), float, len(cells))
            if not (required and np.isnan(values).any()):
                return values
        return np.array([plain_number(row, key, required=required) for row in self.records()])


def assemble(
    document: Document,
    nodes: Sequence[Record],
    edges: Sequence[Record],
    directed: bool | Sequence[bool] | None,
    options: LinkOptions,
    unit: float | None = None,
    about: Mapping[str, Any] | None = None,
) -> Topology:
    """A topology. `directed` and `unit` are what the file says, or None if it does not.

    `about` holds the attributes of the graph as a whole.
    """
    position = positions(nodes, "node")
    source, target = find_ends(edges, position)
    columns = _Attributes(edges, unit, about or {}, document)
    chosen = options.find_columns(columns.names, columns.sample, document)
    described = describe_nodes({node: nodes[at].attributes for node, at in position.items()})
    described = replace(described, labels=[tidy_name(label) for label in described.labels])
    if directed in (None, True) and (two_way := marked_two_way(columns)) is not None:
        directed = (~two_way | listed_both_ways(source, target)).tolist()
    listed = Edges(source, target, directed=directed)  # type: ignore[arg-type]
    return read_edges(described, listed, columns, chosen, options, document)


def nodes_of(edges: Sequence[Record]) -> list[Record]:
    """The nodes of a format that lists only edges, in order of appearance."""
    ends = {edge.name(end): edge.where for edge in edges for end in ("source", "target")}
    return [Record(where, {"id": name}) for name, where in ends.items()]


def positions(records: Iterable[Record], kind: str) -> dict[str, int]:
    """The position of each record by its id, which must be unique."""
    position: dict[str, int] = {}
    for index, record in enumerate(records):
        if position.setdefault(record.name("id"), index) != index:
            raise InputError(
                f"{record.where}: a second {kind} with the id {quoted(record.name('id'))}. "
                f"Give each {kind} its own id."
            )
    return position


def find_ends(edges: Sequence[Record], position: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """The position of the source and of the target of each edge."""

    def find(edge: Record, end: str) -> int:
        if (name := edge.name(end)) not in position:
            raise InputError(
                f"{edge.where}: the {end} {quoted(name)} is not the id of a node. "
                "Correct it, or add that node."
            )
        return position[name]

    source = np.array([find(edge, "source") for edge in edges], np.int32)
    return source, np.array([find(edge, "target") for edge in edges], np.int32)


def plain_number(record: Record, key: str, *, required: bool = False) -> float:
    """An attribute that takes no unit; NaN if it is missing and may be."""
    number, unit = _quantity(record, key)
    if not np.isnan(unit) or (required and np.isnan(number)):
        value = record.attributes.get(key)
        raise InputError(
            f"{record.where}: {quoted(key)} is {'missing' if value is None else quoted(value)}. "
            "Write it as a plain number."
        )
    return number


def rate_unit(value: object, where: str) -> float:
    """The bit/s in a unit that a file states."""
    unit = parse_unit(str(value)) or parse_heading(str(value)).unit
    if unit is None:
        raise InputError(
            f"{where}: {quoted(value)} is not a unit of rate. Write it like Gbps or Mbit/s."
        )
    return unit


def stated_unit(attributes: Mapping[str, Any], quantity: str, where: str) -> float | None:
    """The unit of rate that attributes give for a `quantity`, such as `capacity_unit`."""
    keys = tuple(attributes)
    for key in _unit_keys(keys, quantity):
        value = attributes[key]
        if isinstance(value, dict):  # "units": {"capacity": "Mbps"}
            return stated_unit({f"{k} unit": v for k, v in value.items()}, quantity, where)
        is_plain = parse_heading(key).key in UNIT
        if value not in (None, "") and not (is_plain and _is_length(str(value))):
            return rate_unit(value, f"{where}, {quoted(key)}")
    return None


@lru_cache(maxsize=64)
def _unit_keys(keys: tuple[str, ...], quantity: str) -> list[str]:
    plain = [key for key in keys if parse_heading(key).key in UNIT]
    return [keys[at] for at in unit_headings(keys, quantity)] + plain


def _is_length(unit: str) -> bool:
    return unit != "M" and length_unit(unit) is not None


def _quantity(record: Record, key: str) -> tuple[float, float]:
    text = str(record.attributes.get(key)).strip()
    if text.lower() in UNKNOWN:
        return np.nan, np.nan
    number, unit = parse_lone_quantity(text, f"{record.where}, {quoted(key)}")
    return number, unit or np.nan


class _Attributes:
    """The attributes of edges, as columns."""

    decimal_mark = "."

    def __init__(
        self,
        edges: Sequence[Record],
        unit: float | None,
        about: Mapping[str, Any],
        document: Document,
    ) -> None:
        self._edges, self._unit, self._about, self._document = edges, unit, about, document
        self._samples: dict[str, list[Any]] = {}
        for edge in edges:
            for key, value in edge.attributes.items():
                if len(sample := self._samples.setdefault(key, [])) < _SAMPLE_VALUES:
                    sample.append(value)
        self.names = [key for key in self._samples if key not in ("source", "target", "id", "key")]

    def locate(self, row: int) -> str:
        return self._edges[row].where

    def sample(self, column: int) -> list[str]:
        values = (str(value).strip() for value in self._samples[self.names[column]])
        return [value for value in values if value.lower() not in UNKNOWN]

    def text(self, column: int) -> np.ndarray:
        key = self.names[column]
        return np.array([str(edge.attributes.get(key, "")).strip() for edge in self._edges], object)

    def capacities(self, column: int) -> Rates:
        key, document = self.names[column], self._document
        values, units = np.array([_quantity(edge, key) for edge in self._edges]).T
        heading = parse_heading(key)
        if heading.key == "linkspeedraw":  # the Topology Zoo's speed in bit/s
            return in_one_unit(values, units, 1.0, quoted(key), document)
        if _unit_keys(tuple(self.names), key):
            for row in np.flatnonzero(np.isnan(units) & ~np.isnan(values)).tolist():
                edge = self._edges[row]
                units[row] = stated_unit(edge.attributes, key, edge.where) or np.nan
        declared = heading.unit or self._unit or stated_unit(self._about, key, document.name)
        return in_one_unit(values, units, declared, quoted(key), document)

    def lengths(self, column: int) -> np.ndarray:
        key, values, units = self.names[column], [], []
        beside = _unit_keys(tuple(self.names), key)[:_SAMPLE_VALUES]
        usual = [str(self._about[name]) for name in _unit_keys(tuple(self._about), key)]
        usual = list(filter(_is_length, usual))[:1]
        for edge in self._edges:
            number, unit = split_length(str(edge.attributes.get(key)))
            values.append(plain_number(Record(edge.where, {key: number}), key))
            stated = (str(edge.attributes.get(name)) for name in beside)
            units.append(unit or next(filter(_is_length, [*stated, *usual]), ""))
        return in_one_length(np.array(values), units, self.locate, self._document)
