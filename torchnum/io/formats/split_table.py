"""A table with a row for each path and its share of a session's traffic."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from torchnum.errors import InputError
from torchnum.io.formats.demand_table import named_circuits
from torchnum.io.formats.marks import out_of_service
from torchnum.io.tables.header import Header
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.hops import split_path
from torchnum.io.tables.kinds import is_percentage
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.numbers import choose_mark, parse_column
from torchnum.io.tables.sheet import Sheet
from torchnum.io.tables.table import Table
from torchnum.io.tables.units import is_number
from torchnum.io.tables.vocabulary import NAME, PATH, TIME
from torchnum.io.wording import listed, quoted
from torchnum.networks.build import Locate

_RATIO = (
    *("splitratio", "ratio", "split", "splitratios", "ratios", "splits", "share", "fraction"),
    *("proportion", "loadshare", "trafficshare", "splitfraction", "percent", "percentage", "pct"),
    *("splitpercent", "splitpct", "sharepercent", "sharepct", "ratiopercent", "ratiopct"),
)
_WEIGHT = ("parts", "weight", "splitweight", "pathweight", "weights")
_SESSION = ("session", "sessionid", "sessionname", "demandid", "flow", "flowid")
_BRANCH = re.compile(r"(.+) \(([0-9.e+-]+)%\)")
_COUNT = re.compile(r"[0-9]*(?:[.,]0+)?")
_FORMULA_GUARD = re.compile(r"^'(?=\s*[=+\-@＝＋－＠])")
_MOST_BRANCHES = 4096  # paths of one row that forks


@dataclass(frozen=True)
class ListedSplits:
    """Paths by the names of their nodes, each with its share."""

    routes: list[list[str]]
    shares: np.ndarray
    locate: Locate
    whole: float | None = 1.0
    """What the shares of a session add up to. None if they are only relative."""
    sessions: list[str] | None = None
    """What the file calls each path's session, if it tells those of one pair apart."""
    metrics: dict[int, list[float]] = field(default_factory=dict)
    """The lengths of a path's links, where they must choose among parallel ones."""
    circuits: list[tuple[str, ...]] | None = None
    """The names of the circuits that each path must take."""
    from_results: bool = False
    """Whether this is a solve's paths.csv, in which a session without traffic has only zeros."""


def has_ratios(sheet: Sheet) -> bool:
    """Whether a table has a column that can only be split ratios."""
    cells = sheet.header.cells if sheet.header else []
    return any(parse_heading(cell).key in _RATIO for cell in cells)


def read_split_table(sheet: Sheet, index: NodeIndex) -> ListedSplits:
    """The columns are source, target, path and a ratio, a percentage or a relative weight."""
    if sheet.header is None:
        raise InputError(
            f"{sheet.document.name} has no header with a source and a target column. Give splits "
            "under the headings source, target, path and ratio, or as YATES writes them."
        )
    header = Header(sheet, "ratio", index)
    path, ratio = _find_path(header), header.find(_RATIO)
    share = header.find(_WEIGHT) if ratio is None else ratio
    if path is None or share is None:
        raise InputError(
            f"{header.where}: no column is called {'path' if path is None else 'ratio'}; found "
            f"{listed(header.names)}. Splits need source, target, path and ratio, as in "
            "A,C,A>B>C,0.5."
        )
    table = Table(header, [])
    if (time := header.find(TIME)) is not None and len(set(table.text(time))) > 1:
        raise InputError(f"{header.where}: there are splits for several times. Keep those of one.")
    shares, whole = _shares(table, header, share)
    names, ends = table.ends()
    cells, down = table.filled(path), out_of_service(table, "row", sheet.document)
    rows, routes, fractions = [], [], []
    for row in range(len(table)) if down is None else np.flatnonzero(~down).tolist():
        source, target = (_node(names[end], index) for end in ends[:, row])
        cell = cells[row] if cells[row].startswith(source) else _unguarded(cells[row])
        try:
            branches = _routes(cell, source, target, index)
        except InputError as error:
            raise InputError(f"{table.locate(row)}: {error}") from None
        for hops, fraction in branches:
            rows.append(row)
            routes.append(hops)
            fractions.append(fraction)
    splits = ListedSplits(
        routes,
        shares[rows] * fractions,
        lambda path: table.locate(rows[path]),
        None if ratio is None else whole,
        from_results={"rate", "hops", "split_ratio", "route"} <= {*header.names},
    )
    if (session := _find_session(header)) is not None:
        splits = replace(splits, sessions=list(map(_unguarded, table.text(session)[rows])))
    if (metrics := header.find(("linkmetrics",))) is not None:
        splits = replace(splits, metrics=_metrics(table.text(metrics)[rows], splits))
    if (circuits := named_circuits(header, table)) is not None:
        splits = replace(splits, circuits=[circuits[row] for row in rows])
    return splits


