"""The result tables. Each is a stream of CSV bytes, so its size is not limited by memory."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchnum.io.report.answer import SATISFIED, Answer, to_numpy
from torchnum.io.report.bottlenecks import NONE, find_bottlenecks
from torchnum.io.report.display import csv_cell
from torchnum.io.report.names import tier_label
from torchnum.io.report.policies import at_minimum, own_limits
from torchnum.io.report.routes import RouteCells
from torchnum.io.report.summary import Summary, summarize, to_json
from torchnum.model.penalties.curves import Curves
from torchnum.model.problem import Problem
from torchnum.networks.network import Network
from torchnum.solvers.solution import Solution
from torchnum.storage import StrPath, atomic_writes, check_destination

_COLUMNS = {
    "sessions.csv": "session,name,source,target,demand,weight,alpha,rate,limited_by,bottleneck",
    "paths.csv": "path,session,source,target,hops,rate,split_ratio,route",
    "links.csv": "link,source,target,capacity,load,utilisation,price",
}
# A table ends with these columns of the problem if the summary has their keys.
_OPTIONAL = {
    "sessions.csv": {"minimums": "minimum", "tiers": "tier"},
    "paths.csv": {"cost": "cost"},
    "links.csv": {"penalty": "penalty"},
}
_BATCH = 1 << 14  # rows formatted at a time

Cells = Sequence[str]


def write_results(
    problem: Problem, solution: Solution, folder: StrPath, *, network: Network | None = None
) -> None:
    """Write `sessions.csv`, `paths.csv`, `links.csv` and `summary.json` in `folder`.

    Earlier results are replaced only once all four files are complete.

    Args:
        problem: The problem that was solved.
        solution: Its solution.
        folder: Made if it is missing.
        network: The network that `problem` was routed on. It gives the names; without it,
            sessions and links are known by number.
    """
    answer = Answer.whole(problem, solution, network)
    for path in result_files(folder):
        check_destination(path)
    summary = summarize(answer)
    write_tables(folder, table_rows(answer, summary), summary)


def result_files(folder: StrPath) -> list[Path]:
    return [Path(folder, name) for name in (*_COLUMNS, "summary.json")]


def table_rows(answer: Answer, summary: Summary | None = None) -> dict[str, Iterator[bytes]]:
    """The rows of each table, made as they are asked for.

    The session and path rows of consecutive shares join into the whole tables. The link rows are
    whole in every share. `summary` is that of all the shares, so that they agree on the columns.
    """
    summary = summary or summarize(answer)

    def optional(table: str, of: Answer) -> list[np.ndarray]:
        return [_column(of, name) for name in _optional(table, summary)]

    return {
        "sessions.csv": _session_rows(answer, optional("sessions.csv", answer)),
        "paths.csv": _path_rows(answer.listed, optional("paths.csv", answer.listed)),
        "links.csv": _link_rows(answer),
    }


def write_tables(
    folder: StrPath, rows: Mapping[str, Iterable[bytes]], summary: dict[str, Any]
) -> None:
    """Write the tables one after the other, in the order of `table_rows`."""
    with atomic_writes(result_files(folder)) as (*tables, summary_file):
        for file, (name, columns) in zip(tables, _COLUMNS.items(), strict=True):
            file.write(f"{','.join([columns, *_optional(name, summary)])}\n".encode())
            file.writelines(rows[name])
        summary_file.write(f"{to_json(summary)}\n".encode())


def _optional(table: str, summary: Summary) -> list[str]:
    return [column for key, column in _OPTIONAL.get(table, {}).items() if key in summary]


def _column(answer: Answer, name: str) -> np.ndarray:
    """One of the problem's. Tiers go by their names, if they have any."""
    values = to_numpy(getattr(answer.problem, name))
    if name != "tier":
        return values
    tiers, index = np.unique(values, return_inverse=True)
    labels = [csv_cell(tier_label(answer.network, int(each))) for each in tiers]
    return np.array(labels, dtype=object)[index]


