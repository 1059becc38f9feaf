"""One primal-dual iteration, beside SciPy's two products and the memory's bandwidth."""

import argparse
from functools import partial

import numpy as np
import torch

from experiments.benchmarks.results import format_seconds
from experiments.benchmarks.timings import as_arrays, fastest
from experiments.benchmarks.workloads import SMALL, WORKLOADS, Workload
from experiments.report import publish, table
from torchnum import Problem
from torchnum.collectives import Ranks
from torchnum.memory import format_size
from torchnum.solvers.backends.compiled import NumbaBackend
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.presolve import SHARING, presolve
from torchnum.solvers.methods.primal_dual.method import PrimalDual

ROWS = ("europe-k1-a1", "europe-k4-a1", "random-1e6")
HEADER = [
    *("Workload", "Entries per tree node", "Numba", "torch", "SciPy's products"),
    *("Speed-up on SciPy", "Bytes moved", "Of the bandwidth"),
]


def bandwidth(size: int) -> float:
    """Bytes a second of y += a·x over arrays far larger than the caches, on all threads."""
    x, y = torch.ones(2, size, dtype=torch.float64)
    return 3 * x.nbytes / fastest(partial(y.add_, x, alpha=0.5), 5)


def bytes_moved(instance: Instance) -> int:
    """Each array that an iteration touches, once for a read and once for a write."""
    assert isinstance(instance.backend, NumbaBackend)
    per_path = 4 + 8 * 4  # its leaf; the anchor, the step, and the rate both ways
    per_session = 8 * 2 + (0 if instance.sessions.single else 8 + 4)
    per_link = 8 * (9 + 4 * instance.backend.threads)  # each thread has its own loads
    trees = 8 * len(instance.backend.forest.link)
    sessions = per_session * len(instance.sessions)
    return trees + per_path * instance.num_paths + sessions + per_link * instance.num_links


def time_iteration(instance: Instance, runs: int) -> float:
    method = PrimalDual(instance, None)
    method.advance(10)
    steps = method.scales.path_step, method.scales.link_step
    ages = range(1, 11)
    ten = partial(instance.passes.iterate, method.point, method.anchor, *steps, ages)
    return fastest(ten, max(2, runs // len(ages))) / len(ages)


def time_scipy(problem: Problem) -> float:
    """A·x and Aᵀ·λ, each in the quicker of CSR and CSC."""
    by_path = as_arrays(problem).incidence
    forms = by_path, by_path.tocsr()
    rates, prices = np.ones(problem.num_paths), np.ones(problem.num_links)
    return min(fastest(partial(form.dot, rates), 5) for form in forms) + min(
        fastest(partial(form.T.dot, prices), 5) for form in forms
    )


def measure(workload: Workload, bytes_per_second: float) -> list[object]:
    problem = workload.problem()
    fused = presolve(SHARING, problem, "numba", Ranks())
    assert isinstance(fused.backend, NumbaBackend)
    ours = time_iteration(fused, 20)
    plain = time_iteration(presolve(SHARING, problem, "torch", Ranks()), 3)
    theirs, moved = time_scipy(problem), bytes_moved(fused)
    return [
        workload,
        f"{problem.routes.num_entries / len(fused.backend.forest.link):.1f}",
        *map(format_seconds, (ours, plain, theirs)),
        f"{theirs / ours:.1f}×",
        format_size(moved),
        f"{moved / ours / bytes_per_second:.0%}",
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small network")
    quick = parser.parse_args(argv).quick
    rate = bandwidth(10**5 if quick else 10**8)
    workloads = [Workload(SMALL)] if quick else [WORKLOADS[key] for key in ROWS]
    rows = [measure(workload, rate) for workload in workloads]
    markdown = f"{table(HEADER, rows)}\n\nThe measured bandwidth is {rate / 1e9:.0f} GB/s."
    print(markdown)
    if not quick:
        publish("iteration", markdown)


if __name__ == "__main__":
    main()
