"""Iterations after a small change, from the old solution and from nothing."""

import argparse
import warnings

import torch

from experiments.benchmarks.timings import iterations_to_gap
from experiments.benchmarks.workloads import SMALL, WORKLOADS, Workload
from experiments.report import publish, table
from torchnum import NUMWarning, Problem, solve

KEYS = (
    *("caida-k1-a1", "caida-k1-a2", "caida-k4-a1", "tata-k4-a1"),
    *("caida-k4-a0", "tata-k4-a0", "europe-k1-a1"),
)
HEADER = ["Workload", "Each demand ±1 %", "All demands +1 %", "The busiest link fails"]


def measure(workload: Workload) -> list[object]:
    problem = workload.problem()
    old = solve(problem)

    def compare(changed: Problem, *, has_target: bool) -> str:
        warm, cold = solve(changed, warm_start=old), solve(changed)
        missed = " (**over half**)" * has_target
        counts = (
            (iterations_to_gap(warm), iterations_to_gap(cold)),
            (warm.iterations, cold.iterations),
        )
        return "; ".join(f"{few} of {many}{missed * (few > many / 2)}" for few, many in counts)

    coins = torch.randint(2, problem.demand.shape, generator=torch.Generator().manual_seed(0))
    failed = problem.capacity.index_fill(0, old.loads.argmax(), 0)
    return [
        workload,
        compare(problem.replace(demand=problem.demand * (0.99 + 0.02 * coins)), has_target=True),
        compare(problem.replace(demand=problem.demand * 1.01), has_target=True),
        compare(problem.replace(capacity=failed), has_target=False),
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small network")
    quick = parser.parse_args(argv).quick
    workloads = [Workload(SMALL, paths=2)] if quick else [WORKLOADS[key] for key in KEYS]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* can get nothing", NUMWarning)
        markdown = table(HEADER, map(measure, workloads))
    print(markdown)
    if not quick:
        publish("warm_start", markdown)


if __name__ == "__main__":
    main()
