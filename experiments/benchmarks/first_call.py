"""Whole commands, from the start of Python to its exit: the first ever, later ones, and a peer."""

import argparse
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median_low
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil
import torch

from experiments.benchmarks.peers import try_peer
from experiments.benchmarks.results import format_seconds
from experiments.benchmarks.timings import as_arrays, timed
from experiments.benchmarks.workloads import CAIDA, GERMANY, TATA, Workload
from experiments.report import publish, table
from torchnum import read_network, route

CAPACITY = 40
PEER_LIMIT = 15
CASES = {
    Workload(GERMANY, 4, 0): "SciPy's HiGHS",
    Workload(TATA, 6, 1): "Clarabel",
    Workload(CAIDA, 1, 1): "L-BFGS-B on the dual",
    Workload(CAIDA, 4, 1): "Clarabel",
}
HEADER = ["Network", "First run ever", "Later runs", "First / later", "Peer", "Its script"]

_PEER_SCRIPT = """
import pickle, sys
from experiments.benchmarks.peer_solvers import PEERS
name, arrays, setting = pickle.loads(open(sys.argv[1], "rb").read())
PEERS[name].prepare(arrays, setting)()
"""


class Commands(NamedTuple):
    """Runs `torchnum` with a cache of its own."""

    cache: Path

    def run(self, *arguments: object) -> float:
        environment = os.environ | {"NUMBA_CACHE_DIR": str(self.cache)}
        environment.pop("TORCHNUM_COMPILE", None)
        return _seconds(["-m", "torchnum", *map(str, arguments)], environment)

    def solve(self, workload: Workload) -> float:
        flags = "--capacity", CAPACITY, "--paths", workload.paths, "--alpha", workload.alpha
        return self.run("solve", f"topohub:{workload.source}", *flags)

    def stop_compilers(self) -> None:
        """End the processes that fill this cache, which would slow the next measurement."""
        for process in psutil.process_iter(["cmdline"]):
            with suppress(psutil.Error):
                compiles = "torchnum.warmup" in (process.info["cmdline"] or ())
                if compiles and process.environ().get("NUMBA_CACHE_DIR") == str(self.cache):
                    process.kill()


def first_run(workload: Workload) -> float:
    with TemporaryDirectory() as folder:
        commands = Commands(Path(folder))
        try:
            return commands.solve(workload)
        finally:
            commands.stop_compilers()


def peer_script(workload: Workload, name: str, repeats: int) -> str:
    """The time of a script that loads the routed problem, and knows the tolerance it needs."""
    network = read_network(f"topohub:{workload.source}", capacity=CAPACITY)
    problem = route(network, workload.paths, alpha=workload.alpha)
    arrays, threads = as_arrays(problem), torch.get_num_threads()
    trial = try_peer(name, problem, arrays, PEER_LIMIT, threads)
    if trial.failure:
        return trial.time
    with TemporaryDirectory() as folder:
        file = Path(folder, "problem")
        file.write_bytes(pickle.dumps((name, arrays, trial.setting)))
        script = partial(_seconds, ["-c", _PEER_SCRIPT, str(file)], dict(os.environ))
        return format_seconds(median_low(script() for _ in range(repeats)))


def _seconds(arguments: list[str], environment: dict[str, str]) -> float:
    command = [sys.executable, *arguments]
    root = Path(__file__).parents[2]
    run = partial(subprocess.run, env=environment, cwd=root, stdout=subprocess.DEVNULL, check=True)
    return timed(lambda: run(command))[1]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the small network")
    quick = parser.parse_args(argv).quick
    cases, repeats = (list(CASES.items())[:1], 1) if quick else (list(CASES.items()), 3)
    rows = []
    with TemporaryDirectory() as folder:
        compiled = Commands(Path(folder))
        compiling = 0 if quick else compiled.run("compile")
        for workload, peer in cases:
            first = first_run(workload)
            later = median_low(compiled.solve(workload) for _ in range(repeats))
            times = format_seconds(first), format_seconds(later), f"{first / later:.1f}×"
            rows.append([workload, *times, peer, peer_script(workload, peer, repeats)])
        compiled.stop_compilers()
    markdown = table(HEADER, rows)
    print(markdown)
    if not quick:
        markdown += f"\n\n`torchnum compile` takes {format_seconds(compiling)}."
        publish("first_call", markdown)


if __name__ == "__main__":
    main()
