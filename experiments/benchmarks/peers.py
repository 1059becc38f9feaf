"""Time to a certified gap of 1e-4, beside Clarabel, SCS, HiGHS, PDLP and L-BFGS-B on the dual."""

import argparse
import sys
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from math import floor, inf, isclose
from typing import NamedTuple

import numpy as np
import torch

from experiments.benchmarks.formulations import Answer, Arrays
from experiments.benchmarks.isolation import TIMED_OUT, isolated
from experiments.benchmarks.peer_solvers import DUAL, PEERS, Setting, solve_by_peer
from experiments.benchmarks.results import format_seconds, store_row, stored_rows
from experiments.benchmarks.timings import GAP, as_arrays, time_solve
from experiments.benchmarks.workloads import SMALL, WORKLOADS, Workload
from experiments.report import publish, table
from torchnum import Problem, certify
from torchnum.memory import format_size

ROWS = (
    *("abilene-k4-a0", "geant-k4-a0", "germany-k4-a0", "tata-k4-a0", "caida-k4-a0"),
    *("tata-k4-a1", "caida-k4-a1", "caida-k1-a1", "caida-k1-a2", "europe-k1-a1"),
    *("random-1e4", "random-1e5", "random-1e6"),
)
SHORT_OF_GAP = "does not reach the gap"
LIMIT = 15  # seconds for a general solver
LIMIT_MARGIN, SHORTEST_LIMIT = (
    1.2,
    0.1,
)  # after a quicker peer; a first run is slower than the median
MOST_SESSIONS = (
    100_000  # from here on, the general solvers are not tried: they are far behind before
)


class Trial(NamedTuple):
    """How a solver fared at the last tolerance it was given."""

    solver: str
    seconds: float
    """Infinite if the solver cannot reach the gap, and the limit if it timed out."""
    peak: int
    setting: Setting | None = None
    gap: float = inf
    failure: str = ""

    @property
    def time(self) -> str:
        if self.failure == TIMED_OUT:
            return f"> {format_seconds(self.seconds)}"
        return self.failure or format_seconds(self.seconds)


def try_peer(name: str, problem: Problem, arrays: Arrays, limit: float, threads: int) -> Trial:
    """The peer at the loosest setting whose answer has the gap. Only those runs are timed."""

    def attempt(setting: Setting, *, repeat: bool = False, limit: float = limit) -> Trial:
        call = name, arrays, setting, repeat, limit
        answer, peak, failure = isolated(solve_by_peer, *call, threads=threads)
        if failure:
            return Trial(name, limit if failure == TIMED_OUT else inf, peak, setting, inf, failure)
        gap, took = _gap(problem, answer), format_seconds(answer.seconds)
        print(f"  {name} at {setting.tolerance:.0e}: gap {gap:.1e} in {took}", file=sys.stderr)
        if gap > GAP:
            return Trial(name, inf, peak, setting, gap, SHORT_OF_GAP)
        return Trial(name, answer.seconds, peak, setting, gap)

    if count := PEERS[name].iterations:
        iterations = isolated(count, arrays, GAP, threads=threads).result()
        return attempt(Setting(GAP, threads, iterations=iterations), repeat=True, limit=0)
    trial = loosest(lambda tolerance: attempt(Setting(tolerance, threads)))
    if trial.failure == SHORT_OF_GAP:
        trial = loosest(lambda tolerance: attempt(Setting(tolerance, threads, common_unit=True)))
    return (
        trial
        if trial.failure or not trial.setting
        else attempt(trial.setting, repeat=True, limit=0)
    )


def loosest(attempt: Callable[[float], Trial]) -> Trial:
    """Search the powers of ten from 1e-1, and stop if tightening no longer changes the answer."""
    trial = attempt(1e-1)
    for digits in range(2, 11):
        if trial.failure != SHORT_OF_GAP:
            break
        previous, trial = trial, attempt(10.0**-digits)
        same = digits > 2 and isclose(trial.gap, previous.gap, rel_tol=1e-3)
        if same and trial.gap > 10.0 ** (1 - digits):
            break
    return trial


