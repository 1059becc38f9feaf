"""The body of a table as columns: through pandas when it is regular, else row by row."""

import io
import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pandas as pd

from torchnum.errors import InputError
from torchnum.io.tables.numbers import evident_mark
from torchnum.io.tables.sheet import SPACES, Row, Sheet
from torchnum.io.wording import quoted

# A header of thousands of cells over millions of short rows would take their product in memory.
_CELLS_PER_CHARACTER = 8


def read_columns(
    sheet: Sheet, first_line: int, width: int, ends: Collection[int], numeric: Collection[int]
) -> pd.DataFrame:
    """One row for each of `sheet.rows(first_line)`, with `width` columns of text.

    The `ends` are categories. The `numeric` columns are floats already where that is sure to
    give the same as reading their text.
    """
    body = sheet.text[sheet.offset(first_line) :]
    lines = body.count("\n") + 1
    sample = sheet.sample(first_line)
    for row in sample:
        _check_width(row, width, sheet)
    padded = max([width, *(len(row.cells) for row in sample)])
    if padded * lines > _CELLS_PER_CHARACTER * len(body) + 1_000_000:
        raise InputError(
            f"{sheet.document.name}: {padded:,} columns by {lines:,} lines, nearly all empty. "
            "Delete the empty rows and columns."
        )
    as_text = dict.fromkeys(range(padded), "object") | dict.fromkeys(ends, "category")
    attempts = [(as_text, ".")]
    if mark := _plain_mark(sample, numeric, body, sheet.separator):
        attempts.insert(0, (as_text | dict.fromkeys(numeric, "float64"), mark))
    for types, mark in attempts if sample else ():
        with suppress(ValueError):  # pandas does not say where; reading row by row will
            frame = _without_blank_rows(_parse(body, sheet.separator, types, mark), min(ends))
            if all(_is_blank(frame[extra]).all() for extra in range(width, padded)):
                if mark == ",":
                    sheet.document.note("read numbers with a decimal comma.")
                return frame
    return _row_by_row(sheet, first_line, width).astype(dict.fromkeys(ends, "category"))


def _plain_mark(sample: list[Row], numeric: Collection[int], body: str, separator: str) -> str:
    """The decimal mark with which pandas can convert the numbers, or "" if it must not."""
    cells = [cell for row in sample for at, cell in enumerate(row.cells) if at in numeric]
    mark = evident_mark(cells) or "."
    if not any(cells) or not re.fullmatch(rf"[0-9eE+\-{mark}]*", "".join(cells)):
        return ""
    if mark == "," and separator == ",":
        return ""
    # Where a point may separate thousands, pandas would still take it for a decimal mark.
    point_in_doubt = mark == "," or (separator == ";" and evident_mark(cells) is None)
    return "" if point_in_doubt and "." in body else mark


def _parse(body: str, separator: str, types: dict[int, str], mark: str) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO(body.encode()),
        sep=r"\s+" if separator == SPACES else separator,
        header=None,
        names=list(types),
        dtype=types,
        decimal=mark,
        keep_default_na=False,
        na_values={column: [""] for column, kind in types.items() if kind == "float64"},
        skipinitialspace=separator != SPACES,
        float_precision="round_trip",
        low_memory=False,  # in chunks, the first row of each escapes the check for extra cells
    )


def _is_blank(column: pd.Series) -> np.ndarray:
    if column.dtype == float:
        return column.isna().to_numpy()
    return column.map(str.strip).to_numpy(object) == ""


def _without_blank_rows(frame: pd.DataFrame, end: int) -> pd.DataFrame:
    if not isinstance(frame.index, pd.RangeIndex):
        raise ValueError("the first row has more cells than the header")
    blank_names = [name for name in frame[end].cat.categories if not name.strip()]
    if not blank_names:
        return frame
    suspects = frame[frame[end].isin(blank_names)]
    blank = np.all([_is_blank(suspects[column]) for column in frame], axis=0)
    return frame.drop(suspects.index[blank]).reset_index(drop=True)


def _row_by_row(sheet: Sheet, first_line: int, width: int) -> pd.DataFrame:
    cells: list[str] = []
    for row in sheet.rows(first_line):
        _check_width(row, width, sheet)
        cells += row.cells[:width] + [""] * (width - len(row.cells))
    return pd.DataFrame(np.array(cells, object).reshape(-1, width), dtype=object)


def _check_width(row: Row, width: int, sheet: Sheet) -> None:
    if row.width > width:
        separator = "a space" if sheet.separator == SPACES else repr(sheet.separator)
        raise InputError(
            f"{sheet.document.at(row.line)}: {row.width} cells where the table has {width} "
            f"columns (the last is {quoted(row.cells[row.width - 1])}). Put quotes around any "
            f"name or number that contains {separator}, or give every column a heading."
        )
