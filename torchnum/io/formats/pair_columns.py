"""A series with a row for each time and a column for each pair, as dashboards export it."""

import re
from typing import NamedTuple

import numpy as np

from torchnum.errors import InputError
from torchnum.io.decoding.text import EmptyInputError
from torchnum.io.formats.contents import Snapshots, Traffic
from torchnum.io.formats.unread import other_unit
from torchnum.io.tables.ends import side_of
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.kinds import is_total
from torchnum.io.tables.moments import is_moment, order_times
from torchnum.io.tables.names import NodeIndex, tidy_name
from torchnum.io.tables.numbers import choose_mark, in_one_unit, parse_column
from torchnum.io.tables.sheet import Row, Sheet
from torchnum.io.tables.times import may_hold_times
from torchnum.io.tables.units import MISSING, is_number
from torchnum.io.wording import listed, quoted
from torchnum.networks.build import counted
from torchnum.networks.parts import Demands

_ARROW = re.compile(r"<?[-=]{0,2}>{1,2}|<[-=]{1,2}|[→⇒➔➜⟶»←↔⇄]")
_MARK = re.compile(rf"{_ARROW.pattern}|(?i:[ _-]to[ _-])|--|__|::|[-–—_:/\\|,;~. ]")
_LABELLED = re.compile(r"""(\w+) ?[=:] ?(?:"([^"]*)"|'([^']*)'|([^,;{}\s]+))""")
_DECORATION = re.compile(
    r"(?i)^(?:(?:sum of )?(?:demand|traffic|rate|flow|load|od|tm)s?[ _:.]+)?(?:from )?"
    r"|\s*[(\[][^()\[\]]*[)\]]$|[ _][kmgt]?b(?:ps|it/s)$|: (?:mean|avg|max|sum|last)$"
)
_PAIR = ("pair", "od", "odpair", "nodepair", "flow", "series", "metric")
_STATISTIC = re.compile(r"(?i)(?:max|min)(?:imum)?|peak|median|p[0-9]{2}|.{2,5} percentile")
_LONGEST_HEADING = 200
_TITLE_ROWS = 10

_Pair = tuple[str, str]


class _Headings(NamedTuple):
    line: int
    """The last line that they take."""
    names: list[str]
    pairs: dict[int, _Pair]


def read_pair_columns(sheet: Sheet, index: NodeIndex) -> Snapshots | None:
    """None if the table is no such series."""
    headings = None if sheet.header else _find_headings(sheet, index)
    if headings is None:
        return None
    headings = _with_units(headings, sheet)
    document, columns = sheet.document, list(headings.pairs)
    ends = [name for pair in headings.pairs.values() for name in pair]
    source, target = index.find(ends, lambda _: document.at(headings.line)).reshape(-1, 2).T
    rows = _body(sheet, headings)
    times, snapshot = _times(rows, headings, sheet)

    def locate(cell: int) -> str:
        row, column = divmod(cell, len(columns))
        return f"{document.at(rows[row].line)}, column {quoted(headings.names[columns[column]])}"

    cells = [row.cells[column] for row in rows for column in columns]
    mark = choose_mark([cells], locate, sheet)
    values, units = parse_column(cells, mark, locate, blanks=MISSING, rates=True)
    stated = [parse_heading(headings.names[column]).unit for column in columns]
    if len(set(stated)) > 1:
        units = np.where(np.isnan(units), np.tile(np.array(stated, float), len(rows)), units)
    usual = stated[0] if len(set(stated)) == 1 else None
    usual = usual or sheet.unit_above(headings.line)
    rates = in_one_unit(values, units, usual, "the pairs", document)
    document.note(f"took {counted(len(columns), 'column')} for the demands of a pair each.")
    other = max(other_unit(headings.names[column]) for column in columns)

    def read(at: np.ndarray) -> Traffic:
        own = (at[:, None] * len(columns) + np.arange(len(columns))).ravel()
        own = own[~np.isnan(rates.values[own])]
        pair = own % len(columns)
        demands = Demands(source[pair], target[pair], rates.values[own])
        blanks = len(columns) - len(np.unique(pair))
        return Traffic(
            demands, lambda row: locate(int(own[row])), rates.unit, other_unit=other, blanks=blanks
        )

    return Snapshots.of_rows(document.name, times, snapshot, read)


def _find_headings(sheet: Sheet, index: NodeIndex) -> _Headings | None:
    rows = sheet.sample()[:_TITLE_ROWS]
    for row, below in zip(rows, [*rows[1:], None], strict=False):
        if below and (stacked := _stacked(row, below, index)):
            return stacked
        names = row.cells[: row.width]
        if any(name in index or re.fullmatch(r"[0-9.,]+", name) for name in names):
            return None  # the data has begun, or these are the labels of a matrix
        where = sheet.document.at(row.line)
        pairs = {at: pair for at, name in enumerate(names) if (pair := _pair(name, index, where))}
        if pairs and 2 * len(pairs) + 1 >= len(names) > 1:
            return _Headings(row.line, names, pairs)
        for name, cell in zip(names, below.cells if below else (), strict=False):
            is_named = parse_heading(name).key in _PAIR
            if is_named and not is_number(cell) and _pair(cell, index, where):
                raise InputError(
                    f"{where}: {quoted(name)} holds both ends of each pair. Split it into the "
                    "columns source and target, with a row for each time and pair."
                )
    return None


def _with_units(headings: _Headings, sheet: Sheet) -> _Headings:
    """Take a row of units, if one stands under the headings, into them."""
    line, cells = next(sheet.rows(headings.line + 1), Row(0, []))
    if not cells or any(character.isdigit() for cell in cells for character in cell):
        return headings
    units = {at: cell.strip("()[]") for at, cell in enumerate(cells) if at in headings.pairs}
    if not units or any(unit.lower() in MISSING or is_number(unit) for unit in units.values()):
        return headings
    names = [
        f"{name} ({units[at]})" if at in units else name for at, name in enumerate(headings.names)
    ]
    return _Headings(line, names, headings.pairs)


