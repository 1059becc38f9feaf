"""Max-min fairness: water-filling at scale, ISPs beside α = 1, early stops, and data centres."""

import argparse
import time
import warnings
from collections.abc import Iterator
from math import inf
from pathlib import Path

import numpy as np
from torch import Tensor

from experiments.benchmarks.fabrics import Fabric
from experiments.benchmarks.repeated_lps import repeated_lps
from experiments.benchmarks.results import format_seconds, store_row, stored_rows
from experiments.benchmarks.workloads import EUROPE, SMALL, TATA, Workload, wan
from experiments.report import publish, table
from torchnum import Problem, Solution, generators, read_network, route, solve

ONE_PATH = [Workload(EUROPE, 1, inf), Workload(500_000, 1, inf)]
ISPS = {"TataNld": (4, 16), "UsCarrier": (4, 16), "Kdl": (4,)}
FABRICS = [
    Fabric(8),
    Fabric(8, failed=0.05),
    Fabric(8, failed=0.05, weighted=True),
    Fabric(12, failed=0.05),
    Fabric(16),
    Fabric(16, failed=0.05),
    Fabric(16, oversubscription=4, weighted=True),
    Fabric(16, stages=2, oversubscription=2, failed=0.05, weighted=True),
]
STOPS = (0.1, 0.2, 0.4)  # time limits, as shares of the whole solve
PEER_LIMIT = 10.0  # seconds; longer where our own solve is

SIZE = ["Workload", "Sessions", "Links", "Levels"]
HEADERS = {
    "max_min": [*SIZE, "Solve", "Gap"],
    "max_min_isps": [*SIZE, "Solve", "Gap", "α = 1", "Ratio"],
    "max_min_stops": ["Workload", *(f"Stopped at {100 * stop:g} %" for stop in STOPS)],
    "max_min_fabrics": [*SIZE, "Solve", "α = 1", "Ratio", "Repeated LPs", "Largest difference"],
}
Row = list[object]


def fairness(rates: Tensor, exact: Tensor) -> float:
    """The geometric mean of min(rate / exact, exact / rate)."""
    return float((-(rates / exact)[exact > 0].log().abs().mean()).exp())


def solved(name: object, problem: Problem) -> tuple[Solution, Row]:
    solution = solve(problem)
    if solution.status != "optimal":
        raise RuntimeError(f"{name} ended with the status {solution.status}")
    levels = len(solution.prices[solution.prices > 0].log().round(decimals=8).unique())
    counts = problem.num_sessions, problem.num_links, levels
    return solution, [str(name), *(f"{n:,}" for n in counts), format_seconds(solution.seconds)]


def measure_one_path(workload: Workload) -> Row:
    solution, row = solved(workload, workload.problem())
    return [*row, f"{solution.gap:.0e}"]


def beside_proportional(problem: Problem, fair: Solution) -> Row:
    """The time of a solve at α = 1, and how many times longer max-min fairness took."""
    problem = problem.replace(alpha=1)
    seconds = solve(problem).seconds
    if seconds < 1:  # the first may have loaded compiled code
        seconds = min(seconds, solve(problem).seconds)
    return [format_seconds(seconds), f"{fair.seconds / seconds:.1f}×"]


def measure_isp(name: str, problem: Problem) -> tuple[Row, Row]:
    """The whole solve beside one at α = 1, and the fairness of early stops."""
    problem = problem.replace(alpha=inf)
    exact, row = solved(name, problem)
    row += [f"{exact.gap:.0e}", *beside_proportional(problem, exact)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "stopped at")
        early = [solve(problem, time_limit=stop * exact.seconds) for stop in STOPS]
    scores = (
        f"{fairness(e.rates, exact.rates):.3f} after {format_seconds(e.seconds)}" for e in early
    )
    return row, [name, *scores]


def measure_fabric(fabric: Fabric) -> Row:
    problem = fabric.problem()
    solution, row = solved(fabric, problem)
    row += beside_proportional(problem, solution)
    limit, started = max(PEER_LIMIT, solution.seconds), time.perf_counter()
    rates = repeated_lps(problem, limit)
    if rates is None:
        return [*row, f"over {format_seconds(limit)}", ""]
    difference = np.abs(rates - solution.rates.numpy()).max() / rates.max()
    return [*row, format_seconds(time.perf_counter() - started), f"{difference:.0e}"]


def isps(folder: Path | None) -> Iterator[tuple[str, int, Problem]]:
    for name, counts in ISPS.items():
        if name in TATA:
            network = wan(TATA)
        elif folder is not None:
            links = read_network(folder / "wan" / f"{name}.json")
            network = generators.gravity_demands(links, overload=4.0, seed=1)
        else:
            continue
        for paths in counts:
            yield name, paths, route(network, paths)


def full_tables(folder: Path | None) -> list[list[Row]]:
    for workload in (Workload(200, 1, inf), Workload(SMALL, 4, inf)):
        solve(workload.problem(), backend="numba")  # loading has a benchmark of its own
    for name, paths, problem in isps(folder):
        store_row("max_min", f"{name}-k{paths}", measure_isp(f"{name}, {paths} paths", problem))
    stored = stored_rows("max_min", (f"{name}-k{k}" for name in ISPS for k in ISPS[name]))
    return [
        [*map(measure_one_path, ONE_PATH)],
        *map(list, zip(*stored, strict=True)),
        [*map(measure_fabric, FABRICS)],
    ]


def quick_tables() -> list[list[Row]]:
    rows = (
        measure_one_path(Workload(SMALL, 1, inf)),
        *measure_isp(SMALL, Workload(SMALL, 4).problem()),
        measure_fabric(Fabric(4, oversubscription=2, weighted=True)),
    )
    return [[row] for row in rows]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small networks")
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder with wan/UsCarrier.json and wan/Kdl.json; without it, their rows are kept "
        "as they are",
    )
    options = parser.parse_args(argv)
    tables = quick_tables() if options.quick else full_tables(options.data)
    for (name, header), rows in zip(HEADERS.items(), tables, strict=True):
        print(markdown := table(header, rows), end="\n\n")
        if not options.quick:
            publish(name, markdown)


if __name__ == "__main__":
    main()
