"""Batches beside loops over HiGHS and over `solve`, the layer on a batch, and growth with size."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from experiments.benchmarks.batch_peers import Program, by_highspy, by_linprog
from experiments.benchmarks.batch_workloads import matrices, peak_of_batch
from experiments.benchmarks.isolation import isolated
from experiments.benchmarks.timings import GAP, as_arrays
from experiments.report import publish, table
from torchnum import NUMLayer, balance, batch, solve

LOOPED = 128  # matrices that a loop is timed on
RUNS = 3


def timed(run: Callable[[], Any], runs: int = 1) -> tuple[Any, float]:
    times = []
    for _ in range(runs):
        started = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - started)
    return result, statistics.median(times)


def milliseconds(seconds: float, ours: float | None = None) -> str:
    return f"{1e3 * seconds:.3g}" + ("" if ours is None else f" ({seconds / ours:.3g}×)")


def against_highs(name: str, size: int, balancing: bool) -> list[str]:
    problem, demands = matrices(name, size)
    problem, looped = problem.replace(alpha=0.0), demands[:LOOPED]
    together, alone = (batch.balance, balance) if balancing else (batch.solve, solve)
    together(problem, demand=demands[:16], backend="numba"), alone(problem)  # loads the kernels
    found, seconds = timed(partial(together, problem, demand=demands, tol=GAP), RUNS)
    if set(found.status) != {"optimal"}:
        raise RuntimeError(f"the batch on {name} ended as {found}")
    ours, values = seconds / size, found.utilisation if balancing else found.utility
    _, seconds = timed(lambda: [alone(problem.replace(demand=each), tol=GAP) for each in looped])
    cells = [milliseconds(ours), milliseconds(seconds / len(looped), ours)]
    program = Program.of(as_arrays(problem), balance=balancing)
    for peer in (by_linprog, partial(by_highspy, warm=False), partial(by_highspy, warm=True)):
        optima, seconds = timed(partial(peer, program, looped))
        np.testing.assert_allclose(values[:LOOPED], optima, rtol=1.01 * GAP)
        cells.append(milliseconds(seconds / len(looped), ours))
    return [f"{name}, {'`balance`' if balancing else 'throughput'}", *cells]


def layer(name: str, size: int) -> list[str]:
    """The time of forward plus backward, for each sample."""
    problem, demands = matrices(name, size)
    pull = torch.from_numpy(np.random.default_rng(0).normal(size=problem.num_sessions))

    def differentiate(rows: np.ndarray) -> None:
        demand = torch.tensor(rows, requires_grad=True)
        (NUMLayer(problem)(demand=demand) @ pull).sum().backward()

    differentiate(demands[:8])  # loads the kernels
    return [name, milliseconds(timed(partial(differentiate, demands), RUNS)[1] / size)]


def growth(name: str, size: int) -> list[list[str]]:
    rows = []
    for count in (size, 10 * size):
        seconds, held, rise = isolated(peak_of_batch, name, count, RUNS, threads=1).result()
        sizes = (f"{each / 1e6:,.0f}" for each in (held, rise - held))
        rows.append([f"{count:,}", f"{seconds:.3g}", *sizes])
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; docs/ is left alone")
    quick = parser.parse_args(argv).quick
    torch.set_num_threads(1)

    def show(name: str, header: list[str], rows: list[Any]) -> None:
        print(markdown := table(header, rows), end="\n\n", flush=True)
        if not quick:
            publish(name, markdown)

    names, size = (["polska"], 32) if quick else (["geant", "germany50"], 512)
    show(
        "batch",
        ["Workload", "Batch", "Loop of ours", "`linprog`", "HiGHS", "HiGHS from the last basis"],
        [against_highs(name, size, each) for name in names for each in (False, True)],
    )
    names = ["polska"] if quick else ["abilene", "geant"]
    show("batch-layer", ["Network", "`NUMLayer`"], [layer(name, size // 2) for name in names])
    header = ["Matrices", "Seconds", "Results, MB", "Peak memory beyond them, MB"]
    show("batch-growth", header, growth(names[-1], size))


if __name__ == "__main__":
    main()
