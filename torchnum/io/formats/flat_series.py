"""A series of traffic matrices as text: each on one line, row after row."""

from collections.abc import Iterator
from itertools import product
from math import isqrt

import numpy as np

from torchnum.errors import InputError
from torchnum.io.formats.contents import Snapshots, Traffic
from torchnum.io.formats.matrix import matrix_sessions, unlabelled_order
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.numbers import Rates, choose_mark, evident_mark, in_one_unit, parse_column
from torchnum.io.tables.sheet import Row, Sheet
from torchnum.io.tables.units import MISSING, is_number
from torchnum.networks.build import counted

_INSPECTED = 50  # cells of a row that show whether it holds numbers
_TIME_CELLS = 2  # a date and an hour, if spaces separate the cells


def read_flat_series(sheet: Sheet, index: NodeIndex) -> Snapshots | None:
    """A line may begin with its time. None if the table is not such a series."""
    document = sheet.document
    start = _first_line(sheet, index)
    if start is None:
        return None
    first_line, size, lead = start
    sheet.note_title(first_line)

    def rows() -> Iterator[Row]:
        return sheet.rows(first_line)

    mark = evident_mark(cell for row in rows() for cell in row.cells[lead:])
    if mark != ".":
        marked = [(row.line, c) for row in rows() for c in row.cells[lead:] if not c.isdigit()]
        cells = [cell for _, cell in marked]
        mark = choose_mark([cells], lambda at: document.at(marked[at][0]), sheet)
    lines: list[int] = []
    times, values, units = [], [], []
    for row in rows():
        if not row.width <= lead + size**2 <= len(row.cells):
            raise InputError(
                f"{document.at(row.line)}: {counted(len(row.cells) - lead, 'value')}, but each "
                f"line of this series is a {size} × {size} matrix. Give it {size**2:,}."
            )
        numbers, unit = _parse_row(row, lead, size, mark, sheet)
        times.append(" ".join(row.cells[:lead]) or str(len(lines)))
        lines.append(row.line)
        values.append(numbers)
        units.append(np.broadcast_to(np.nan, unit.shape) if np.isnan(unit).all() else unit)
    rates = in_one_unit(np.array(values), np.array(units), None, "the series", document)
    order = unlabelled_order(index, document, size)

    def read(at: int) -> Traffic:
        def locate(cell: int) -> str:
            return f"{document.at(lines[at])}, value {cell + 1}"

        return matrix_sessions(Rates(rates.values[at], rates.unit), order, order, locate, document)

    return Snapshots(document.name, times, read)


def _first_line(sheet: Sheet, index: NodeIndex) -> tuple[int, int, int] | None:
    """Where the matrices begin, their size, and how many cells of time stand before each."""
    rows = [] if sheet.header else sheet.sample()
    numeric = [row for row in rows if _holds_numbers(row)]
    if not numeric:
        return None
    first, *others = numeric
    labels = [cell for cell in first.cells if cell]
    if others and len(labels) > 3 and labels == [str(at) for at in range(len(labels))]:
        first = others[0]  # pandas numbers the columns that have no names
    above = [row for row in rows if row.line < numeric[0].line]
    if any(sum(map(bool, row.cells)) >= first.width - 1 > 2 for row in above):
        return None  # headings, which may put the pairs in another order
    if {first.width, len(numeric)} <= {len(index), len(index) + 1}:
        return None  # a single matrix
    for size, width in product(index.matrix_sizes, (first.width, len(first.cells))):
        lead = width - size**2
        is_time = lead < _TIME_CELLS or not any(map(is_number, first.cells[:lead]))
        if size > 1 and 0 <= lead <= _TIME_CELLS and is_time:
            return first.line, size, lead
    if first.width > len(index) + 1 and isqrt(first.width) ** 2 == first.width != len(numeric):
        side = isqrt(first.width)
        raise InputError(
            f"{sheet.document.at(first.line)}: {first.width:,} values, as in a flattened {side} × "
            f"{side} matrix, but the network has {counted(len(index), 'node')}. Check that the "
            "files belong together, or list the matrix's nodes in a .hosts file of the same name."
        )
    return None


def _holds_numbers(row: Row) -> bool:
    cells = [cell for cell in row.cells[_TIME_CELLS:_INSPECTED] if cell.lower() not in MISSING]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _parse_row(
    row: Row, lead: int, size: int, mark: str, sheet: Sheet
) -> tuple[np.ndarray, np.ndarray]:
    def locate(cell: int) -> str:
        return f"{sheet.document.at(row.line)}, value {cell + 1}"

    cells = row.cells[lead : lead + size**2]
    return parse_column(cells, mark, locate, blanks=MISSING, rates=True)
