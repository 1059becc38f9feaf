"""A table with a row for each demand, or for each path of a named demand."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchnum.errors import InputError
from torchnum.io.formats.contents import Snapshots, Traffic
from torchnum.io.formats.marks import out_of_service
from torchnum.io.formats.unread import other_unit, refuse_unnamed_demands, refuse_unread
from torchnum.io.tables.finding import find_reverse
from torchnum.io.tables.header import Header
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.hops import split_path
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.numbers import Rates
from torchnum.io.tables.sheet import Sheet
from torchnum.io.tables.table import Table
from torchnum.io.tables.times import find_times
from torchnum.io.tables.units import MISSING, is_number
from torchnum.io.tables.vocabulary import (
    ALPHA,
    DEMAND,
    MAX_HOPS,
    MINIMUM,
    NAME,
    PATH,
    TIER,
    VIA_CIRCUITS,
    WEIGHT,
)
from torchnum.io.wording import quoted
from torchnum.networks.build import counted
from torchnum.networks.circuits import take
from torchnum.networks.demands import Walks
from torchnum.networks.parts import Demands

NUMBER_COLUMNS = {"weight": WEIGHT, "alpha": ALPHA, "tier": TIER, "max_hops": MAX_HOPS}
"""The fields of `Demands` that are plain numbers, and the headings that they go by."""

_AMOUNTS = ("volume", "amount", "value", "size")
_NO_DEMANDS = (*MINIMUM, "capacity", "speed")


def read_demand_table(sheet: Sheet, index: NodeIndex) -> Traffic | Snapshots:
    """Each row is a session, except that rows with paths share one if they share a name."""
    header = Header(sheet, "demand", index)
    demand, name, path = _find_demand(header), header.find(NAME), header.find(PATH)
    numbers = {field: header.find(headings) for field, headings in NUMBER_COLUMNS.items()}
    if demand is None and name is not None and _may_be_amounts(header, name):
        has_unit = parse_heading(header.names[name]).unit
        demand, name = name if has_unit else None, None
    minimum = header.find(MINIMUM)
    demand = None if demand == minimum else demand
    _note_priority(header, numbers["weight"])
    named_tiers = numbers.pop("tier") if _holds_names(header, numbers["tier"]) else None
    table = Table(header, [demand, minimum, *numbers.values()])
    names, ends = table.ends()
    routes = None if path is None else _split_paths(table.text(path), index)
    circuits = None if path is None else named_circuits(header, table)
    nodes = _find_nodes(names, ends, routes or [], table, index)
    source, target = np.array([nodes[name] for name in names], np.int32)[ends]
    session_names = None if name is None else _session_names(table.text(name))
    timing = find_times(header, table, source.astype(np.int64) << 32 | target)
    in_series = sheet.document.in_series or (timing is not None and len(timing[0]) > 1)
    rates = None if demand is None else table.rates(demand, MISSING if in_series else ("",))
    least, unit = _minimums(table, minimum, rates, sheet)
    demands = Demands(
        source,
        target,
        None if rates is None else rates.values,
        name=session_names,
        minimum=least,
        tier_name=None if named_tiers is None else table.text(named_tiers),
        **{field: table.numbers(column) for field, column in numbers.items()},
    )
    down = out_of_service(table, "row", sheet.document)
    refuse_unread(header, table, index)
    if rates is None:
        refuse_unnamed_demands(header, table)
    table.note_unused()
    other = "" if demand is None else other_unit(header.names[demand])
    traffic = Traffic(demands, table.locate, unit, other_unit=other)
    walks = None if routes is None else [[nodes[hop] for hop in route] for route in routes]

    def sessions(rows: np.ndarray | None) -> Traffic:
        if down is not None:
            rows = np.flatnonzero(~down) if rows is None else rows[~down[rows]]
        part = traffic if rows is None else _some_rows(traffic, rows)
        if walks is not None:
            own = range(len(walks)) if rows is None else rows
            via = None if circuits is None else [circuits[row] for row in own]
            part = _with_paths(part, [walks[row] for row in own], via)
        notices = _oddities(part.demands, len(index), in_series)
        return replace(part, notices=[sheet.document.about(notice) for notice in notices])

    if timing is None:
        return sessions(None)
    return Snapshots.of_rows(sheet.document.name, *timing, sessions)


def _find_demand(header: Header) -> int | None:
    column, headings = header.find_rate(DEMAND), list(map(parse_heading, header.names))
    rates = [at for at, each in enumerate(headings) if each.unit and each.key not in _NO_DEMANDS]
    if column is not None and headings[column].key in _AMOUNTS and len(rates) == 1:
        column = rates[0]  # whatever it is called
    if (reverse := find_reverse(header.names, DEMAND, header.where, column)) is not None:
        raise InputError(
            f"{header.where}: {quoted(header.names[reverse])} is the demand from target to source, "
            "but a row is one session. Write a row for each direction."
        )
    if column is not None and sum(bool(each.key in DEMAND or each.unit) for each in headings) > 1:
        header.sheet.document.note(f"took demands from {quoted(header.names[column])}.")
    return column


def _minimums(
    table: Table, column: int | None, demands: Rates | None, sheet: Sheet
) -> tuple[np.ndarray | None, float | None]:
    """The minimums in the unit of the demands, and that unit. Either may lend it to the other."""
    unit = None if demands is None else demands.unit
    if column is None:
        return None, unit
    least = table.rates(column)
    if unit and least.unit:
        return least.values * (least.unit / unit), unit
    if demands is not None and (unit or least.unit):
        sheet.document.note("took the minimums and the demands to be in the same unit.")
    return least.values, unit or least.unit


def _note_priority(header: Header, weight: int | None) -> None:
    if weight is not None and parse_heading(header.names[weight]).key == "priority":
        header.sheet.document.note(
            f"took {quoted(header.names[weight])} as the weight, so a larger number gets more and "
            "0 gets nothing. If a smaller number should come first, call the column tier."
        )


def _holds_names(header: Header, column: int | None) -> bool:
    """A word among numbers is more likely a slip, which reading them as numbers will point out."""
    cells = [] if column is None else list(filter(None, header.sample(column)))
    return bool(cells) and all(not is_number(c) and any(map(str.isalpha, c)) for c in cells)


def _session_names(cells: np.ndarray) -> np.ndarray:
    return np.where(cells == "''", "", cells)  # as pyNTM writes that there is none


def _some_rows(traffic: Traffic, rows: np.ndarray) -> Traffic:
    demands = take(traffic.demands, rows)
    return replace(traffic, demands=demands, locate=lambda row: traffic.locate(int(rows[row])))


def _may_be_amounts(header: Header, column: int) -> bool:
    """Whether a column of names is a `flow` of numbers, which may as well say how much flows."""
    rows = header.sheet.sample(header.first_line)
    cells = [cell for row in rows for cell in row.cells[column : column + 1] if cell]
    return parse_heading(header.names[column]).key == "flow" and all(map(is_number, cells))


def _split_paths(cells: np.ndarray, index: NodeIndex) -> list[list[str]]:
    known = {cell: split_path(cell, index) for cell in dict.fromkeys(cells)}
    return [known[cell] for cell in cells]


def named_circuits(header: Header, table: Table) -> list[tuple[str, ...]] | None:
    """The circuits that each row's path must take. A column of numbers counts them instead."""
    column = header.find(VIA_CIRCUITS)
    if column is None or all(map(is_number, table.sample(column))):
        return None
    names = (map(str.strip, re.split("[,;|]", cell)) for cell in table.text(column))
    return [tuple(filter(None, each)) for each in names]


