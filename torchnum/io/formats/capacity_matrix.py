"""A network as a square matrix of capacities, in which 0 or a blank means no link."""

from dataclasses import replace
from itertools import dropwhile

import numpy as np

from torchnum.errors import InputError, option_or_flag
from torchnum.io.decoding.text import Document
from torchnum.io.formats.contents import Topology, Traffic
from torchnum.io.formats.links import LinkOptions, listed_both_ways
from torchnum.io.formats.matrix import is_label, read_matrix
from torchnum.io.tables.kinds import is_total
from torchnum.io.tables.names import NodeIndex, tidy_name
from torchnum.io.tables.sheet import Row, Sheet
from torchnum.io.tables.units import is_number
from torchnum.networks.build import Edges
from torchnum.networks.parts import Nodes

_LIST_WIDTH = 3


def read_capacity_matrix(sheet: Sheet, options: LinkOptions) -> Topology | None:
    """None if the table is no matrix. Without labels, the nodes are numbered from 0."""
    rows = list(dropwhile(_is_title, sheet.sample()))
    names = None
    for start in range(min(len(rows) - 1, 5)):  # a title may take a few rows
        names = names or _labels(rows[start:], sheet)
    if names is None and sheet.header is None and rows:
        names = _numbered(rows, sheet)
    if names is None:
        return None
    nodes = Nodes(names, names)
    cells = read_matrix(sheet, NodeIndex(nodes))
    return None if cells is None else matrix_topology(nodes, cells, sheet.document, options)


def matrix_topology(
    nodes: Nodes, cells: Traffic, document: Document, options: LinkOptions
) -> Topology:
    """A link for each cell. A triangle of a matrix stands for links both ways."""
    if options.capacity_attribute or options.length_attribute not in (None, "hops"):
        kind = "capacity" if options.capacity_attribute else "length"
        raise InputError(
            f"{document.name} is a matrix of capacities, which has no attributes. Leave "
            f"{option_or_flag(f'{kind}_attribute')} out, or list the links as a table."
        )
    source, target, capacity = cells.demands.source, cells.demands.target, cells.demands.demand
    assert capacity is not None
    document.note("read the matrix as the capacities of links from its rows to its columns.")
    if (capacity == 1).all() and not options.has_capacity:
        document.note(f"every capacity is 1; set them with {option_or_flag('capacity')}.")
    is_triangle = bool((source <= target).all() or (source >= target).all())
    directed: np.ndarray | bool = not is_triangle if options.directed is None else options.directed
    if not directed:  # a pair with both of its cells filled is not to be doubled
        directed = listed_both_ways(source, target)
        document.note("took a cell whose mirror image is empty for a link each way.")
    edges = Edges(source, target, capacity, None, directed)
    topology = Topology(nodes, edges, cells.locate, cells.unit)
    if options.has_capacity:
        return replace(topology, edges=replace(edges, capacity=capacity * np.nan), unit=None)
    return topology


def _is_title(row: Row) -> bool:
    """A row of one word, or the number of nodes on a line of its own."""
    is_size = len(row.cells) == 1 and row.cells[0].isdecimal() and row.cells[0] != "0"
    return is_size or (row.width == 1 and is_label(row.cells[0]))


def _labels(rows: list[Row], sheet: Sheet) -> list[str] | None:
    """The names along the top, if the same run down the side or only numbers stand below."""
    top, *body = rows
    body = [row for row in body if row.width > 1 or not is_label(row.cells[0])] or body
    words = sum(is_label(cell) for row in body for cell in row.cells[1:] if row.cells != top.cells)
    if words > (not top.cells[0] and len(body) > 2):  # one is a slip, to be reported in its place
        return None
    across = [tidy_name(cell) for cell in top.cells[: top.width]]
    down = [tidy_name(row.cells[0]) for row in body if row.cells != top.cells]
    has_corner = not across[0] or (not is_number(across[0]) and across[0] not in down)
    names = [name for name in across[has_corner:] if not is_total(name, margin=True)]
    if len(set(names)) < max(len(names), 2):
        return None
    shared = len(set(names) & set(down))
    if 2 * shared > min(len(names), len(down)) and (has_corner or all(map(is_label, names))):
        return names if sheet.header is None or shared == len(names) else None
    is_bare = len(body) == len(across) and not any(map(is_label, down)) and _is_hollow(body)
    numbers_columns = across == [str(at) for at in range(len(across))] and _is_symmetric(body)
    return across if is_bare and sheet.header is None and (has_corner or numbers_columns) else None


def _numbered(rows: list[Row], sheet: Sheet) -> list[str] | None:
    size = max(len(rows[0].cells), rows[-1].width)
    count = sum(1 for _ in sheet.rows(rows[0].line)) if size >= len(rows) else 0
    size = count if count >= max(row.width for row in rows) and size - count in (0, 1) else 0
    if size < _LIST_WIDTH or any(is_label(cell) for row in rows for cell in row.cells):
        return None
    if not _is_hollow(rows):
        return None
    if size == _LIST_WIDTH and not _is_symmetric(rows):
        raise InputError(
            f"{sheet.document.name} is ambiguous: it may be a 3 × 3 matrix or a list of links. "
            "Label the matrix's rows and columns, or give the list the header "
            f"{sheet.separator.join(('source', 'target', 'capacity'))!r}."
        )
    return [str(node) for node in range(size)]


def _cell(rows: list[Row], row: int, column: int) -> str:
    """Empty for any spelling of zero."""
    cell = "".join(rows[row].cells[column : column + 1])
    return cell if cell.strip("0.,eE+-–—xX") else ""


def _is_hollow(rows: list[Row]) -> bool:
    return not any(_cell(rows, at, at) for at in range(len(rows)))


def _is_symmetric(rows: list[Row]) -> bool:
    cells = ((row, column) for row in range(len(rows)) for column in range(row))
    return all(_cell(rows, row, column) == _cell(rows, column, row) for row, column in cells)
