"""Traffic matrices as text: a row for each source, a column for each target."""

from dataclasses import replace

import numpy as np

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.formats.contents import Traffic
from torchnum.io.tables.ends import side_of
from torchnum.io.tables.header import numbers_the_columns
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.kinds import is_total
from torchnum.io.tables.names import NodeIndex, tidy_name
from torchnum.io.tables.numbers import Rates, choose_mark, in_one_unit, parse_column
from torchnum.io.tables.orientation import says_rows_are_targets
from torchnum.io.tables.sheet import Row, Sheet
from torchnum.io.tables.units import MISSING, is_number
from torchnum.io.tables.vocabulary import DISTANCE
from torchnum.io.wording import quoted
from torchnum.networks.build import Locate, counted
from torchnum.networks.parts import Demands

NO_TRAFFIC = frozenset({"", "-", "–", "—"})
_NO_SELF_TRAFFIC = frozenset({"x", "na", "n/a", "nan"})
_ONE_EACH = "Keep one, or save each in its own file and give their folder as a series."
_NOT_LABELS = NO_TRAFFIC | _NO_SELF_TRAFFIC


def read_matrix(sheet: Sheet, index: NodeIndex) -> Traffic | None:
    """A matrix with labels on both sides, on one or on none; None if the table is no matrix."""
    rows, document = _matrix_rows(sheet, index), sheet.document
    if not rows:
        return None
    sheet.note_title(rows[0].line)
    first_line = rows[0].line
    rows, row_heading = _without_row_heading(_without_margin(rows), index)
    _refuse_stack(rows, document)
    rows = _without_totals(rows, index, document)
    has_top, has_side = _label_sides(rows, index)
    top, body = (rows[0], rows[1:]) if has_top else (None, rows)
    if top is None:
        size, corner = len(body) if len(body) in index.matrix_sizes else len(index), ""
    else:
        # R and pandas' to_string leave the corner cell out.
        has_corner = has_side and (top.width >= max(row.width for row in body) or not top.cells[0])
        corner, top = top.cells[0] * has_corner, Row(top.line, top.cells[has_corner : top.width])
        size = len(top.cells)
    if parse_heading(corner).key in DISTANCE:
        raise InputError(
            f"{document.at(first_line)}: the corner says {quoted(corner)}, but a matrix is read as "
            "capacities or demands. Give lengths as a column in a table of links."
        )
    _check_shape(body, size, has_side, has_top, sheet)
    sources, targets = _axes(top, body if has_side else None, size, index, document)
    cells = [cell for row in body for cell in row.cells[has_side : has_side + size]]
    for cell in np.flatnonzero(sources[:, None] == targets).tolist():
        cells[cell] = "" if cells[cell].lower() in _NO_SELF_TRAFFIC else cells[cell]

    def locate(cell: int) -> str:
        return f"{document.at(body[cell // size].line)}, column {cell % size + has_side + 1}"

    mark = choose_mark([cells], locate, sheet)
    blanks = MISSING if document.in_series else NO_TRAFFIC
    values, units = parse_column(cells, mark, locate, blanks=blanks, rates=True)
    unit = parse_heading(corner).unit or sheet.unit_above(first_line)
    rates = in_one_unit(values, units, unit, "the matrix", document)
    traffic = matrix_sessions(rates, sources, targets, locate, document)
    if not (words := says_rows_are_targets(row_heading or corner, sheet.text_above(first_line))):
        return traffic
    document.note(f"took the rows for targets, as {quoted(words)} says.")
    demands = traffic.demands
    return replace(traffic, demands=replace(demands, source=demands.target, target=demands.source))


def _without_row_heading(rows: list[Row], index: NodeIndex) -> tuple[list[Row], str]:
    """pandas writes the name of the rows on a line of its own, if the columns have one too."""
    if len(rows) > 2 and rows[1].width == 1:
        heading = rows[1].cells[0]
        if heading not in index and side_of(heading):
            return [rows[0], *rows[2:]], heading
    return rows, ""


def _refuse_stack(rows: list[Row], document: Document) -> None:
    top = rows[0].cells
    if not top[0] or any(map(is_label, top[1:])):
        again = [row.line for row in rows[1:] if row.cells == top]
        if again and any(map(is_label, top)):
            raise InputError(
                f"{document.at(again[0])}: the labels come again, so the file holds "
                f"{len(again) + 1} matrices. {_ONE_EACH}"
            )


