"""Route and solve the largest networks: all pairs of Europe's backbone, and of the world's."""

import argparse

import torch

from experiments.benchmarks.isolation import isolated
from experiments.benchmarks.results import format_seconds, store_row, stored_rows, verdict
from experiments.benchmarks.timings import GAP, time_route_and_solve
from experiments.benchmarks.workloads import SMALL, WORKLOADS, Workload
from experiments.report import publish, table
from torchnum.memory import format_size

MOST_MEMORY = {"europe-k4-a0": 4e9, "europe-k4-a1": 4e9, "world-k1-a1": 12e9}
HEADER = [
    *("Workload", "Sessions", "Paths", "Route", "Solve"),
    *("Iterations", "Gap", "Peak memory", "Target", ""),
]


def measure(workload: Workload, most_memory: float, *, warm_up: bool) -> list[object]:
    outcome = isolated(time_route_and_solve, workload, warm_up, threads=torch.get_num_threads())
    routed = outcome.result()
    return [
        str(workload),
        f"{routed.sessions:,}",
        f"{routed.paths:,}",
        format_seconds(routed.route_seconds),
        format_seconds(routed.solve_seconds),
        routed.iterations,
        f"{routed.gap:.1e}",
        format_size(outcome.peak),
        format_size(most_memory),
        verdict(outcome.peak <= most_memory and routed.gap <= GAP),
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small network")
    parser.add_argument("--rows", nargs="+", choices=MOST_MEMORY, help="measure only these again")
    options = parser.parse_args(argv)
    if options.quick:
        print(table(HEADER, [measure(Workload(SMALL, paths=4), 4e9, warm_up=False)]))
        return
    for key in options.rows or MOST_MEMORY:
        store_row("large", key, measure(WORKLOADS[key], MOST_MEMORY[key], warm_up=True))
        publish("large", table(HEADER, stored_rows("large", MOST_MEMORY)))
    print(table(HEADER, stored_rows("large", MOST_MEMORY)))


if __name__ == "__main__":
    main()
