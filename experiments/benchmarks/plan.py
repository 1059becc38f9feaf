"""`plan` over all single failures, beside HiGHS on the whole LP, and in whole ports."""

import argparse
from math import inf

import torch

from experiments.benchmarks.isolation import TIMED_OUT, isolated
from experiments.benchmarks.plan_runs import GAP, PEERS, by_highs, by_torchnum
from experiments.benchmarks.results import format_seconds
from experiments.benchmarks.workloads import GERMANY, TATA
from experiments.report import publish, table
from torchnum.memory import format_size

COST266, SMALL = "sndlib/cost266", "sndlib/polska"
PORTS = 2  # in an edge's present capacity


def compare(key: str, threads: int, patience: float) -> list[object]:
    """A peer is stopped after `patience` times torchnum's time. With 0, none is run."""
    outcome = isolated(by_torchnum, key, threads=threads)
    ours, cells, best = outcome.result(), [], inf
    limit = patience * ours.seconds
    for peer in PEERS if patience else ():
        theirs, _, failure = isolated(by_highs, key, peer, limit, threads=threads)
        if failure:
            cells.append(f"> {format_seconds(limit)}" if failure == TIMED_OUT else failure)
            continue
        if abs(theirs.cost / ours.cost - 1) > 3 * GAP:
            raise RuntimeError(f"{peer} finds {theirs.cost:g} on {key}, and plan {ours.cost:g}")
        cells.append(format_seconds(theirs.seconds))
        best = limit = theirs.seconds
    speed_up = f"{best / ours.seconds:.0f}×" if best < inf else f"> {patience:g}×"
    sizes = f"{ours.sessions:,}", ours.scenarios
    own = format_seconds(ours.seconds), format_size(outcome.peak)
    return [f"`{key}`", *sizes, *own, *([*cells, speed_up] if patience else ["not run"] * 2 + [""])]


def in_ports(key: str, threads: int) -> list[object]:
    ours = isolated(by_torchnum, key, PORTS, threads=threads).result()
    saving = f"{1 - ours.cost / ours.rounded_up:.1%}"
    return [f"`{key}`", format_seconds(ours.seconds), saving, f"{ours.gap:.2%}"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small network")
    parser.add_argument(
        "--patience", type=float, default=40, help="stop a peer after so many times our time"
    )
    options, threads = parser.parse_args(argv), torch.get_num_threads()
    keys = [SMALL] if options.quick else [COST266, GERMANY]
    rows = [compare(key, threads, options.patience) for key in keys]
    rows += [] if options.quick else [compare(TATA, threads, 0)]
    header = ["Network", "Sessions", "Scenarios", "torchnum", "Peak memory", *PEERS, "Speed-up"]
    tables = {
        "plan": table(header, rows),
        "plan_ports": table(
            ["Network", "Time", "Saving on rounding up", "Above the bound"],
            [in_ports(key, threads) for key in keys],
        ),
    }
    for name, markdown in tables.items():
        print(markdown, end="\n\n")
        if not options.quick:
            publish(name, markdown)


if __name__ == "__main__":
    main()
