"""Every method of `solve` side by side on a real network, by iterations and by time."""

import warnings
from contextlib import suppress
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from experiments.paper import style
from experiments.paper.command import Choices, Experiment
from experiments.paper.setting import TOPOLOGIES
from experiments.paper.style import scientific, significant
from experiments.paper.traces import log_curves
from experiments.report import table
from torchnum import InputError, NUMWarning, Problem, read_network, route, solve
from torchnum.solvers.drivers.choice import FAIR
from torchnum.solvers.solution import Check

SOURCE, CAPACITY = "topohub:sndlib/germany50", 40
CASES = {"α = 1, one path": (1, 1), "α = 0, four paths": (0, 4)}  # α, paths
TOL, MILESTONES = 1e-6, (1e-2, 1e-4, 1e-6)
LINES = {
    "primal-dual": ("-", style.INK),
    "dual-newton": (":", style.INK),
    "dual-coordinate": ("-.", style.INK),
    "primal-coordinate": ("-.", style.GREY),
    "exp-num": ("-", style.ORANGE),
    "pga": ("-", style.BLUE),
    "accelerated-exp-num": ("-", style.GREEN),
    "dual-subgradient": ("--", style.PINK),
    "backpressure": ("-", style.PINK),
    "virtual-queues": ("-", style.AMBER),
    "admm": ("-", style.SKY),
    "dual-gradient": ("--", style.GREY),
    "fast-dual-gradient": ("-", style.GREY),
    "newton": ("--", style.INK),
}


def checks(problem: Problem, method: str, max_iter: int, time_limit: float) -> pd.DataFrame:
    """Every certificate of one solve, after a short one that loads the method's code."""
    seen: list[Check] = []
    with warnings.catch_warnings(action="ignore", category=NUMWarning):
        solve(problem, method=method, max_iter=1)
        solve(
            problem,
            method=method,
            tol=TOL,
            max_iter=max_iter,
            time_limit=time_limit,
            callback=seen.append,
        )
    return pd.DataFrame(seen).assign(method=method)


def measure(choices: Choices, log_dir: Path) -> pd.DataFrame:
    network, runs = read_network(SOURCE, capacity=CAPACITY), []
    if instance := choices.instance:  # a random graph of the paper, in place of the backbone
        network = TOPOLOGIES[instance.pop("topology", "Erdős–Rényi")](**{"seed": 0} | instance)
    max_iter = 20 if choices.quick else 100_000
    for case, (alpha, paths) in CASES.items():
        problem = route(network, paths, alpha=alpha)
        for method in FAIR.methods:
            with suppress(InputError):  # the problem is outside the method's assumptions
                runs.append(checks(problem, method, max_iter, time_limit=8).assign(case=case))
    results = pd.concat(runs)
    # Logged afterwards, so that the times are those of the methods alone.
    log_curves(results, ["case", "method"], "iteration", ["gap", "utility", "dual_bound"], log_dir)
    return results


def tabulate(results: pd.DataFrame) -> str:
    gaps = [f"Iterations to gap {gap:.0e}".replace("e-0", "e-") for gap in MILESTONES]
    tables = []
    for case, runs in results.groupby("case", sort=False):
        rows = []
        for method, run in runs.groupby("method", sort=False):
            firsts = [_effort(run[run.gap <= gap].head(1)) for gap in MILESTONES]
            last = _effort(run.tail(1)), scientific(max(run.gap.iloc[-1], 0))
            rows.append([f"`{method}`", *firsts, *last])
        tables.append(table([case, *gaps, "Iterations in all", "Last gap"], rows))
    return "\n\n".join(tables)


def _effort(check: pd.DataFrame) -> str:
    if check.empty:
        return "–"
    return f"{check.iteration.item():,} ({significant(check.seconds.item())} s)"


def draw(results: pd.DataFrame) -> dict[str, Figure]:
    title = "Every method on germany50, with hard capacities"
    figure, grid = style.panels(title, len(CASES), 2, sharex="col", sharey=True)
    for case, (by_count, by_time) in zip(CASES, grid, strict=True):
        runs = results[(results.case == case) & (results.iteration > 0)]
        for method, run in runs.groupby("method", sort=False):
            line, colour = LINES.get(method, (":", style.INK))
            gap = run.gap.clip(lower=TOL / 100)
            by_count.loglog(run.iteration, gap, line, color=colour, label=method)
            by_time.loglog(run.seconds, gap, line, color=colour)
        by_count.set(title=f"{case}: by iterations", ylabel="certified gap", ylim=(TOL, 4))
        by_time.set(title=f"{case}: by time")
    by_count.set(xlabel="iteration")
    by_time.set(xlabel="seconds")
    style.legend(figure, 6)
    return {"methods": figure}


main = Experiment("methods", __doc__, measure, tabulate, draw)

if __name__ == "__main__":
    main()
