"""The time of a tick in which 1 % of the sessions are replaced, and the memory after many ticks."""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from experiments.benchmarks.results import format_seconds, store_row, stored_rows
from experiments.benchmarks.warm_peer import WarmDual
from experiments.control.traffic import Backbone, FatTree, Traffic
from experiments.report import publish, table
from torchnum import Allocator, NUMWarning, Problem, certify, solve

GAP, REPLACED = 1e-3, 0.01
TO_GAP = {"tol": GAP / 1000, "callback": lambda check: check.gap <= GAP}
TO_OPTIMAL = {"tol": GAP}
NETWORKS: dict[str, Callable[[int], Traffic]] = {
    "fat-tree": partial(FatTree, 16),
    "backbone": partial(Backbone, 316),
}
WORKLOADS = {
    f"{network}-k{paths}-{size}": (network, paths, sessions)
    for size, sessions in (("1e5", 10**5), ("1e6", 10**6))
    for paths in (1, 4)
    for network in NETWORKS
}
MAIN = [key for key in WORKLOADS if key.endswith("1e5")]
HEADER = [
    *("Workload", "Cold", "Tick, median", "Speed-up", "99th percentile (ticks)"),
    *("SciPy tick, median", "99th percentile", 'To "optimal", cold', "Tick", "With no iteration"),
]
MEMORY_HEADER = ["Sessions", "Ticks", "Sessions that have passed", "Peak memory of the process"]
_FEWEST, _MOST, _SETTLING = 3, 1000, 6  # timed runs; and ticks before those


class Churn:
    """An allocator with `sessions` live ones, of which each tick replaces some at random."""

    def __init__(self, traffic: Traffic, sessions: int) -> None:
        self.traffic, self.rng = traffic, np.random.default_rng(1)
        self.first, self.replaced = traffic.draw(sessions), max(int(REPLACED * sessions), 1)
        self.allocator = Allocator(Problem(capacity=traffic.capacity, **self.first))
        self.ids = np.arange(sessions)

    def draw(self) -> tuple[np.ndarray, dict[str, Any]]:
        places = self.rng.choice(len(self.ids), self.replaced, replace=False)
        return places, self.traffic.draw(self.replaced)

    def tick(self, options: dict[str, Any]) -> float:
        places, arrivals = self.draw()
        started = time.perf_counter()
        self.allocator.remove(self.ids[places])
        self.ids[places] = self.allocator.add(**arrivals).numpy()
        self.solution = self.allocator.solve(**options)
        return time.perf_counter() - started

    def cold(self, options: dict[str, Any]) -> float:
        started = time.perf_counter()
        solve(Problem(capacity=self.traffic.capacity, **self.first), **options)
        return time.perf_counter() - started

    def script_tick(self, script: WarmDual) -> float:
        places, arrivals = self.draw()
        started = time.perf_counter()
        script.change(places, arrivals["incidence"], arrivals["weight"])
        changed = time.perf_counter()
        iterations = script.iterations_to(GAP)
        resumed = time.perf_counter()
        script.solve(iterations)
        return time.perf_counter() - resumed + changed - started


def repeated(run: Callable[[], float], seconds: float, settling: int = 0) -> list[float]:
    for _ in range(settling):
        run()
    times, deadline = list[float](), time.perf_counter() + seconds
    while len(times) < _FEWEST or (time.perf_counter() < deadline and len(times) < _MOST):
        times.append(run())
    return times


def measure(network: str, traffic: Traffic, sessions: int, seconds: float) -> list[str]:
    churn = Churn(traffic, sessions)
    churn.allocator.solve(**TO_GAP)
    ticks = repeated(partial(churn.tick, TO_GAP), seconds, _SETTLING)
    last = churn.solution
    assert certify(churn.allocator.problem, last.path_rates, last.prices) <= GAP * (1 + 1e-6)
    runs = [
        (partial(churn.cold, TO_GAP), 0),
        (partial(churn.cold, TO_OPTIMAL), 0),
        (partial(churn.tick, TO_OPTIMAL), _SETTLING),
        (partial(churn.tick, {"time_limit": 0}), 0),
    ]
    cold, *others = (float(np.median(repeated(run, seconds / 8, first))) for run, first in runs)
    script = ["–", "–"]
    if traffic.paths == 1:
        peer = WarmDual(traffic.capacity, churn.first["incidence"], churn.first["weight"])
        times = repeated(partial(churn.script_tick, peer), seconds, _SETTLING)
        script = [*map(format_seconds, np.percentile(times, [50, 99]))]
    median, slow = np.percentile(ticks, [50, 99])
    return [
        f"{network}, {sessions:,} sessions, {traffic.paths} path{'s' * (traffic.paths > 1)}",
        *map(format_seconds, (cold, median)),
        f"{cold / median:.1f}×",
        f"{format_seconds(slow)} ({len(ticks)})",
        *script,
        *map(format_seconds, others),
    ]


def measure_memory(sessions: int, ticks: int) -> list[list[str]]:
    churn, rows = Churn(FatTree(8, 1), sessions), []
    for tick in range(1, ticks + 1):
        churn.tick(TO_GAP)
        if tick in (ticks // 100, ticks // 10, ticks):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
            counts = sessions, tick, tick * churn.replaced
            rows.append([*(f"{each:,}" for each in counts), f"{megabytes:.1f} MiB"])
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; leaves docs/ alone")
    rows = ["memory", *WORKLOADS]
    parser.add_argument("--only", nargs="+", choices=rows, default=MAIN, help="these rows")
    parser.add_argument("--all", dest="only", action="store_const", const=rows, help="every row")
    parser.add_argument("--seconds", type=float, default=6, help="of ticks, for each row")
    parser.add_argument("--memory-sessions", type=int, default=10_000)
    options = parser.parse_args(argv)
    warnings.filterwarnings("ignore", "stopped on an interrupt", NUMWarning)
    print(f"{torch.get_num_threads()} threads")
    if options.quick:
        print(table(MEMORY_HEADER, measure_memory(100, 10)))
        print(table(HEADER, [measure("fat-tree", FatTree(4, 1), 300, 0)]))
        return
    if "memory" in options.only:  # first, since a process has only one peak
        markdown = table(MEMORY_HEADER, measure_memory(options.memory_sessions, 10_000))
        print(markdown, flush=True)
        publish("control_memory", markdown, "control.md")
    for key in (each for each in options.only if each != "memory"):
        network, paths, sessions = WORKLOADS[key]
        row = measure(network, NETWORKS[network](paths), sessions, options.seconds)
        print(table(HEADER, [row]), flush=True)
        store_row("control", key, row)
        publish("control", table(HEADER, stored_rows("control", WORKLOADS)), "control.md")


if __name__ == "__main__":
    main()
