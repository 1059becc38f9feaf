"""Several tables that make one model: the sheets of a workbook, or the sections of a text.

A pyNTM model is such a text, with the titles `INTERFACES_TABLE`, `NODES_TABLE` and so on.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum

from torchnum.errors import InputError, option
from torchnum.io.decoding.text import Document
from torchnum.io.formats.contents import Snapshots, Topology, Traffic
from torchnum.io.formats.links import HOPS, LinkOptions
from torchnum.io.formats.node_table import is_node_table, with_node_table
from torchnum.io.formats.tabular import table_topology, table_traffic
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.separators import open_sheet
from torchnum.io.tables.units import is_number
from torchnum.io.tables.vocabulary import CAPACITY, DEMAND, LENGTH
from torchnum.io.wording import listed


class _Role(Enum):
    """What a table holds, and the words of a title that say so. The first to match counts."""

    TUNNELS = r"lsps?|tunnels?"
    DEMANDS = r"demands?|traffic|flows?|sessions?|commodities|tm"
    LINKS = r"links?|edges?|interfaces?|circuits?|arcs?|topology|capacity|capacities|adjacency"
    NODES = r"nodes?|routers?|sites?|devices?"
    METRICS = r"metrics?|weights|igp|ospf|isis"
    PAIRS = "(?!)pairs"  # links or demands, whichever the others leave
    OTHER = r"latenc(?:y|ies)|delays?|distances?|prices?|summary|notes|readme|legend"


_ONLY_LINKS = (frozenset(CAPACITY) | frozenset(LENGTH)) - {*DEMAND, "weight", "weights", "cost"}
_ONLY_DEMANDS = frozenset(DEMAND) - frozenset(CAPACITY)


def book_topology(tables: Sequence[Document], whole: Document, options: LinkOptions) -> Topology:
    """The network of the one table of links, with the nodes and demands of the others."""
    if len(tables) == 1:
        return table_topology(tables[0], options)
    roles = _by_role(tables, whole)
    links = roles[_Role.LINKS] or roles[_Role.PAIRS][:1]
    if len(links) != 1:
        raise InputError(
            f"{whole.name} holds several tables ({_titles(tables)}), and {len(links) or 'none'} "
            "of them list links. Keep exactly one that does, under the title Links."
        )
    if roles[_Role.METRICS] and options.length_attribute is None:
        raise InputError(
            f"{whole.name} has routing weights in a table of their own "
            f"({_titles(roles[_Role.METRICS])}). Move them to a column called weight in the table "
            f"of links, or ignore them with {option('length_attribute', HOPS)}."
        )
    topology = table_topology(links[0], options)
    for table in roles[_Role.NODES]:
        topology = replace(topology, nodes=with_node_table(topology.nodes, table))
    demands = roles[_Role.DEMANDS] or roles[_Role.PAIRS][not roles[_Role.LINKS] :]
    if not demands or options.has_demands:
        _note_reading(tables, whole, links, [], roles[_Role.NODES])
        return topology
    _note_reading(tables, whole, links, demands, roles[_Role.NODES])
    return replace(topology, traffic=_traffic(demands, whole, NodeIndex(topology.nodes)))


def book_traffic(
    tables: Sequence[Document], whole: Document, index: NodeIndex
) -> Traffic | Snapshots:
    """The demands among the tables. Several tables of them, each with a title, are a series."""
    if len(tables) == 1:
        return table_traffic(tables[0], index)
    roles = _by_role(tables, whole)
    demands = roles[_Role.DEMANDS] or roles[_Role.PAIRS]
    if not demands:
        raise InputError(
            f"{whole.name} holds several tables ({_titles(tables)}), but none of demands. Give "
            "one the title Demands."
        )
    _note_reading(tables, whole, [], demands, [])
    return _traffic(demands, whole, index)


def _traffic(tables: list[Document], whole: Document, index: NodeIndex) -> Traffic | Snapshots:
    if len(tables) == 1:
        return table_traffic(tables[0], index)
    titles = [table.title for table in tables]
    parts = [table_traffic(replace(each, in_series=True), index) for each in tables if all(titles)]
    singles = [part for part in parts if isinstance(part, Traffic)]
    if len(singles) < len(tables):
        raise InputError(
            f"{whole.name} holds {len(tables)} tables or matrices of demands ({_titles(tables)}). "
            "Keep one, or save each in its own file and give their folder as a series."
        )
    return Snapshots(whole.name, titles, singles.__getitem__)


def _by_role(tables: Sequence[Document], whole: Document) -> dict[_Role, list[Document]]:
    roles = defaultdict(list)
    for table in tables:
        roles[_role(replace(table, notices=[]))].append(table)
    if roles[_Role.TUNNELS]:
        whole.note("its LSPs are not modelled: demands take the paths that routing gives them.")
    return roles


def _role(table: Document) -> _Role:
    sheet = open_sheet(table)
    rows = sheet.sample(sheet.header.line + 1 if sheet.header else 1)
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", table.title).lower())
    said = next((role for role in _Role for word in words if re.fullmatch(role.value, word)), None)
    if not rows:
        return _Role.OTHER
    if sheet.header is None:
        if is_node_table(rows):
            return _Role.NODES
        figures = sum(row.width > 2 and is_number(row.cells[row.width - 1]) for row in rows)
        is_pairs = said in (_Role.LINKS, _Role.DEMANDS) or (said is _Role.METRICS and figures)
        if said and is_pairs and max(row.width for row in rows) > 1:
            return said
        return _Role.PAIRS if 2 * figures >= len(rows) and said is None else _Role.OTHER
    keys = {parse_heading(cell).key for cell in sheet.header.cells}
    if "capacity" in keys and said is not _Role.TUNNELS and keys.isdisjoint(_ONLY_DEMANDS):
        return _Role.LINKS
    if said in (_Role.METRICS, _Role.OTHER) and not keys.isdisjoint(_ONLY_DEMANDS):
        return _Role.DEMANDS
    if said not in (None, _Role.NODES):
        return said or _Role.PAIRS
    if not keys.isdisjoint(_ONLY_LINKS):
        return _Role.LINKS
    return _Role.PAIRS if keys.isdisjoint(_ONLY_DEMANDS) else _Role.DEMANDS


def _note_reading(tables: Sequence[Document], whole: Document, *read: list[Document]) -> None:
    kinds = zip(("links", "demands", "nodes"), read, strict=True)
    taken = ", ".join(f"{kind} from {_titles(each)}" for kind, each in kinds if each)
    used = {id(table) for each in read for table in each}
    left = [table for table in tables if id(table) not in used]
    whole.note(f"took {taken}" + (f"; ignored {_titles(left)}." if left else "."))


def _titles(tables: Sequence[Document]) -> str:
    return listed(table.title or f"line {_first_line(table)} on" for table in tables)


def _first_line(table: Document) -> int:
    blank = len(table.text) - len(table.text.lstrip(" \t,;|\n"))
    return table.lines_above + table.text.count("\n", 0, blank) + 1