def _find_path(header: Header) -> int | None:
    """In paths.csv the column `path` numbers the rows, and `route` has the nodes."""
    found = (header.find((word,)) for word in (*PATH, "hops", "nodes", "tunnel"))
    columns = [column for column in found if column is not None]
    spelled = (at for at in columns if not all(map(_COUNT.fullmatch, header.sample(at))))
    return next(spelled, columns[0] if columns else None)


def _find_session(header: Header) -> int | None:
    column = header.find(_SESSION)
    return header.find(NAME[:1]) if column is None else column


def _shares(table: Table, header: Header, column: int) -> tuple[np.ndarray, float]:
    """The numbers of a column, and 100 if they are percentages or else 1."""
    cells = table.filled(column).tolist()
    marked = np.array(list(map(is_percentage, cells)))
    cells = [cell.removesuffix("%").strip() for cell in cells]

    def locate(row: int) -> str:
        return f"{table.locate(row)}, column {quoted(header.names[column])}"

    # No share is in the thousands, so 0.125 and 1,000 have a decimal mark.
    marks = {mark for cell in cells for mark in ".," if mark in cell}
    mark = marks.pop() if len(marks) == 1 else choose_mark([cells], locate, header.sheet)
    values, _ = parse_column(cells, mark, locate, blanks=(), rates=False)
    if parse_heading(header.names[column]).percent or marked.all():
        return values, 100.0
    return np.where(marked, values / 100, values), 1.0


def _unguarded(cell: str) -> str:
    """Our tables put an apostrophe before what a spreadsheet would take for a formula."""
    return _FORMULA_GUARD.sub("", cell)


def _node(cell: str, index: NodeIndex) -> str:
    """An apostrophe may also belong to the name."""
    return cell if cell in index and _unguarded(cell) not in index else _unguarded(cell)


def _routes(cell: str, source: str, target: str, index: NodeIndex) -> list[tuple[list[str], float]]:
    """The paths of a cell, and the fraction of its traffic that each takes."""
    steps = [_BRANCH.fullmatch(step) for step in cell.split("; ")]
    if all(steps) and not _as_written(cell, index):
        onward: dict[str, list[tuple[str, float]]] = defaultdict(list)
        for step in filter(None, steps):
            tail, *heads = _hops(step[1], index)
            onward[tail] += [(head, float(step[2])) for head in heads if is_number(step[2])]
        routes = _branches(onward, source)
    else:
        routes = [(_hops(cell, index), 1.0)]
    for hops, _ in routes:
        if len(hops) < 2 or not (_same(hops[0], source, index) and _same(hops[-1], target, index)):
            raise InputError(
                f"{quoted(cell)} is not a path from {quoted(source)} to {quoted(target)}. List "
                "its nodes in travel order, both ends included, as in A>B>C."
            )
    return routes


def _hops(cell: str, index: NodeIndex) -> list[str]:
    return _as_written(cell, index) or split_path(cell, index)


def _as_written(cell: str, index: NodeIndex) -> list[str] | None:
    """The nodes of a path as we write it, whatever other marks their names hold."""
    hops = cell.split(" > ")
    return hops if len(hops) > 1 and all(hop in index for hop in hops) else None


def _same(one: str, other: str, index: NodeIndex) -> bool:
    """Whether two names are one node. An unknown one is reported later, with its nearest."""
    if one == other or (one not in index and other in index):
        return True
    return len(set(index.find([one, other], lambda _: "at an end").tolist())) == 1


def _branches(
    onward: dict[str, list[tuple[str, float]]], source: str
) -> list[tuple[list[str], float]]:
    """The paths of a route that forks, as ECMP's does: `A > B (50%); A > C (50%); ...`."""
    done, partial = [], [([source], 1.0)]
    while partial:
        hops, fraction = partial.pop()
        steps = [step for step in onward.get(hops[-1], []) if step[1] > 0]
        if not steps or hops[-1] in hops[:-1]:
            done.append((hops, fraction))
            continue
        total = sum(share for _, share in steps)
        partial += [([*hops, head], fraction * share / total) for head, share in steps[::-1]]
        if len(done) + len(partial) > _MOST_BRANCHES:
            raise InputError(
                f"this route forks into more than {_MOST_BRANCHES:,} paths. If it is ECMP's, "
                "route by ECMP in place of reading it."
            )
    return done


def _metrics(cells: np.ndarray, splits: ListedSplits) -> dict[int, list[float]]:
    metrics = {}
    for path in np.flatnonzero(cells != "").tolist():
        words = [word.strip() for word in cells[path].split(">")]
        try:
            metrics[path] = list(map(float, words))
        except ValueError:
            words = []
        if len(words) != len(splits.routes[path]) - 1:
            raise InputError(
                f"{splits.locate(path)}: {quoted(cells[path])} is not one metric for each link of "
                "the path. Write them as in 10 > 5, or leave the cell blank."
            )
    return metrics
