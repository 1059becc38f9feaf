"""The time of each row, in a table that holds several snapshots."""

import re
from calendar import day_name, month_name
from functools import reduce

import numpy as np
import pandas as pd

from torchnum.errors import InputError
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.kinds import is_date
from torchnum.io.tables.moments import is_moment, order_times
from torchnum.io.tables.table import Header, Table
from torchnum.io.tables.vocabulary import CALENDAR, TIME
from torchnum.io.wording import listed, quoted

_TIME_WORD = re.compile(r"time|date|snapshot|interval|period|epoch")
_CALENDAR_NAMES = frozenset(
    name[:size].lower() for name in (*month_name[1:], *day_name) for size in (3, None)
)
_DAYS = ("date", "day")
_ZONE = ("timezone", "tz")


def find_times(
    header: Header, table: Table, pairs: np.ndarray
) -> tuple[list[str], np.ndarray] | None:
    """The times in order, and each row's position among them; None if there are no times.

    A column that only may be a time, such as `date`, is one if some pair recurs under it.
    """
    sure, possible = [], []
    for column, name in table.unused().items():
        heading = parse_heading(name)
        if heading.key in TIME and not heading.remark:
            sure.append(column)
        elif may_hold_times(name, table.sample(column)):
            possible.append(column)
    days = [column for column in possible if parse_heading(header.names[column]).key in _DAYS]
    columns = sure and days + sure
    for column in possible:
        keys = pd.DataFrame({"pair": pairs} | {at: table.peek(at) for at in columns})
        if keys.assign(time=table.peek(column)).duplicated().sum() < keys.duplicated().sum():
            columns.append(column)
    if not columns:
        return None
    columns.sort(key=lambda column: ":" in table.peek(column)[0])  # the day before the hour
    zones = (at for at, name in table.unused().items() if parse_heading(name).key in _ZONE)
    columns += [at for at in zones if at not in columns and len(set(table.peek(at))) > 1]
    cells_by_column = [table.filled(column) for column in columns]
    names = listed(header.names[column] for column in columns)
    header.sheet.document.note(f"took the time of each row from {names}.")
    times = reduce(lambda left, right: left + " " + right, cells_by_column)
    return order_times(times, header.sheet.document)


def refuse_times(table: Table, pairs: np.ndarray, where: str) -> None:
    """Links that are listed again for each time must not add up as parallel ones do."""
    for column, name in table.unused().items():
        if parse_heading(name).key in (*TIME, *CALENDAR, "date"):
            times = pd.Series(table.peek(column)).groupby(pairs).nunique()
            if 2 * (times > 1).sum() > len(times):
                raise InputError(
                    f"{where}: most links are listed under more than one {quoted(name)}, but a "
                    "network has one set of links. Keep the rows of one or, if they are parallel "
                    "circuits, remove that column."
                )


def may_hold_times(name: str, cells: list[str]) -> bool:
    """Whether a column's heading or its first cells suggest times."""
    key = parse_heading(name).key
    if key in TIME or key in CALENDAR or _TIME_WORD.search(key):
        return True
    return bool(cells) and all(map(_is_time, cells))


def _is_time(cell: str) -> bool:
    return is_date(cell) or cell.lower() in _CALENDAR_NAMES or (":" in cell and is_moment(cell))