def _session_rows(answer: Answer, optional: list[np.ndarray]) -> Iterator[bytes]:
    problem, network = answer.problem, answer.network
    tensors = (problem.demand, problem.weight, problem.alpha, answer.solution.rates)
    demand, weight, alpha, rate = map(to_numpy, tensors)
    nodes, bottlenecks = _node_cells(answer), find_bottlenecks(answer)
    link_cells = np.full(problem.num_links + 1, "", dtype=object)  # the last one is for NONE
    for link in np.flatnonzero(np.bincount(bottlenecks + 1)[1:]).tolist():
        link_cells[link] = csv_cell(answer.link_name(link))
    names = network.demands.name if network and network.demands else None
    reasons = {
        "demand": rate >= SATISFIED * demand,
        "minimum": at_minimum(answer),
        "zero weight": weight == 0,
        "no path": bottlenecks == NONE,
        **own_limits(answer, bottlenecks),
    }

    for rows in _batches(problem.num_sessions):
        sessions = np.arange(rows.start, rows.stop) + answer.first_session
        limit = np.select([each[rows] for each in reasons.values()], list(reasons), "link")
        bottleneck = np.where((limit == "link") | (limit == "minimum"), bottlenecks[rows], NONE)
        yield _lines(
            _numbers(sessions),
            [""] * len(sessions) if names is None else [_name(name) for name in names[sessions]],
            *_end_cells(network, nodes, sessions),
            _numbers(demand[rows]),
            _numbers(weight[rows]),
            _numbers(alpha[rows]) if problem.utility is None else [""] * len(sessions),
            _numbers(rate[rows]),
            limit.tolist(),
            link_cells[bottleneck].tolist(),
            *(_cells(column[rows]) for column in optional),
        )


def _path_rows(answer: Answer, optional: list[np.ndarray]) -> Iterator[bytes]:
    problem, solution = answer.problem, answer.solution
    session, rate, total = map(to_numpy, (problem.session, solution.path_rates, solution.rates))
    ptr = to_numpy(problem.routes.ptr)
    nodes, routes = _node_cells(answer), RouteCells(answer)

    for rows in _batches(problem.num_paths):
        bounds, whole = ptr[rows.start : rows.stop + 1], total[session[rows]]
        sessions = session[rows] + answer.first_session
        split = np.divide(rate[rows], whole, out=np.zeros_like(whole), where=whole > 0)
        yield _lines(
            _numbers(np.arange(rows.start, rows.stop) + answer.first_path),
            _numbers(sessions),
            *_end_cells(answer.network, nodes, sessions),
            _numbers(np.diff(bounds)),
            _numbers(rate[rows]),
            _numbers(split),
            routes.cells(rows),
            *(_numbers(column[rows]) for column in optional),
        )
    routes.warn_of_broken()


def _link_rows(answer: Answer) -> Iterator[bytes]:
    load, price = to_numpy(answer.solution.loads), to_numpy(answer.solution.prices)
    nodes, network = _node_cells(answer), answer.network
    columns = [answer.capacity, load, answer.utilisation, price]
    if answer.problem.penalty is not None:
        columns.append(to_numpy(Curves(answer.problem).value(answer.solution.loads.double())))

    for rows in _batches(len(load)):
        source = target = [""] * (rows.stop - rows.start)
        if network is not None:
            source = nodes[network.links.source[rows]].tolist()
            target = nodes[network.links.target[rows]].tolist()
        yield _lines(
            _numbers(np.arange(rows.start, rows.stop)),
            source,
            target,
            *(_numbers(column[rows]) for column in columns),
        )


def _node_cells(answer: Answer) -> np.ndarray:
    return np.array([csv_cell(name) for name in answer.node_names], dtype=object)


def _end_cells(network: Network | None, nodes: np.ndarray, sessions: np.ndarray) -> list[Cells]:
    """The source and target columns."""
    if network is None:
        return [[""] * len(sessions)] * 2
    first = int(sessions.min())
    ends = network.endpoints(first, int(sessions.max()) + 1)
    return [nodes[end[sessions - first]].tolist() for end in ends]


def _name(name: object) -> str:
    return csv_cell(name) if isinstance(name, str) else ""


def _cells(values: np.ndarray) -> Cells:
    return values.tolist() if values.dtype == object else _numbers(values)


def _numbers(values: np.ndarray) -> Cells:
    """Exact decimals. Formatting is the main cost of a table, and many columns are constant."""
    if values.size and (values == values[0]).all():
        return [repr(values[0].item())] * values.size
    return list(map(repr, values.tolist()))


def _batches(count: int) -> Iterator[slice]:
    return (slice(start, min(start + _BATCH, count)) for start in range(0, count, _BATCH))


def _lines(*columns: Cells) -> bytes:
    return ("\n".join(map(",".join, zip(*columns, strict=True))) + "\n").encode()
