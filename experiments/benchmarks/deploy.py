"""`deploy.robust` beside HiGHS, and `deploy.quantize` beside `balance`.

GÉANT's measured series is read from `figret` in the folder that TORCHNUM_TEST_DATA or --data names.
"""

import argparse
import os
from functools import partial
from pathlib import Path

import numpy as np
import torch

from experiments.benchmarks.batch_workloads import SPREAD
from experiments.benchmarks.deploy_timings import GAP, time_robust
from experiments.benchmarks.isolation import TIMED_OUT, isolated
from experiments.benchmarks.results import format_seconds
from experiments.benchmarks.series_peers import PEERS, by_peer
from experiments.benchmarks.timings import as_arrays
from experiments.benchmarks.utilisation_peers import median_time
from experiments.benchmarks.workloads import SMALL, TATA, wan
from experiments.report import publish, table
from torchnum import Problem, balance, deploy, read_series, route
from torchnum.networks.generators import geometric, gravity_demands

PATIENCE = 12.0  # times our own: where a peer is stopped
MOST_ENTRIES = 1e8  # of a whole LP, which then takes over a gigabyte to write down
RESTRICTIONS = {"16 parts": {"parts": 16}, "8 parts, 2 paths": {"parts": 8, "max_paths": 2}}


def simulated(key: str, count: int) -> tuple[Problem, np.ndarray]:
    problem = route(wan(key), 4)
    factors = np.random.default_rng(0).lognormal(0, SPREAD, (count, problem.num_sessions))
    return problem, factors * problem.demand.numpy()


def geant(folder: Path) -> tuple[Problem, np.ndarray]:
    series = read_series(folder / "GEANT.json", folder / "7.hist", path_file=folder / "tunnels.txt")
    return route(series.network), series.demand


def robust_rows(
    name: str, problem: Problem, demand: np.ndarray, patience: float
) -> list[list[str]]:
    arrays, threads, rows = as_arrays(problem), torch.get_num_threads(), []
    entries = len(demand) * arrays.incidence.nnz
    timings = isolated(time_robust, arrays, demand, threads=threads).result()
    for risk, (ours, value, memory) in timings.items():
        cells, limit = [], max(patience * ours, 1.0)
        for peer in PEERS:
            if peer.startswith("whole") and entries > MOST_ENTRIES:
                cells.append(f"not run: {entries / 1e6:,.0f} million entries")
                continue
            found, _, failure = isolated(
                by_peer, peer, arrays, demand, risk, GAP, limit, threads=threads
            )
            if failure:
                cells.append(f"> {limit / ours:.0f}×" if failure == TIMED_OUT else failure)
            elif abs(found[1] / value - 1) > 3 * GAP:
                raise RuntimeError(f"{peer} gives {found[1]} on {name}, but torchnum {value}")
            else:
                cells.append(f"{format_seconds(found[0])} ({found[0] / ours:.2g}×)")
        size = f"{len(demand):,} × {problem.num_sessions:,}"
        megabytes = f"{memory / 1e6:.0f} MB for {demand.nbytes / 1e6:.0f} MB"
        rows.append([name, size, risk, format_seconds(ours), megabytes, *cells])
    return rows


def quantize_row(nodes: int) -> list[str]:
    network = gravity_demands(geometric(nodes), seed=0)
    problem = route(network, 4)
    answer, seconds = median_time(partial(balance, problem))
    split, cells = answer.path_rates / problem.demand[problem.session], []
    for options in RESTRICTIONS.values():
        found, ours = median_time(partial(deploy.quantize, problem, split, **options))
        cells.append(f"{format_seconds(ours)} ({ours / seconds:.1f}×), gap {found.gap:.2%}")
    return [f"{problem.num_sessions:,}", format_seconds(seconds), *cells]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small networks")
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHNUM_TEST_DATA", "."))
    parser.add_argument("--patience", type=float, default=PATIENCE, help="times our own time")
    options = parser.parse_args(argv)
    series = {"Abilene": partial(simulated, SMALL, 24)}
    if not options.quick:
        series = {
            "GÉANT": partial(geant, options.data / "figret"),
            "TataNld": partial(simulated, TATA, 288),
        }
        if not (options.data / "figret").exists():
            del series["GÉANT"]
    rows = [
        row for name, load in series.items() for row in robust_rows(name, *load(), options.patience)
    ]
    header = ["Network", "Matrices × sessions", "Risk", "torchnum", "Memory, for a series of"]
    tables = {
        "deploy-robust": table([*header, *(f"HiGHS, {peer}" for peer in PEERS)], rows),
        "deploy-quantize": table(
            ["Sessions", "`balance`", *RESTRICTIONS], [quantize_row(20 if options.quick else 317)]
        ),
    }
    for name, markdown in tables.items():
        print(markdown, end="\n\n")
        if not options.quick:
            publish(name, markdown, "deploying.md")


if __name__ == "__main__":
    main()
