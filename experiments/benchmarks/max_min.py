"""Max-min fairness: water-filling at scale, and several paths level by level."""

import argparse
from math import inf

from experiments.benchmarks.results import format_seconds
from experiments.benchmarks.workloads import EUROPE, SMALL, TATA, Workload
from experiments.report import publish, table
from torchnum import solve

HEADER = ["Workload", "Sessions", "Links", "Levels", "Iterations", "Solve", "Gap"]
FULL = [
    Workload(EUROPE, 1, inf),
    Workload(500_000, 1, inf),
    Workload("topozoo/Geant2012", 4, inf),
    Workload("sndlib/germany50", 4, inf),
    Workload(TATA, 4, inf),
]
QUICK = [Workload(SMALL, 1, inf), Workload(SMALL, 4, inf)]


def measure(workload: Workload) -> list[object]:
    problem = workload.problem()
    solution = solve(problem)
    levels = len(solution.prices[solution.prices > 0].unique())
    counts = problem.num_sessions, problem.num_links, levels, solution.iterations
    return [
        str(workload),
        *(f"{count:,}" for count in counts),
        format_seconds(solution.seconds),
        f"{solution.gap:.1e}",
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small network")
    quick = parser.parse_args(argv).quick
    if not quick:  # loading the compiled code has a benchmark of its own
        for workload in (Workload(200, 1, inf), *QUICK):
            solve(workload.problem(), backend="numba")
    markdown = table(HEADER, map(measure, QUICK if quick else FULL))
    print(markdown)
    if not quick:
        publish("max_min", markdown)


if __name__ == "__main__":
    main()
