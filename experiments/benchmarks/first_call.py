"""What the first `route` and `solve` cost: with nothing compiled, and with the cache on disk."""

import argparse
from tempfile import TemporaryDirectory

import torch

from experiments.benchmarks.isolation import isolated
from experiments.benchmarks.results import format_seconds
from experiments.benchmarks.timings import time_first_calls
from experiments.benchmarks.workloads import CAIDA
from experiments.report import publish, table

HEADER = ["Network, 4 paths", "Step", "First call ever", "First call in a process", "Later calls"]


def measure(key: str, capacity: float) -> list[list[str]]:
    threads = torch.get_num_threads()
    with TemporaryDirectory() as cache:
        (cold, _), (cached, warm) = (
            isolated(
                time_first_calls, key, capacity, threads=threads, env={"NUMBA_CACHE_DIR": cache}
            ).result()
            for _ in range(2)
        )
    return [
        [f"`{key}`", f"`{step}`", *map(format_seconds, seconds)]
        for step, *seconds in zip(("route", "solve"), cold, cached, warm, strict=True)
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the small network")
    quick = parser.parse_args(argv).quick
    rows = measure("sndlib/germany50", 40.0) + ([] if quick else measure(CAIDA, 40.0))
    markdown = table(HEADER, rows)
    print(markdown)
    if not quick:
        publish("first_call", markdown)


if __name__ == "__main__":
    main()