def _find_nodes(
    names: list[str], ends: np.ndarray, routes: list[list[str]], table: Table, index: NodeIndex
) -> dict[str, int]:
    """The node for every name in the table, whether at an end or along a path."""
    every = list(dict.fromkeys([*names, *(hop for route in routes for hop in route)]))

    def locate(entry: int) -> str:
        if entry < len(names):
            return table.locate_name(ends, entry)
        row = next(row for row, route in enumerate(routes) if every[entry] in route)
        return f"{table.locate(row)}, in the path"

    return dict(zip(every, index.find(every, locate).tolist(), strict=True))


def _with_paths(
    traffic: Traffic, routes: list[list[int]], circuits: list[tuple[str, ...]] | None
) -> Traffic:
    """Attach each row's path, and merge the rows with paths that have the same name and ends."""
    demands, rows = traffic.demands, np.arange(len(routes))
    sizes = np.array([len(route) for route in routes], int)
    session = rows
    if demands.name is not None:
        alone = np.where((sizes > 0) & (demands.name != ""), -1, rows)
        keys = pd.MultiIndex.from_arrays([demands.name, demands.source, demands.target, alone])
        session, _ = keys.factorize()
    _, first = np.unique(session, return_index=True)

    def shared(column: str) -> Any:
        values = getattr(demands, column)
        if values is None:
            return None
        cells = (
            pd.Series(values).mask(values == "") if values.dtype == object else pd.Series(values)
        )
        merged = cells.groupby(session).first().to_numpy()
        differs = (values != merged[session]) & cells.notna().to_numpy()
        if differs.any():
            raise InputError(
                f"{traffic.locate(int(differs.argmax()))}: an earlier row with this name has "
                f"another {column}. Rows with one name are the paths of one session: give them "
                f"the same {column}, or different names."
            )
        return np.where(pd.isna(merged), "", merged) if values.dtype == object else merged

    columns = ("demand", "minimum", "tier_name", *NUMBER_COLUMNS)
    merged = {column: shared(column) for column in columns}
    sessions = replace(take(demands, first), **merged)
    ptr = np.concatenate([[0], sizes[sizes > 0].cumsum()])
    walks = Walks(session[sizes > 0], ptr, [node for route in routes for node in route])
    if circuits is not None:
        walks = replace(walks, circuits=[circuits[row] for row in np.flatnonzero(sizes)])
    return replace(
        traffic, demands=sessions, walks=walks, locate=lambda row: traffic.locate(int(first[row]))
    )


def _oddities(demands: Demands, nodes: int, in_series: bool) -> Iterator[str]:
    if demands.demand is None:
        yield "found no demand column, so sessions have no upper bound."
    defaults = {} if in_series else {"demand": "no upper bound"}
    defaults |= {"weight": "weight 1", "tier": "the last tier"}
    for column, default in defaults.items():
        values = getattr(demands, column)
        if values is not None and (blank := int(np.isnan(values).sum())):
            yield f"gave {default} to {counted(blank, 'session')} with a blank {column}."
    if repeats := len(demands.source) - _distinct_pairs(demands, nodes):
        yield f"kept {counted(repeats, 'repeat')} of a pair of nodes as separate sessions."


def _distinct_pairs(demands: Demands, nodes: int) -> int:
    pairs = demands.source * np.int64(nodes) + demands.target
    if nodes**2 > 16 * len(pairs):
        return len(pd.unique(pairs))
    seen = np.zeros(nodes**2, bool)  # much faster, where it takes little room
    seen[pairs] = True
    return int(np.count_nonzero(seen))
