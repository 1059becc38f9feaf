"""Excel workbooks. Each sheet becomes the text of a table, so the rules for tables apply."""

import csv
import io
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import compress, count, repeat
from pathlib import Path
from typing import Any

from torchnum.errors import InputError
from torchnum.io.decoding.archive import Archive, Layout, inspect_archive
from torchnum.io.decoding.files import is_workbook, read_bytes
from torchnum.io.decoding.text import Document, EmptyInputError, decode
from torchnum.io.formats.cell_formats import shown
from torchnum.io.tables.ends import is_header
from torchnum.io.tables.kinds import is_total
from torchnum.io.tables.sections import split_tables
from torchnum.io.tables.units import is_number
from torchnum.io.wording import listed
from torchnum.networks.build import counted

_FREE_CELLS = 2 << 20  # Excel may save all of its million rows for the sake of their formats
_MOST_READINGS = 16  # of the whole file: many sheets could name one and the same part


class _Worksheet(Document):
    def at(self, line: int) -> str:
        return f"{self.name}, row {line + self.lines_above}"


class _MeteredBytes(io.BytesIO):
    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._allowance = _MOST_READINGS * (len(data) + (1 << 16))

    def read(self, size: int | None = -1) -> bytes:
        chunk = super().read(size)
        self._allowance -= len(chunk)
        if self._allowance < 0:
            raise ValueError("its sheets share their contents")
        return chunk


def read_tables(path: Path, names: Iterable[str]) -> tuple[list[Document], Document]:
    """The tables of a workbook or a text, and the whole file. `names` help to decode a text."""
    data, whole = read_bytes(path), Document(str(path), "")
    if is_workbook(data):
        return read_sheets(data, whole), whole
    whole = decode(data, str(path), names)
    return split_tables(whole), whole


def read_sheets(data: bytes, whole: Document) -> list[Document]:
    """The tables on the visible sheets."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about features that only drawing needs
            sheets = list(_sheets(data, whole, inspect_archive(data, whole.name)))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part provokes
        raise InputError(
            f"{whole.name} is a damaged or unusual workbook. Save the sheet as CSV, or save the "
            f"workbook again as .xlsx. (The reader says {listed([error])}.)"
        ) from None
    if not sheets:
        raise EmptyInputError(
            f"{whole.name} has no visible sheet with anything on it. Save it again."
        )
    return sheets


def _sheets(data: bytes, whole: Document, archive: Archive) -> Iterator[Document]:
    from openpyxl import load_workbook

    def load(*, data_only: bool) -> Any:
        stream = _MeteredBytes(data)
        return load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)

    room = 8 * archive.size + _FREE_CELLS  # one far cell, or one long shared text, takes few bytes
    with closing(load(data_only=True)) as values, closing(load(data_only=False)) as formulas:
        for sheet, as_typed in zip(values.worksheets, formulas.worksheets, strict=True):
            table = _Worksheet(f"{whole.name}, sheet {sheet.title!r}", "", whole.notices)
            table.in_series = whole.in_series
            if sheet.sheet_state != "visible":
                table.note("is hidden, and was skipped.")
                continue
            rows: list[list[str]] = []
            typed_rows = _rows(as_typed) if archive.has_formulas else repeat(())
            for cells, typed in zip(_rows(sheet), typed_rows, strict=False):
                rows.append([shown(cell.value, cell.number_format or "") for cell in cells])
                _check_formulas(cells, typed, rows[-1], table.at(len(rows)))
                room -= 1 + len(cells) + sum(map(len, rows[-1]))
                _check_room(room, table)
            # In read-only mode openpyxl knows no layout, nor has it a public name for a part.
            layout = archive.layouts[sheet._worksheet_path]
            _note_hidden(rows, layout, table)
            room = _fill_merged(rows, layout.merged, room, table)
            width = max(map(len, rows), default=0)
            if width * len(rows) <= room:  # a matrix needs its blank cells
                room -= width * len(rows)
                rows = [row + [""] * (width - len(row)) for row in rows]
            table.title, (table.text, table.separator) = sheet.title, _as_text(rows)
            if table.text.strip(",\n"):
                for part in split_tables(table):
                    yield replace(part, title=part.title or table.title)


def _check_room(room: int, table: Document) -> None:
    if room < 0:
        raise InputError(
            f"{table.name} has far more cells than its size accounts for. Delete the empty rows "
            "and columns."
        )


def _fill_merged(rows: list[list[str]], ranges: list[str], room: int, table: Document) -> int:
    """Repeat a merged cell in each of its rows, and a number also under each of its headings.

    Returns the room left.
    """
    from openpyxl.utils import range_boundaries

    first_filled: dict[int, int] = {}
    for number, row in enumerate(rows if ranges else (), 1):
        if sum(map(bool, row)) > 1:  # a title heads no column
            for column in compress(count(1), row):
                first_filled.setdefault(column, number)
    filled = 0
    for left, top, right, bottom in map(range_boundaries, ranges):
        first = rows[top - 1] if 0 < top <= len(rows) else []
        text = "".join(first[left - 1 : left])
        across = range(left + 1, right + 1) if is_number(text) else ()
        columns = [left, *(at for at in across if first_filled.get(at, top) < top)]
        room -= len(first) + len(across)
        if text and (bottom > top or len(columns) > 1) and not is_header(first):
            for row in rows[top - 1 : bottom]:
                room -= columns[-1] + len(row) + len(columns) * len(text)
                _check_room(room, table)
                if any(row):
                    row += [""] * (columns[-1] - len(row))
                    for column in columns:
                        row[column - 1] = text
            filled += 1
        _check_room(room, table)
    if filled:
        table.note(f"repeated {counted(filled, 'merged cell')} in each cell that it covers.")
    return room


def _note_hidden(rows: list[list[str]], layout: Layout, table: Document) -> None:
    """A filter or a folded group hides rows that still count, as they do in the sheet's sums."""
    filled = sorted({column for row in rows for column in compress(count(1), row)})
    hidden = {
        "hidden row": sum(any(rows[at - 1]) for at in layout.hidden_rows if 0 < at <= len(rows)),
        "hidden column": sum(
            bisect_right(filled, last) - bisect_left(filled, first)
            for first, last in layout.hidden_columns
        ),
    }
    if found := [counted(number, kind) for kind, number in hidden.items() if number]:
        table.note(f"read {' and '.join(found)} too. Delete what should not count.")


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers understate them
    return sheet.iter_rows()


def _check_formulas(cells: Any, typed: Any, texts: list[str], where: str) -> None:
    """A workbook that a script wrote holds its formulas without their results."""
    for cell, formula in zip(cells, typed, strict=False):
        is_missing = formula.data_type == "f" and cell.value is None and cell.data_type == "n"
        if is_missing and not any(map(is_total, texts)):
            raise InputError(
                f"{where}: the formula in {formula.coordinate} has no saved result. Open the "
                "workbook in a spreadsheet program and save it again."
            )


def _as_text(rows: list[list[str]]) -> tuple[str, str]:
    """The text of a sheet and its separator, which is unknown for text pasted into one column."""
    if not any(any(row[1:]) for row in rows):
        return "\n".join("".join(row) for row in rows) + "\n", ""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row if any(row) else () for row in rows)
    return text.getvalue(), ","
