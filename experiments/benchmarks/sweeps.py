"""A fixed routing in every failure at every snapshot, and every failure re-optimised."""

import argparse
import statistics
import tracemalloc
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch

from experiments.benchmarks.results import format_seconds
from experiments.benchmarks.timings import GAP, fastest, timed
from experiments.benchmarks.workloads import SMALL, TATA, wan
from experiments.report import publish, table
from torchnum import Balance, NUMWarning, Problem, Series, balance, batch, route, solve

GEANT, SNAPSHOTS = "sndlib/geant", 677
SPREAD = 0.3  # of the logarithm of each demand
LOOPED = 24  # failures that the loop of cold solves is timed on


def by_script(problem: Problem, split: torch.Tensor, series: Series, failures: Any) -> np.ndarray:
    """Each failure's worst utilisation, from all snapshots as one batch of `problem.spread`."""
    demand, worst = torch.from_numpy(series.demand), []
    for failure in failures:
        capacity = failure.capacity(series.network)
        rates = problem.spread(split, demand=demand, capacity=capacity)
        worst.append(float(problem.utilisation(rates, capacity=capacity).max()))
    return np.array(worst)


def fixed(key: str, snapshots: int, runs: int) -> list[list[object]]:
    network = wan(key)
    factors = np.random.default_rng(0).lognormal(0, SPREAD, (snapshots, network.num_sessions))
    series = Series(network, tuple(map(str, range(snapshots))), Series.of(network).demand * factors)
    problem = route(network, 3)
    split = balance(problem).path_rates
    rows: list[list[object]] = []
    routings: dict[str, Any] = {
        "given splits": {"routing": (problem, split)},
        "ECMP": {"paths": "ecmp"},
    }
    for name, keywords in routings.items():
        for fail in ("links", "pairs"):
            sweep = partial(batch.failures, series, fail, balance=True, **keywords)
            ours, theirs = fastest(sweep, runs) if fail == "links" else timed(sweep)[1], ""
            tracemalloc.start()
            report, peak = sweep(), tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            if "routing" in keywords and fail == "links":
                script = partial(by_script, problem, split, series, report.failures)
                np.testing.assert_allclose(report.figures["utilisation"], script(), rtol=1e-9)
                theirs = format_seconds(fastest(script, runs))
            cases = f"{len(report) * snapshots:,}"
            rows.append(
                [f"{name}, {fail}", cases, format_seconds(ours), f"{peak / 1e6:.1f}", theirs]
            )
    return rows


def reoptimised(key: str, goal: str) -> list[object]:
    """The time of `batch.failures` includes routing, and the solve with nothing failed."""
    network, balancing = wan(key), goal == "`balance`"
    alpha = float(goal == "α = 1")
    options: dict[str, Any] = {"paths": 4, "alpha": alpha, "balance": balancing, "tol": GAP}
    batch.failures(network, {link: [link] for link in range(3)}, **options)  # loads the kernels
    report, seconds = timed(partial(batch.failures, network, **options))
    if set(report.status) != {"optimal"}:
        raise RuntimeError(f"the failures of {key} ended as {report}")
    times: list[float] = []
    for row in np.linspace(0, len(report) - 1, min(LOOPED, len(report))).astype(int):
        demand = report.problem.demand.clone()
        demand[report.cut_off[row]] = 0
        capacity = report.failures[row].capacity(network)
        failed = report.problem.replace(capacity=capacity, demand=demand)
        run = partial(balance if balancing else solve, failed, tol=GAP)
        if not times:
            run()
        solution, spent = timed(run)
        if isinstance(solution, Balance):
            np.testing.assert_allclose(
                report.figures["utilisation"][row], solution.utilisation, GAP
            )
        times.append(spent)
    ours, loop = 1e3 * seconds / len(report), 1e3 * statistics.mean(times)
    return [f"`{key}`, {goal}", len(report), f"{ours:.3g}", f"{loop:.3g} ({loop / ours:.3g}×)"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; docs/ is left alone")
    quick = parser.parse_args(argv).quick
    torch.set_num_threads(1)

    def show(name: str, header: list[str], rows: list[Any]) -> None:
        print(markdown := table(header, rows), end="\n\n", flush=True)
        if not quick:
            publish(name, markdown)

    with warnings.catch_warnings(action="ignore", category=NUMWarning):
        show(
            "fixed-sweeps",
            ["Routing, failures", "Cases", "`batch.failures`", "Peak memory, MB", "Script"],
            fixed(SMALL, 5, 1) if quick else fixed(GEANT, SNAPSHOTS, 3),
        )
        show(
            "batch-failures",
            ["Workload", "Failures", "`batch.failures`", "Loop of cold solves"],
            [
                reoptimised(SMALL if quick else TATA, goal)
                for goal in ("α = 0", "α = 1", "`balance`")
            ],
        )


if __name__ == "__main__":
    main()
