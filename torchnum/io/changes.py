"""`read_changes`: a table with a row for each link to add, remove, resize or give a new metric."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchnum.errors import InputError, warn
from torchnum.io.decoding.text import Document
from torchnum.io.formats.link_details import first_heading, read_prices
from torchnum.io.formats.marks import stated_directions
from torchnum.io.formats.workbook import read_tables
from torchnum.io.tables.finding import find_reverse
from torchnum.io.tables.header import Header
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.separators import open_sheet
from torchnum.io.tables.table import Table
from torchnum.io.tables.units import parse_unit
from torchnum.io.tables.vocabulary import CAPACITY, CIRCUIT, DELAY, LENGTH, PRICE
from torchnum.io.wording import listed, quoted
from torchnum.networks.changes import Change
from torchnum.networks.network import Network, require_network
from torchnum.storage import StrPath

_ACTION = ("action", "change", "operation", "op", "edit", "changetype")
_WORDS = {
    "add": ("add", "new", "create", "build", "added"),
    "remove": ("remove", "delete", "drop", "decommission", "removed"),
    "set": ("set", "resize", "upgrade", "downgrade", "change", "modify", "update", "metric"),
}
_ACTIONS = {word: action for action, words in _WORDS.items() for word in words}
_NEW_CAPACITY = (*(f"new{name}" for name in CAPACITY if name), *CAPACITY)
_NEW_LENGTH = (*(f"new{name}" for name in LENGTH), *LENGTH)
_SUSPICIOUS = 1e-4  # of the smallest capacity: a bare number below it was meant in another unit


def read_changes(path: StrPath, network: Network) -> list[Change]:
    """Read the edits that `network.changed` takes.

    The table has the columns source and target, and any of action (add, remove or set), capacity,
    metric, name, delay, price and directed. A blank cell leaves a value as it is.

    Raises:
        InputError: Naming the line, if a row cannot be read or does not fit the network.
    """
    require_network(network)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not a {type(path).__name__}.")
    file, index = Path(os.path.expanduser(os.fsdecode(path))), NodeIndex(network.nodes)
    tables, whole = read_tables(file, index.names)
    changes = [change for table in tables for change in _read_table(table, index, network)]
    if not changes:
        raise InputError(f"{file} lists no changes. Give it the columns action, source and target.")
    changes[0] = replace(changes[0], notices=tuple(whole.notices))
    network.changed(changes)  # so that a row that does not fit is found now
    return changes


def _read_table(document: Document, index: NodeIndex, network: Network) -> list[Change]:
    header = Header(open_sheet(document), "capacity", index)
    action, name = header.find(_ACTION), first_heading(header.other_names, CIRCUIT)
    capacity, length = header.find_rate(_NEW_CAPACITY), header.find(_NEW_LENGTH)
    _refuse_misreadings(header, capacity, length)
    table = Table(header, [capacity, length])
    names, codes = table.ends()
    source, target = index.find(names, lambda code: table.locate_name(codes, code))[codes].tolist()
    values = _values(table, capacity, length, network, document)
    circuit = [""] * len(table) if name is None else table.text(name).tolist()
    words = [""] * len(table) if action is None else table.text(action).tolist()
    one_way = stated_directions(header, table)
    unused = list(table.unused().values())
    table.note_unused()

    links, ids = network.links, network.nodes.ids
    linked = set(map(frozenset, zip(links.source.tolist(), links.target.tolist(), strict=True)))
    changes = []
    for row, (*ends, word) in enumerate(zip(source, target, words, strict=True)):
        where = table.locate(row)
        own: dict[str, Any] = {
            key: float(each[row]) for key, each in values.items() if not np.isnan(each[row])
        }
        if word and parse_heading(word).key not in _ACTIONS:
            raise InputError(f"{where}: {quoted(word)} is no action. Write add, remove or set.")
        kind = _ACTIONS.get(parse_heading(word).key, "set")
        if not word and "capacity" in own and frozenset(ends) not in linked:
            kind = "add"
            document.note(f"took {listed(ids[end] for end in ends)} for the ends of a new link.")
        if kind == "set" and not own:
            others = f" These columns are not read: {listed(unused)}." * bool(unused)
            raise InputError(
                f"{where}: the row changes nothing. Give it a capacity or a metric, or the action "
                f"remove.{others}"
            )
        own = {} if kind == "remove" else own
        changes.append(Change(kind, where, ids[ends[0]], ids[ends[1]], circuit[row], **own))
    directed = _listed_both_ways(changes) if one_way is None else one_way.tolist()
    return [replace(each, directed=flag) for each, flag in zip(changes, directed, strict=True)]


def _listed_both_ways(changes: list[Change]) -> list[bool]:
    """A row holds both ways, unless another does the same for the other way."""
    rows = {(each.action, each.name, each.source, each.target) for each in changes}
    return [(each.action, each.name, each.target, each.source) in rows for each in changes]


def _values(
    table: Table, capacity: int | None, length: int | None, network: Network, document: Document
) -> dict[str, np.ndarray]:
    """The columns of numbers, in the network's units. NaN where a cell is blank."""
    unit, values = parse_unit(network.unit), {}
    if capacity is not None:
        values["capacity"] = _capacities(table, capacity, unit, network, document)
    if length is not None:
        values["length"] = table.lengths(length)
    if (column := first_heading(table.names, DELAY)) is not None:
        values["delay"] = table.lengths(column)
        document.note("took its delays to be in the same unit as the network's.")
    if (column := first_heading(table.names, PRICE)) is not None:
        values["price"] = read_prices(table, column, unit)
    return values


def _capacities(
    table: Table, column: int, unit: float | None, network: Network, document: Document
) -> np.ndarray:
    rates, known = table.capacities(column), network.links.capacity
    if unit and rates.unit:
        return rates.values * rates.unit / unit
    if rates.unit and rates.unit != parse_heading(table.names[column]).unit:
        raise InputError(
            f"{document.name}: its capacities have units, but the network's have none. Write them "
            "as plain numbers like the network's, or state the unit in the network's file."
        )
    if unit:
        document.note(f"no unit is given for the capacities: assumed {network.unit}.")
        least = np.min(known, where=(known > 0) & (known < np.inf), initial=np.inf)
        tiny = (rates.values > 0) & (rates.values < _SUSPICIOUS * least)
        if least < np.inf and tiny.any():
            row = int(tiny.argmax())
            warn(
                f"{table.locate(row)}: read {rates.values[row]:g} as {network.unit}, which is far "
                "below every other capacity. Write its unit, as in 100G."
            )
    elif rates.unit:
        document.note("took the network's capacities to be in the same unit.")
    return rates.values


def _refuse_misreadings(header: Header, capacity: int | None, length: int | None) -> None:
    """A value for the reverse direction would be dropped, and `+10` would be read as 10."""
    for column, synonyms in ((capacity, CAPACITY), (length, LENGTH)):
        if (back := find_reverse(header.names, synonyms, header.where, column)) is not None:
            raise InputError(
                f"{header.where}: {quoted(header.names[back])} is for the way from target to "
                "source. Write a row for each direction."
            )
    for row in header.sheet.rows(header.first_line, strict=False):
        for column in (capacity, length):
            if column is not None and (cell := "".join(row.cells[column : column + 1]))[:1] == "+":
                raise InputError(
                    f"{header.sheet.document.at(row.line)}: {quoted(cell)} looks like an increase. "
                    "Write the new value, or add a circuit with the action add."
                )
