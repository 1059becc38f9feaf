"""Table IV: the time of one iteration, from 100 to a million sessions."""

import time
import warnings
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure

from experiments.paper import style
from experiments.paper.ascent import OPTIMIZERS
from experiments.paper.command import Choices, Experiment
from experiments.paper.setting import Setting, table_three
from experiments.paper.style import NAMES, significant
from experiments.paper.traces import log_curves
from experiments.report import table
from torchnum import NUMWarning, solve

NEWTON, DENSE = "Newton, links × links system", "Newton, d × d factorisation alone"
UPDATES = {method: f"{NAMES[method]}, update alone" for method in OPTIMIZERS}
LINES = {
    NAMES["exp-num"]: ("o-", style.ORANGE),
    NAMES["pga"]: ("o-", style.BLUE),
    UPDATES["exp-num"]: (":", style.ORANGE),
    UPDATES["pga"]: (":", style.BLUE),
    NEWTON: ("o-", style.GREEN),
    DENSE: ("o-", style.GREY),
}
_WARM_UP = 3
_LARGEST_DENSE = 10_000  # an 800 MB matrix


def iteration_times(setting: Setting, method: str) -> Iterator[tuple[float, float]]:
    """Seconds for each pass of an ordinary torch loop, and for the optimizer's part of it."""
    # At the theorem's step PGA diverges from d = 10⁵, and rates at zero make the gradient dearer.
    x, lr = setting.start.requires_grad_(), setting.step_for_horizon(method, 100_000) / 100
    optimizer = OPTIMIZERS[method]([x], lr=lr, cap=setting.cap, maximize=True)
    while True:
        started = time.perf_counter()
        optimizer.zero_grad()
        setting.objective(x).backward()
        differentiated = time.perf_counter()
        optimizer.step()
        finished = time.perf_counter()
        yield finished - started, finished - differentiated


def first_order_times(setting: Setting, repeats: int) -> dict[str, float]:
    """The methods take turns, so that a busy moment on the machine slows both."""
    turns = zip(*(iteration_times(setting, method) for method in OPTIMIZERS), strict=True)
    by_method = zip(*islice(turns, _WARM_UP, _WARM_UP + repeats), strict=True)
    seconds = {}
    for method, samples in zip(OPTIMIZERS, by_method, strict=True):
        seconds[NAMES[method]], seconds[UPDATES[method]] = map(median, zip(*samples, strict=True))
    return seconds


def newton_time(setting: Setting) -> float:
    """An iteration of `solve`'s Newton method, with the certificate that follows it."""
    with warnings.catch_warnings(action="ignore", category=NUMWarning):
        checks = solve(setting.problem, method="newton", tol=1e-9, max_iter=5).history
    return median(
        (b.seconds - a.seconds) / (b.iteration - a.iteration) for a, b in pairwise(checks)
    )


def dense_time(setting: Setting, repeats: int) -> float:
    """The O(d³) step that the paper counts: a Cholesky factorisation of a barrier's Hessian."""
    incidence, samples = setting.problem.incidence.to_dense(), []
    for _ in range(repeats):
        hessian = incidence.T @ incidence
        hessian.diagonal().add_(setting.problem.weight / setting.start**2)
        started = time.perf_counter()
        torch.linalg.cholesky(hessian.mT, out=hessian.mT)  # in place, as LAPACK lays it out
        samples.append(time.perf_counter() - started)
    return median(samples)


def measure(choices: Choices, log_dir: Path) -> pd.DataFrame:
    rows = []
    sizes = [20, 100] if choices.quick else [10**2, 10**3, 10**4, 10**5, 10**6]
    if choices.sessions:  # the largest
        sizes = [*(each for each in sizes if each < choices.sessions), choices.sessions]
    for sessions in sizes:
        instance: dict[str, Any] = {**choices.instance, "sessions": sessions}
        setting = table_three(alpha=1, **instance)
        seconds = first_order_times(
            setting, 3 if choices.quick else min(300, 2 * 10**7 // sessions)
        )
        seconds[NEWTON] = newton_time(setting)
        if sessions <= _LARGEST_DENSE:
            seconds[DENSE] = dense_time(setting, 1 if sessions == _LARGEST_DENSE else 9)
        rows += [(method, sessions, figure) for method, figure in seconds.items()]
    results = pd.DataFrame(rows, columns=["method", "sessions", "seconds"])
    log_curves(results, ["method"], "sessions", ["seconds"], log_dir)
    return results.assign(threads=torch.get_num_threads())


def tabulate(results: pd.DataFrame) -> str:
    times = 1000 * results.pivot(index="method", columns="sessions", values="seconds")
    times = times.loc[list(LINES)]
    times.loc["PGA ÷ exp-NUM"] = times.loc[NAMES["pga"]] / times.loc[NAMES["exp-num"]]
    cells = times.map(significant, na_action="ignore").fillna("–")
    header = ["Method", *(f"d = {sessions:,}" for sessions in times.columns)]
    caption = f"Milliseconds an iteration. Threads: {results.threads.iloc[0]}."
    return f"{caption}\n\n{table(header, cells.itertuples())}"


def draw(results: pd.DataFrame) -> dict[str, Figure]:
    figure, ((axes,),) = style.panels("Table IV: the time of one iteration", 1, 1)
    for method, (line, colour) in LINES.items():
        runs = results[results.method == method]
        axes.loglog(runs.sessions, runs.seconds, line, color=colour, label=method)
    axes.set(xlabel="sessions d", ylabel="seconds")
    axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5))
    return {"table4": figure}


main = Experiment("table4", __doc__, measure, tabulate, draw)

if __name__ == "__main__":
    main()
