"""A table with a row for each pair of nodes: an edge list, or a list of demands."""

import re
from collections.abc import Collection, Container
from itertools import islice

import numpy as np
import pandas as pd

from torchnum.errors import InputError
from torchnum.io.decoding.text import EmptyInputError
from torchnum.io.tables.columns import read_columns, without_rows
from torchnum.io.tables.finding import unit_headings
from torchnum.io.tables.header import Header
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.lengths import in_one_length, length_unit, split_length
from torchnum.io.tables.names import tidy_name
from torchnum.io.tables.numbers import Rates, choose_mark, in_one_unit, parse_column
from torchnum.io.tables.totals import find_totals
from torchnum.io.tables.units import UNKNOWN, is_number, parse_unit
from torchnum.io.tables.vocabulary import UNIT
from torchnum.io.wording import listed, quoted
from torchnum.networks.build import Locate, counted

_SCALE = re.compile(r"thousand|million|billion|(?<!2)000|10\^|1e[0-9]", re.IGNORECASE)
_MULTIPLES = re.compile(r"(?:in |units of |[x×] ?)*[0-9.]+ ?[KMGT](?:b|E|\b)")
_LETTER = re.compile(r"[a-zA-Zµμ]")
_SAMPLE_CELLS = 100


class Table:
    """The rows under a header, without blank ones and without rows of totals."""

    def __init__(self, header: Header, numeric: Collection[int | None]) -> None:
        self._header, self._document = header, header.sheet.document
        self._numeric = sorted({column for column in numeric if column is not None})
        self._used = {*header.ends, *self._numeric}
        self._frame = read_columns(
            header.sheet, header.first_line, len(header.names), header.ends, self._numeric
        )
        self._dropped = find_totals(self._frame, header.ends, header.nodes)
        if self._dropped:
            self._document.note(f"skipped {counted(len(self._dropped), 'row')} of totals.")
            self._frame = without_rows(self._frame, self._dropped)
        if self._frame.empty:
            raise EmptyInputError(
                f"{header.where}: the table has no rows. Add some under the header."
            )
        self._note_spanning_cells()
        as_text = [self._frame[column] for column in self._numeric]
        as_text = [column.tolist() for column in as_text if column.dtype == object]
        self._mark = choose_mark(as_text, self.locate, header.sheet)

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def names(self) -> list[str]:
        """The headings, with those of the ends blank."""
        return self._header.other_names

    @property
    def decimal_mark(self) -> str:
        return self._mark

    def locate(self, row: int) -> str:
        """Where a row stands. This reads the file again, so it is for messages only."""
        for dropped in self._dropped:
            row += dropped <= row
        rows = self._header.sheet.rows(self._header.first_line, strict=False)
        found = next(islice(rows, row, None), None)
        return self._document.at(found.line) if found else self._document.name

    def ends(self) -> tuple[list[str], np.ndarray]:
        """The node names, and the positions among them of the rows' sources and targets."""
        columns = [self._frame[end].array for end in self._header.ends]
        spellings = [tidy_name(name) for column in columns for name in column.categories.tolist()]
        merged, tidied = pd.factorize(np.array(spellings, object))
        codes = np.empty((2, len(self)), np.int32)
        for side, renumbered in enumerate(np.split(merged, [len(columns[0].categories)])):
            codes[side] = renumbered.astype(np.int32)[columns[side].codes]
        names = tidied.tolist()
        for code, name in enumerate(names):
            if not name or "\n" in name:
                blank = "is blank. Fill it in, or delete the row if it is a total or a note"
                fault = "spans lines. Close its quote" if name else blank
                raise InputError(f"{self.locate_name(codes, code)}: a source or target {fault}.")
        return names, codes

    def locate_name(self, codes: np.ndarray, code: int) -> str:
        """Where one of the names of `ends` first appears."""
        return self.locate(int((codes == code).any(axis=0).argmax()))

    def text(self, column: int) -> np.ndarray:
        """The tidied cells of a column."""
        self._used.add(column)
        cells = self._frame[column].tolist()
        tidy = str.strip if self._document.text.isascii() else tidy_name
        return np.fromiter(map(tidy, cells), object, len(cells))

    def filled(self, column: int) -> np.ndarray:
        """As `text`, for a column in which no cell may be blank."""
        cells = self.text(column)
        if (cells == "").any():
            where, name = self.locate(int((cells == "").argmax())), self._header.names[column]
            raise InputError(f"{where}: the cell under {quoted(name)} is blank. Fill it in.")
        return cells

    def peek(self, column: int) -> np.ndarray:
        """The cells of a column as they are. That does not count as using it."""
        return self._frame[column].to_numpy()

    def sample(self, column: int) -> list[str]:
        """The first cells of a column, without those that hold no value."""
        cells = (str(cell).strip() for cell in self._frame[column].head(_SAMPLE_CELLS))
        return [cell for cell in cells if cell.lower() not in UNKNOWN]

    def begins_with(self, column: int, words: Container[str]) -> bool:
        """Whether the first cell of a column is one of some lower-case `words`."""
        return str(self._frame[column].iloc[0]).strip().lower() in words

    def numbers(self, column: int | None, blanks: Collection[str] = ("",)) -> np.ndarray | None:
        """A column of plain numbers, NaN for the `blanks`."""
        return None if column is None else self._quantities(column, blanks, rates=False)[0]

    def rates(self, column: int, blanks: Collection[str] = ("",)) -> Rates:
        """A column of rates, whose unit may be in the heading, the cells or a column of its own."""
        values, units = self._quantities(column, blanks, rates=True)
        name = self._header.names[column]
        heading = parse_heading(name)
        if _SCALE.search(heading.remark) if heading.unit else _MULTIPLES.match(heading.remark):
            raise InputError(
                f"{self._header.where}: {quoted(name)} scales its unit in a way that is not read. "
                "Name the unit of the numbers as they stand, such as Gbps for thousands of Mbps."
            )
        if heading.remark and not heading.unit:
            self._document.note(f"{quoted(name)} names no unit of rate, so it was not converted.")
        if (beside := self._unit_column(column, of_length=False)) is not None:
            units = np.where(np.isnan(units), self._units(beside), units)
        sheet, declared = self._header.sheet, heading.unit
        if declared is None and np.isnan(units).any():
            declared = sheet.unit_above(
                sheet.header.line if sheet.header else self._header.first_line
            )
        return in_one_unit(values, units, declared, quoted(name), self._document)

    def capacities(self, column: int) -> Rates:
        """A column of rates, NaN where one is unknown."""
        return self.rates(column, UNKNOWN)

    def lengths(self, column: int) -> np.ndarray:
        """A column of lengths or delays, whose unit may be in the cells or a column of its own."""
        beside, units = self._unit_column(column, of_length=True), [""] * len(self)
        if self._frame[column].dtype == float:
            values = self._quantities(column, UNKNOWN, rates=False)[0]
        else:
            cells, locate, mark = self.text(column).tolist(), self._locate_in(column), self._mark
            if _LETTER.search("".join(cells)):
                cells, units = map(list, zip(*map(split_length, cells), strict=True))
            if column not in self._numeric and mark == ".":  # which may be only the default
                mark = choose_mark([cells], locate, self._header.sheet)
            values, _ = parse_column(cells, mark, locate, blanks=UNKNOWN, rates=False)
        if beside is None and not any(units):
            return values
        if beside is not None:
            units = [own or other for own, other in zip(units, self.text(beside), strict=True)]
        words = re.findall(r"[^\W_]+", self._header.names[column])
        usual = words[-1] if words and length_unit(words[-1]) else ""
        return in_one_length(values, [unit or usual for unit in units], self.locate, self._document)

    def unused_numeric(self) -> list[str]:
        """The names of the columns that nothing has asked for and that begin with numbers."""
        found = []
        for column, name in self.unused().items():
            cells = self.sample(column)
            if cells and all(map(is_number, cells)):
                found.append(name)
        return found

    def note_unused(self) -> None:
        """Say which columns play no part."""
        if unused := list(self.unused().values()):
            self._document.note(f"ignored {counted(len(unused), 'column')}: {listed(unused)}.")

    def unused(self) -> dict[int, str]:
        """The names of the columns that nothing has asked for, by position."""
        names = enumerate(self._header.names)
        return {column: name for column, name in names if name and column not in self._used}

    def _quantities(
        self, column: int, blanks: Collection[str], rates: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        self._used.add(column)
        cells = self._frame[column]
        if cells.dtype == float:
            return cells.to_numpy(), np.full(len(cells), np.nan)
        locate = self._locate_in(column)
        return parse_column(cells.tolist(), self._mark, locate, blanks=blanks, rates=rates)

    def _locate_in(self, column: int) -> Locate:
        return lambda row: f"{self.locate(row)}, column {quoted(self._header.names[column])}"

    def _unit_column(self, column: int, *, of_length: bool) -> int | None:
        """The column with the unit of another: by its name, else the next one called `unit`."""
        names, plain = self.names, []
        for other, name in enumerate(names):
            if parse_heading(name).key in UNIT and (column in self._numeric or other == column + 1):
                cells = self.sample(other)
                if all(cell != "M" and length_unit(cell) for cell in cells) == of_length:
                    plain.append(other)
        named = unit_headings(names, names[column])
        return min(named or plain, key=lambda other: (other < column, other), default=None)

    def _units(self, column: int) -> np.ndarray:
        codes, names = pd.factorize(self.text(column))
        for code, name in enumerate(names):
            if name and parse_unit(name) is None:
                raise InputError(
                    f"{self.locate(int((codes == code).argmax()))}: {quoted(name)} is not a unit "
                    "of rate. Write it like Gbps or Mbit/s. If the column is no unit, rename it."
                )
        return np.array([parse_unit(name) or np.nan for name in names])[codes]

    def _note_spanning_cells(self) -> None:
        """Two stray quotes make one cell of all the rows between them."""
        if '"' not in self._document.text:
            return
        for column, cells in self._frame.items():
            if cells.dtype == object and "\n" in "".join(cells.tolist()):
                name = quoted(self._header.names[column])
                self._document.note(f"a quoted cell under {name} runs over several lines.")