def compare(workload: Workload, limit: float, threads: int, *, warm_up: bool) -> list[Trial]:
    """Our two trials, then those of the peers that are installed and can solve the workload."""
    print(workload, file=sys.stderr)
    problem = workload.problem()
    arrays = as_arrays(problem)
    trials = []
    for name, gap_only in (("torchnum, to the gap", True), ('torchnum, to "optimal"', False)):
        ours = isolated(time_solve, arrays, warm_up, gap_only, threads=threads)
        solved = ours.result()
        trials.append(Trial(name, solved.seconds, ours.peak, Setting(GAP, threads), solved.gap))
    for name, peer in PEERS.items():
        if not peer.applies(arrays) or (name != DUAL and problem.num_sessions >= MOST_SESSIONS):
            continue
        if find_spec(peer.package) is None:
            trials.append(Trial(name, inf, 0, failure="not installed"))
            continue
        trials.append(try_peer(name, problem, arrays, limit, threads))
        limit = min(limit, max(LIMIT_MARGIN * trials[-1].seconds, SHORTEST_LIMIT))
    return trials


def tabulate(workload: Workload, trials: list[Trial]) -> dict[str, list]:
    """One workload's row of the summary, and its rows of the details."""
    ours, settled, *peers = trials
    if ours.gap > GAP:
        raise RuntimeError(f"torchnum stopped at gap {ours.gap:.1e} on {workload}")
    best = min(peers, key=_merit)
    if best.seconds == inf:
        summary = ["none reached the gap", ours.time, "", settled.time, ""]
    else:
        summary = [
            f"{'all' if best.failure else best.solver} {best.time}",
            *(ours.time, _speed_up(ours, best)),
            *(settled.time, _speed_up(settled, best)),
        ]
    details = [
        [
            str(workload) if trial is ours else "",
            trial.solver,
            trial.time,
            f"{trial.setting.tolerance:.0e}" if trial.setting else "",
            "" if trial.gap == inf else f"{trial.gap:.1e}",
            f"{'≥ ' * (trial.failure == TIMED_OUT)}{format_size(trial.peak)}" if trial.peak else "",
        ]
        for trial in trials
    ]
    return {"summary": [str(workload), *summary], "details": details}


def summary_table(rows: Iterable[dict[str, list]]) -> str:
    return table(
        ["Workload", "Best peer", "torchnum, to the gap", "Speed-up", 'To "optimal"', "Speed-up"],
        [row["summary"] for row in rows],
    )


def detail_table(rows: Iterable[dict[str, list]]) -> str:
    details = table(
        ["Workload", "Solver", "Time", "Tolerance", "Gap", "Peak memory"],
        [line for row in rows for line in row["details"]],
    )
    note = (
        "`>` marks a run that was stopped, at the time limit or at the time of a quicker peer. "
        "Peak memory is the whole process's; torchnum's includes PyTorch and Numba."
    )
    return f"{details}\n\n{note}"


def _merit(trial: Trial) -> tuple[float, bool]:
    return trial.seconds, bool(trial.failure)


def _speed_up(ours: Trial, peer: Trial) -> str:
    ratio, above = peer.seconds / ours.seconds, "> " if peer.failure else ""
    return f"{above}{floor(ratio):,}×" if ratio >= 10 else f"{above}{floor(10 * ratio) / 10}×"


def _gap(problem: Problem, answer: Answer) -> float:
    if not (np.isfinite(answer.path_rates).all() and np.isfinite(answer.prices).all()):
        return inf
    return certify(problem, answer.path_rates, answer.prices)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small workload")
    parser.add_argument("--rows", nargs="+", choices=ROWS, help="measure only these again")
    parser.add_argument("--time-limit", type=float, default=LIMIT, help="seconds for a peer's run")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    options = parser.parse_args(argv)

    def measure(workload: Workload) -> dict[str, list]:
        limit, threads = options.time_limit, options.threads
        trials = compare(workload, limit, threads, warm_up=not options.quick)
        return tabulate(workload, trials)

    if options.quick:
        rows = [measure(Workload(SMALL, paths=2))]
    else:
        for key in options.rows or ROWS:
            store_row("peers", key, measure(WORKLOADS[key]))
            rows = stored_rows("peers", ROWS)
            publish("peers", summary_table(rows))
            publish("peers-detail", detail_table(rows))
    print(summary_table(rows), detail_table(rows), sep="\n\n")


if __name__ == "__main__":
    main()