def _matrix_rows(sheet: Sheet, index: NodeIndex) -> list[Row]:
    """The rows below any title; none if the table is a list of demands."""
    if sheet.header is not None:
        # Nodes called u and v make a matrix's labels look like a header.
        headings = sheet.header.cells[1 : sheet.header.width]
        if len(headings) < 2 or not all(cell in index for cell in headings):
            return []
    rows = sheet.sample()
    start = _first_row(rows, index)
    if start is None or numbers_the_columns(rows):
        return []
    # Misspelt labels must not be skipped as a title: the columns may be in another order.
    above = rows[start - 1].cells if start else []
    is_full = sum(map(bool, above)) >= max(2, rows[start].width - 1)
    if _is_list(rows[start:], index, sheet) and not (is_full and not above[0]):
        return []
    if start and rows[start - 1].width == 1 and start > 1 and side_of(above[0]):
        return list(sheet.rows(rows[start - 2].line))
    if is_full and not _label_sides(rows[start:], index)[0]:
        start -= 1
    return list(sheet.rows(rows[start].line))


def _first_row(rows: list[Row], index: NodeIndex) -> int | None:
    """The first row that is as wide as the rest and mostly node names or numbers."""
    for start, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell.lower() not in _NOT_LABELS]
        fitting = sum(cell in index or is_number(cell) for cell in filled)
        if 2 * fitting >= len(filled) + bool(filled) and len(row.cells) + 1 >= len(rows[-1].cells):
            return start
    return None


def _is_list(rows: list[Row], index: NodeIndex, sheet: Sheet) -> bool:
    """Whether the rows are `source, target[, demand]` without a header."""
    first = rows[0].cells[: rows[0].width]
    if len(first) < 2 or any(row.width > 3 for row in rows) or first[0] not in index:
        return False
    if len(first) == 3 and not is_number(first[2]):
        return False
    # What is left to tell apart is a matrix of two or three nodes.
    size = len(first) if len(first) in index.matrix_sizes else len(index)
    if len(first) == size and first[1] not in index and all(map(is_number, first)):
        return False
    diagonals = ("".join(row.cells[at % size :][:1]) for at, row in enumerate(rows))
    if len(first) == size and not len(rows) % size and all(cell == "0" for cell in diagonals):
        return False  # one matrix, or several below each other
    square = [row.cells for row in rows[-size:]]
    if len(rows) - size not in (0, 1) or any(len(cells) != size for cells in square):
        return True
    if any(is_label(cell) for cells in square for cell in cells):
        return True
    if not any(cells[at].strip("0.,e+-") for at, cells in enumerate(square)):
        return False  # zeros down the diagonal
    if len(rows) == size and all(cell in index for cells in square for cell in cells[:2]):
        raise InputError(
            f"{sheet.document.name} is ambiguous: it may be a {size} × {size} matrix or a list "
            "of demands. Add the header source,target,demand, or label the matrix."
        )
    return len(rows) > size


def is_label(cell: str) -> bool:
    """Whether a cell is neither a number nor a way to write that there is none."""
    return cell.lower() not in _NOT_LABELS and not is_number(cell)


def _without_margin(rows: list[Row]) -> list[Row]:
    """Drop the empty columns left of the labels. With no labels they may be part of the matrix."""
    margin = min(next(at for at, cell in enumerate(row.cells) if cell) for row in rows)
    if not margin or not is_label(rows[-1].cells[margin]):
        return rows
    return [Row(row.line, row.cells[margin:]) for row in rows]


def _without_totals(rows: list[Row], index: NodeIndex, document: Document) -> list[Row]:
    def labels_sums(cell: str) -> bool:
        return is_total(cell, margin=True) and cell not in index

    if len(rows) > 1 and labels_sums(rows[-1].cells[0]):
        document.note("skipped the row of totals.")
        rows = rows[:-1]
    if labels_sums(rows[0].cells[last := rows[0].width - 1]):
        document.note("skipped the column of totals.")
        rows = [Row(row.line, row.cells[:last]) for row in rows if any(row.cells[:last])]
    return rows


