"""Columns of numbers, under the decimal mark that the table as a whole uses."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd

from torchnum.errors import InputError
from torchnum.io.tables.sheet import Sheet
from torchnum.io.units import decimal_marks, parse_quantity, split_quantity, two_readings
from torchnum.io.wording import quoted
from torchnum.networks.build import Locate

_MARK_NAMES = {".": "point", ",": "comma"}
_NOT_PLAIN = re.compile(r"[^0-9eE+\-. \n]")

# What `1,500` or `1.500` means when nothing else in the table tells, by the table's separator.
# Spreadsheets write semicolons where the decimal mark is a comma, and commas where it is not.
_CUSTOMARY_MARK = {(",", ","): ".", (";", ","): ","}


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in just one way."""
    for cell in cells:
        if ("," in cell or "." in cell) and len(marks := _marks(cell)) == 1:
            return marks
    return None


def choose_mark(columns: Sequence[Sequence[str]], locate: Locate, sheet: Sheet) -> str:
    """The decimal mark of a table, given all of its numeric cells."""
    mark = evident_mark(chain.from_iterable(columns))
    if mark == ",":
        sheet.document.note("read numbers with a decimal comma.")
    if mark is not None:
        return mark
    doubtful = {
        symbol: (row, cell)
        for column in reversed(columns)
        for row, cell in reversed(list(enumerate(column)))
        for symbol in ".,"
        if symbol in cell and _marks(cell)
    }
    if not doubtful or (list(doubtful) == ["."] and sheet.separator != ";"):
        return "."
    row, cell = doubtful.get(",") or doubtful["."]
    mark = _CUSTOMARY_MARK.get((sheet.separator, "".join(doubtful)))
    if mark is None:
        raise InputError(f"{locate(row)}: {two_readings(cell)}")
    meaning = "a decimal mark" if mark == "," else "a thousands separator"
    sheet.document.note(f"read the comma in numbers such as {quoted(cell)} as {meaning}.")
    return mark


def parse_column(
    cells: Sequence[str], mark: str, locate: Locate, *, blanks: Collection[str], rates: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The number and the unit in each cell, NaN where it has none. Only `rates` may have units."""
    plain = _parse_plain(cells, mark)
    if plain is not None:
        return plain, np.full(len(plain), np.nan)
    codes, distinct = pd.factorize(np.asarray(cells, object))
    numbers, units = np.full((2, len(distinct)), np.nan)
    for code, cell in enumerate(distinct):
        if cell.strip().lower() in blanks:
            continue
        quantity = parse_quantity(cell, mark)
        if quantity is None or (quantity[1] and not rates):
            where = locate(int((codes == code).argmax()))
            raise InputError(f"{where}: {_complaint(cell, mark, rates)}")
        numbers[code], units[code] = quantity[0], quantity[1] or np.nan
    return numbers[codes], units[codes]


def _marks(cell: str) -> str:
    return decimal_marks(split_quantity(cell)[0])


def _parse_plain(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """All cells at once, if none has a unit or a thousands separator."""
    text = "\n".join(cells)
    if mark == ",":
        text = text.translate({ord(","): ".", ord("."): ","})
    if not _NOT_PLAIN.search(text):
        with suppress(ValueError):
            numbers = np.array([cell or "nan" for cell in text.split("\n")], float)
            return numbers if len(numbers) == len(cells) else None
    return None


def _complaint(cell: str, mark: str, rates: bool) -> str:
    if _marks(cell) and mark not in _marks(cell):
        return (
            f"{quoted(cell)} does not fit the decimal {_MARK_NAMES[mark]} of the other numbers in "
            "the table. Use one decimal mark throughout."
        )
    forms = "like 2500, 10G, 2.5 Gbps, 100 Mbit/s or 40 MB/s" if rates else "as a plain number"
    return f"{quoted(cell)} is not a number{' or a rate' * rates}. Write it {forms}."