def _stacked(upper: Row, lower: Row, index: NodeIndex) -> _Headings | None:
    """A pivot table has a row of sources over a row of targets, and may not repeat a source."""
    sides = side_of(upper.cells[0]), side_of(lower.cells[0])
    corner = [row.cells[0] for row in (upper, lower)]
    if any(cell in index for cell in corner) or not any(upper.cells[1:2]) or lower.width < 2:
        return None
    padded = upper.cells[1:] + [""] * (lower.width - len(upper.cells))
    above: list[str] = []
    for cell in padded:
        above.append(cell or above[-1])
    columns = list(zip(above, lower.cells[1 : lower.width], strict=False))
    pairs = {
        at: pair for at, pair in enumerate(columns, 1) if pair[1] and not any(map(is_total, pair))
    }
    names = [name for pair in pairs.values() for name in pair]
    if set(sides) != {"source", "target"} and not (
        names and all(name in index and not is_number(name) for name in names)
    ):
        return None
    flip = sides[0] == "target"
    ordered = {at: (tidy_name(pair[flip]), tidy_name(pair[not flip])) for at, pair in pairs.items()}
    titles = ["time", *(" ".join(pair) if pair[1] else "total" for pair in columns)]
    return _Headings(lower.line, titles, ordered) if ordered else None


def _pair(heading: str, index: NodeIndex, where: str) -> _Pair | None:
    """The source and the target that a heading names, such as `A->B` or `{src="A", dst="B"}`."""
    heading = heading[:_LONGEST_HEADING]
    labels = {side_of(key): "".join(value) for key, *value in _LABELLED.findall(heading)}
    if "source" in labels and "target" in labels:
        return labels["source"], labels["target"]
    plain = _DECORATION.sub("", heading)
    unbracketed = re.sub(r"""^\w*[(\[](?:'\w+', (?=.*,))?|[)\]]$|['"]""", "", heading)
    for text in dict.fromkeys((heading, plain, unbracketed)):
        cuts = {_cut(text, mark): mark[0] for mark in _MARK.finditer(text)}
        found = [pair for pair in cuts if all(name in index for name in pair)]
        if len(found) > 1:
            raise InputError(
                f"{where}: {quoted(heading)} can be cut into two nodes in several ways. Put -> "
                "between the source and the target."
            )
        if found and re.fullmatch("<.*>|[↔⇄]", cuts[found[0]]):
            raise InputError(
                f"{where}: {quoted(heading)} runs both ways, but a column is one session. Write a "
                "column for each direction."
            )
        if found:
            return found[0]
    arrow = _ARROW.search(plain)  # a pair for sure, so that a misspelt name is reported as such
    return _cut(plain, arrow) if arrow and all(_cut(plain, arrow)) else None


def _cut(text: str, mark: re.Match[str]) -> _Pair:
    left, right = tidy_name(text[: mark.start()]), tidy_name(text[mark.end() :])
    return (right, left) if re.fullmatch("<[-=]*|←", mark[0]) else (left, right)


def _body(sheet: Sheet, headings: _Headings) -> list[Row]:
    """The rows of measurements, each with a cell under every heading."""
    rows, width, document = [], len(headings.names), sheet.document
    for line, cells in sheet.rows(headings.line + 1):
        names_times = not any(cells[1:]) and cells[0].isalpha() and may_hold_times(cells[0], [])
        if cells[:width] == headings.names or names_times or {*cells} == {"", "-"}:
            continue  # the header again, the line on which pandas names the times, or empty units
        if is_total(cells[0], margin=True) or _STATISTIC.fullmatch(cells[0]):
            document.note(f"skipped the row {quoted(cells[0])}.")
        elif len(cells) == 1 and is_moment(cells[0]):  # a time at which nothing was measured
            rows.append(Row(line, cells + [""] * (width - 1)))
        elif any(cells[width:]) or len(cells) < width:
            raise InputError(
                f"{document.at(line)}: {counted(len(cells), 'cell')} under {width:,} headings. "
                "Give the row a cell for each, blank where nothing was measured."
            )
        else:
            rows.append(Row(line, cells))
    if not rows:
        raise EmptyInputError(f"{document.name}: the table has no rows. Add some under the header.")
    return rows


def _times(rows: list[Row], headings: _Headings, sheet: Sheet) -> tuple[list[str], np.ndarray]:
    """From the columns of times, or else the first column, or else the rows' positions."""
    document = sheet.document
    others = {at: name for at, name in enumerate(headings.names) if at not in headings.pairs}
    samples = {at: [row.cells[at] for row in rows[:_TITLE_ROWS] if row.cells[at]] for at in others}
    columns = [at for at, name in others.items() if may_hold_times(name, samples[at])]
    columns = columns or [0] * (0 in others)
    unread = {at: name for at, name in others.items() if name and at not in columns}
    for at, name in unread.items():
        if at and any(map(is_number, samples[at])) and not is_total(name, margin=True):
            raise InputError(
                f"{document.at(headings.line)}: {quoted(name)} names no pair of the network's "
                "nodes, as the other headings do. Write it as source->target, or remove it."
            )
    if unread:
        document.note(f"ignored {counted(len(unread), 'column')}: {listed(unread.values())}.")
    times = [" ".join(row.cells[at] for at in columns).strip() for row in rows]
    if columns and "" in times:
        raise InputError(
            f"{document.at(rows[times.index('')].line)}: the time is blank. Fill it in."
        )
    return order_times(times if columns else [str(at) for at in range(len(rows))], document)