def _label_sides(rows: list[Row], index: NodeIndex) -> tuple[bool, bool]:
    """Whether the top row holds labels, and whether the first column does."""

    def are_nodes(cells: list[str]) -> bool:
        return len(set(cells)) == len(cells) and all(cell in index for cell in cells)

    top, side = rows[0].cells[: rows[0].width], [row.cells[0] for row in rows[1:]]
    if not side:
        return False, False
    # Labels that are numbers show in an extra row or column, or in a corner that is no number.
    size, width = len(index), max(len(row.cells) for row in rows)
    hollow = len(rows) == size and not any(
        is_number(cell) for at, row in enumerate(rows) for cell in row.cells[at : at + 1]
    )
    has_corner = not (is_number(top[0]) or top[0] in index or hollow)
    if has_corner and are_nodes(top[1:]) and are_nodes(side):
        return True, True
    has_top = any(map(is_label, top[1:])) or (len(rows) > size and are_nodes(top[-size:]))
    has_side = 2 * sum(map(is_label, side)) > len(side) or (width > size and are_nodes(side))
    return has_top, has_side


def _check_shape(body: list[Row], size: int, has_side: bool, has_top: bool, sheet: Sheet) -> None:
    rule = f"the top row names {size}" if has_top else f"the network has {counted(size, 'node')}"
    for row in body:
        if not row.width <= size + has_side <= len(row.cells):
            raise InputError(
                f"{sheet.document.at(row.line)}: {counted(len(row.cells) - has_side, 'value')} "
                f"in a row of a matrix, but {rule}. Give the row a cell for each node or, if "
                "this is a list of demands, add the header source,target,demand."
            )
    if len(body) > size > 1 and not len(body) % size and not has_side:
        raise InputError(f"{sheet.document.name} holds {len(body) // size} matrices. {_ONE_EACH}")
    if len(body) != size and not (has_top and has_side):
        raise InputError(
            f"{sheet.document.name}: {counted(len(body), 'row')} in a matrix, but {rule}. "
            "Give it a row for each node, with 0 where there is no traffic."
        )


def _axes(
    top: Row | None, side: list[Row] | None, size: int, index: NodeIndex, document: Document
) -> tuple[np.ndarray, np.ndarray]:
    """The node of each row and of each column. Labels on one side serve for both."""
    across = [(tidy_name(cell), top.line) for cell in top.cells] if top else []
    down = [(tidy_name(row.cells[0]), row.line) for row in side or ()]
    labels = across + down
    if not labels:
        order = unlabelled_order(index, document, size)
        return order, order
    nodes = index.find([name for name, _ in labels], lambda at: document.at(labels[at][1]))
    targets, sources = np.split(nodes, [len(across)])
    for axis, written in ((targets, across), (sources, down)):
        _, first = np.unique(axis, return_index=True)
        if len(first) < len(axis):
            name, line = written[np.setdiff1d(np.arange(len(axis)), first)[0]]
            raise InputError(
                f"{document.at(line)}: the matrix has {name[:60]!r} twice on one side. Remove one."
            )
    if across and down and len(across) != len(down):
        document.note(f"the matrix is not square: {len(down)} sources, {len(across)} targets.")
    return (sources if down else targets), (targets if across else sources)


def unlabelled_order(index: NodeIndex, document: Document, size: int) -> np.ndarray:
    """The node that each row and column of a matrix without labels stands for."""
    order, rule = index.matrix_order(size)
    document.note(f"the matrix has no labels, so its rows and columns were taken {rule}.")
    return order


def matrix_sessions(
    rates: Rates, sources: np.ndarray, targets: np.ndarray, locate: Locate, document: Document
) -> Traffic:
    """A session for each cell that is neither zero nor blank."""
    cells = np.flatnonzero(np.nan_to_num(rates.values))
    rows, columns = np.divmod(cells, len(targets))
    demands = Demands(sources[rows], targets[columns], rates.values[cells])
    others = rates.values[(sources[:, None] != targets).ravel()]
    blanks, zeros = int(np.isnan(others).sum()), int((others == 0).sum())
    notice = f"made no session for {counted(blanks + zeros, 'pair')} with a zero or blank demand."
    return Traffic(
        demands,
        lambda session: locate(int(cells[session])),
        rates.unit,
        notices=[document.about(notice)] if blanks + zeros else [],
        blanks=blanks,
        zeros=zeros,
    )
