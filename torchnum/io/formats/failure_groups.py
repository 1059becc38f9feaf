"""A file of named groups of circuits and nodes that fail together, such as those in one duct."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.formats.workbook import read_tables
from torchnum.io.tables.finding import find_heading
from torchnum.io.tables.header import Header
from torchnum.io.tables.hops import split_path
from torchnum.io.tables.names import NodeIndex, tidy_name
from torchnum.io.tables.separators import open_sheet
from torchnum.io.tables.sheet import Row, Sheet
from torchnum.io.wording import listed, quoted
from torchnum.networks.build import counted
from torchnum.networks.failures import Failure, Inventory

_GROUP = (
    *("group", "srlg", "failure", "scenario", "risk", "riskgroup", "sharedrisk", "srlgname"),
    *("sharedriskgroup", "sharedrisklinkgroup", "srlgid", "groupname", "groupid", "name", "id"),
)
_NODE = ("node", "nodes", "site", "router", "device")
_MEMBERS = (
    *("circuit", "circuitid", "circuits"),
    *("link", "links", "member", "members", "edge", "name"),
)
_DOWN = ("probability", "failureprobability", "prob", "p", "unavailability")
_UP = ("availability", "uptime")
_FORMS = "Write lines such as 'duct 1: A-B, B-C', or a table with columns group, source and target."


class _Member(NamedTuple):
    where: str
    group: str
    nodes: list[str]  # one node, or those along some edges
    circuit: str = ""  # a name, which picks among the circuits between `nodes` if there are any
    probability: float | None = None


def read_failures(path: Path, inventory: Inventory, notices: list[str]) -> list[Failure]:
    """The groups in the order in which they first appear. An edge fails in both directions."""
    index = NodeIndex(inventory.network.nodes)
    tables, whole = read_tables(path, index.names)
    reader = _Reader(index, inventory)
    members = [member for table in _of_groups(tables, whole) for member in reader.members(table)]
    if not members:
        raise InputError(f"{path} lists no links. {_FORMS}")
    places = [member.where for member in members for _ in member.nodes]
    found = iter(index.find([n for each in members for n in each.nodes], places.__getitem__))
    groups: dict[str, list[np.ndarray]] = {}
    chances: dict[str, float] = {}
    for member in members:
        stops = [int(next(found)) for _ in member.nodes]
        group = member.group.replace("\xa0", " ")  # which looks the same
        groups.setdefault(group, []).extend(_circuits(member, stops, inventory))
        if (chance := member.probability) is None:
            continue
        if chances.setdefault(group, chance) != chance:
            raise InputError(
                f"{member.where}: an earlier row gives {quoted(group)} another probability. "
                "A group fails as a whole, so give it one."
            )
    notices += whole.notices
    return [
        inventory.failure(name, np.unique(np.concatenate(parts)), probability=chances.get(name))
        for name, parts in groups.items()
    ]


def _of_groups(tables: Sequence[Document], whole: Document) -> Sequence[Document]:
    """Among several tables, those with a column of groups. A plain name or id is not enough."""
    if len(tables) == 1:
        return tables
    for headings in (_GROUP[:-2], _GROUP):
        sheets = (open_sheet(replace(table, notices=[])) for table in tables)
        chosen = [
            table
            for table, sheet in zip(tables, sheets, strict=True)
            if (header := sheet.header or _header_without_ends(sheet))
            and find_heading(header.cells, headings, table.name) is not None
        ]
        if chosen:
            if others := len(tables) - len(chosen):
                whole.note(f"ignored {counted(others, 'table')} without a column of groups.")
            return chosen
    return [whole] if whole.text else tables


def _header_without_ends(sheet: Sheet) -> Row | None:
    for row in sheet.sample():
        group = find_heading(row.cells, _GROUP, sheet.document.name)
        others = ["" if at == group else cell for at, cell in enumerate(row.cells)]
        members = (find_heading(others, each, sheet.document.name) for each in (_NODE, _MEMBERS))
        if group is not None and any(each is not None for each in members):
            return row
    return None


def _circuits(member: _Member, stops: list[int], inventory: Inventory) -> Iterator[np.ndarray]:
    named = inventory.named(member.circuit) if member.circuit else None
    if member.circuit and named is None:
        raise InputError(f"{member.where}: no circuit is called {quoted(member.circuit)}.")
    if len(stops) == 1:
        yield inventory.at_node(stops[0])
    elif named is not None and not stops:
        yield named
    for hop in range(len(stops) - 1):
        found = inventory.between(*stops[hop : hop + 2])
        if found is not None and named is not None and len(named):
            found = found[among] if (among := np.isin(found, named)).any() else None
        if found is None:
            ends = " and ".join(map(quoted, member.nodes[hop : hop + 2]))
            link = "link" if named is None else f"circuit {quoted(member.circuit)}"
            raise InputError(f"{member.where}: the network has no {link} between {ends}.")
        yield found


class _Reader:
    def __init__(self, index: NodeIndex, inventory: Inventory) -> None:
        self.index, self.inventory = index, inventory

    def members(self, document: Document) -> Iterator[_Member]:
        sheet = open_sheet(document)
        if sheet.header and not all(cell in self.index for cell in sheet.header.cells[1:]):
            header = Header(sheet, "group", self.index)
            return self._rows(sheet, header.names, header.first_line, header.ends)
        if (row := _header_without_ends(sheet)) and not any(
            cell in self.index for cell in row.cells
        ):
            sheet.note_title(row.line)
            return self._rows(sheet, row.cells, row.line + 1, ())
        return self._lines(sheet)

    def _rows(
        self, sheet: Sheet, headings: list[str], first_line: int, ends: tuple[int, ...]
    ) -> Iterator[_Member]:
        document = sheet.document
        unused = ["" if at in ends else name for at, name in enumerate(headings)]

        def take(synonyms: Sequence[str]) -> int | None:
            if (column := find_heading(unused, synonyms, document.name)) is not None:
                unused[column] = ""
            return column

        if (group := take(_GROUP)) is None:
            raise InputError(f"{document.name} has no column that names the groups. {_FORMS}")
        node, down = take(_NODE), take(_DOWN)
        chance = take(_UP) if down is None else down
        # Beside the two ends, a column of names matters only if it names circuits.
        named = find_heading(unused, _MEMBERS, document.name)
        cells = (cell for row in sheet.rows(first_line) for cell in row.cells[named or 0 :][:1])
        if named is not None and ends and all(self.inventory.named(each) is None for each in cells):
            named = None
        if left := [name for at, name in enumerate(unused) if name and at != named]:
            document.note(f"ignored {counted(len(left), 'column')}: {listed(left)}.")
        for row in sheet.rows(first_line):
            where, cell = document.at(row.line), dict[int | None, str](enumerate(row.cells)).get
            name, site, circuit, *pair = (
                tidy_name(cell(at, "")) for at in (group, node, named, *ends)
            )
            pair = list(dict.fromkeys(filter(None, pair)))
            cut_short = len(pair) == 1 and len(row.cells) <= max(ends)
            if not name or cut_short or not (site or circuit or pair):
                raise InputError(f"{where}: a group, source or target is missing.")
            probability = None
            if chance is not None and (text := cell(chance, "")):
                probability = _fraction(text, headings[chance], where, of_working=down is None)
            member = _Member(where, name, [], probability=probability)
            if site:
                yield member._replace(nodes=[site])
            if len(pair) == 1:
                document.note(
                    f"took {quoted(pair[0])}, alone in its row, for the failure of a node."
                )
            if pair:
                yield member._replace(nodes=pair, circuit=circuit * (len(pair) == 2))
            elif circuit:
                yield from self._listed(member, circuit)

    def _lines(self, sheet: Sheet) -> Iterator[_Member]:
        """Lines `name: A-B, B-C`, or rows `name,A,B` of a table without a header."""
        lines = sheet.text.split("\n")
        for row in sheet.rows(strict=False):
            where, line = sheet.document.at(row.line), lines[row.line - 1].strip()
            name, *nodes = map(tidy_name, row.cells[: row.width] if row.width > 1 else line.split())
            if ":" in line and not (len(nodes) == 2 and all(node in self.index for node in nodes)):
                name, _, rest = map(tidy_name, line.partition(":"))
                members = list(self._listed(_Member(where, name, []), rest))
            elif len(nodes) == 1:
                members = list(self._listed(_Member(where, name.removesuffix(":"), []), nodes[0]))
            elif name.endswith(":") and sheet.separator == " ":
                members = list(self._listed(_Member(where, name[:-1], []), " ".join(nodes)))
            else:
                members = [_Member(where, name.removesuffix(":"), nodes)] * (len(nodes) == 2)
            if not (name and members):
                raise InputError(f"{where}: {quoted(line)} is not a group. {_FORMS}")
            yield from members

    def _listed(self, member: _Member, text: str) -> Iterator[_Member]:
        """The nodes, circuits and walks of a text such as `A, wave-1, B-C-D`."""
        index = self.index
        pieces = [text] if text in index else re.split("[,;]", text)
        for piece in filter(None, map(tidy_name, pieces)):
            whole = [piece] if piece in index else split_path(piece, index)
            words = [split_path(each, index) for each in piece.split()]
            if all(node in index for node in whole):
                yield member._replace(nodes=whole)
            elif self.inventory.named(piece) is not None:
                yield member._replace(circuit=piece)
            else:
                walks = words if min(map(len, words)) > 1 else [whole]
                yield from (member._replace(nodes=walk) for walk in walks)


def _fraction(text: str, heading: str, where: str, *, of_working: bool) -> float:
    """The probability of being down, from a fraction or a percentage of either kind."""
    whole = 100 if "%" in text or re.search("(?i)%|percent|pct", heading) else 1
    try:
        value = float(text.removesuffix("%").replace(",", ".")) / whole
    except ValueError:
        value = np.nan
    if not 0 <= value <= 1:
        raise InputError(
            f"{where}: {quoted(text)} under {quoted(heading)} is no probability. Write a number "
            "from 0 to 1, or a percentage with its % sign."
        )
    return 1 - value if of_working else value
