"""Columns of a demand table that are not read, yet would change the answer."""

import re

from torchnum.errors import InputError
from torchnum.io.formats.marks import stated_directions
from torchnum.io.tables.header import Header
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.hops import split_path
from torchnum.io.tables.kinds import is_date
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.table import Table
from torchnum.io.tables.vocabulary import DEMAND
from torchnum.io.wording import quoted

PATH_HEADING = re.compile(r"(?:[a-z]{0,10}path|route)s?[0-9]*")
_NO_BIT_RATE = re.compile(
    r"(?:[kKMGTP]i?B|(?i:[a-z]{0,4}bytes|[kmg]?pps|packets|pkts|erlangs?))(?: ?(?:/|per ) ?\w+)?"
)
_COUNTS = ("count", "qty", "quantity", "multiplicity", "copies")


def other_unit(heading: str) -> str:
    """The unit of volume, packets or calls that the heading of the demands names, if any."""
    remark = parse_heading(heading).remark
    return remark if _NO_BIT_RATE.fullmatch(remark) else ""


def refuse_unread(header: Header, table: Table, index: NodeIndex) -> None:
    """A row is one session on one path, so a column that makes it more cannot be ignored."""
    one_way = stated_directions(header, table)
    if one_way is not None and not one_way.all():
        raise InputError(
            f"{table.locate(int(one_way.argmin()))}: this demand runs both ways, but a row is one "
            "session. Write a row for each direction, and remove the column of directions."
        )
    for column, name in table.unused().items():
        key, cells = parse_heading(name).key, table.sample(column)
        if key in _COUNTS and header.find_rate(DEMAND) is not None and {*cells} - {"1", "1.0"}:
            raise InputError(
                f"{header.where}: {quoted(name)} may multiply the demands, but a row is one "
                "session. Write the whole demand in each row, and remove that column."
            )
        routes = (split_path(cell, index) for cell in cells if PATH_HEADING.fullmatch(key))
        if any(len(hops) > 1 and all(hop in index for hop in hops) for hops in routes):
            raise InputError(
                f"{header.where}: {quoted(name)} holds paths, but only a column called path is "
                "read. Write a row for each path, with one name for a session's rows, or remove it."
            )


def refuse_unnamed_demands(header: Header, table: Table) -> None:
    """Demands under an unknown heading would otherwise be sessions without bounds."""
    candidates = table.unused_numeric()
    if sum(map(is_date, candidates)) > 1:
        raise InputError(
            f"{header.where}: there is a column for each time. Write a row for each time and "
            "pair, as pandas.melt does, under the headings time, source, target and demand."
        )
    if candidates:
        raise InputError(
            f"{header.where}: no column is called demand, but {quoted(candidates[0])} holds "
            "numbers. If they are the demands, call it demand and keep its unit. If not, "
            "rename it to minimum, tier, weight, alpha, name or time, or remove it."
        )
