"""The paper's open question: does Nesterov's method give exp-NUM an error of 1/k²?"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from experiments.paper import style
from experiments.paper.ascent import Run, marks
from experiments.paper.command import Choices, Experiment
from experiments.paper.setting import CAPS, Setting, table_three
from experiments.paper.style import COLOURS, NAMES, scientific
from experiments.paper.traces import Labels, describe, logger, optimum_of, trace
from experiments.report import table
from torchnum import AcceleratedExpNUM

ACCELERATED = "accelerated-exp-num"


def accelerate(setting: Setting, budgets: list[int]) -> Iterator[tuple[int, Tensor]]:
    """The answer that each number of gradients pays for in full, failed trials included."""
    x, gradients = setting.start.requires_grad_(), 0
    optimizer = AcceleratedExpNUM([x], cap=setting.cap, maximize=True)

    def closure() -> Tensor:
        nonlocal gradients
        gradients += 1
        optimizer.zero_grad()
        value = setting.objective(x)
        value.backward()
        return value

    for budget in budgets:
        while gradients <= budget:
            (paid_for,) = optimizer.averaged()
            optimizer.step(closure)
        yield budget, paid_for


def trace_accelerated(setting: Setting, labels: Labels, budget: int, log_dir: Path) -> pd.DataFrame:
    optimum, constants, rows = optimum_of(setting), labels | describe(setting), []
    with logger(log_dir, labels) as log:
        for gradients, x in accelerate(setting, marks(budget)):
            error = optimum.error(setting.value(x))
            log.log(gradients, error=error)
            rows.append(constants | {"iteration": gradients, "error": error})
    return pd.DataFrame(rows)


def measure(choices: Choices, log_dir: Path) -> pd.DataFrame:
    steps, budget, sessions = (100, 30, 20) if choices.quick else (100_000, 3000, 1000)
    traces = []
    for alpha, cap, topology in product((0, 1, 2), CAPS, choices.topologies):
        instance: dict[str, Any] = {"topology": topology, "sessions": sessions} | choices.instance
        setting = table_three(alpha=alpha, cap=cap, q=2, **instance)
        labels = {"cap": cap, "alpha": alpha, "topology": topology}
        run = Run(setting, "exp-num", setting.step_for_horizon("exp-num", steps))
        traces.append(trace(run, labels | {"method": "exp-num"}, steps, log_dir))
        traces.append(trace_accelerated(setting, labels | {"method": ACCELERATED}, budget, log_dir))
    return pd.concat(traces)


def tabulate(results: pd.DataFrame) -> str:
    steps, rows = results.iteration.max(), []
    for labels, runs in results.groupby(["cap", "alpha", "topology"], sort=False):
        plain, fast = (
            runs[runs.method == method].set_index("iteration")
            for method in ("exp-num", ACCELERATED)
        )
        errors = [fast.error[steps // 100], plain.error[steps], plain.last_error[steps]]
        rows.append([*labels, *map(scientific, errors), _order(fast)])
    errors = [
        f"Accelerated, {steps // 100:,} gradients",
        f"exp-NUM's average, {steps:,}",
        f"exp-NUM's last iterate, {steps:,}",
    ]
    return table(["Cap", "α", "Topology", *errors, "Accelerated error falls as"], rows)


def _order(run: pd.DataFrame) -> str:
    """The slope of log error against log gradients, over the last decade."""
    tail = run[run.index >= run.index.max() / 10]
    if (tail.error <= 10 * tail.optimum_gap).any():
        return "reaches rounding"
    slope, _ = np.polyfit(np.log(tail.index), np.log(tail.error), 1)
    return f"1/k^{-slope:.1f}"


def draw(results: pd.DataFrame) -> dict[str, Figure]:
    title = "Nesterov acceleration, on Table III with a quadratic penalty"
    figure, grid = style.panels(title, len(CAPS), results.alpha.nunique(), height=2.5, sharex=True)
    for row, cap in zip(grid, CAPS, strict=True):
        by_alpha = results[results.cap == cap].groupby("alpha")
        for axes, (alpha, runs) in zip(row, by_alpha, strict=True):
            _draw_errors(axes, runs)
            axes.set_title(f"α = {alpha}, {cap}")
        row[0].set_ylabel("error V* − V")
    for axes in grid[-1]:
        axes.set_xlabel("gradients k")
    style.legend(figure, 4)
    return {"acceleration": figure}


def _draw_errors(axes: Axes, runs: pd.DataFrame) -> None:
    for (method, _), run in runs.groupby(["method", "topology"]):
        colour, name = COLOURS[method], NAMES[method]
        label = name if method == ACCELERATED else f"{name}, average"
        axes.loglog(run.iteration, run.error, color=colour, linewidth=1.3, label=label)
        if method != ACCELERATED:
            label = f"{name}, last"
            axes.loglog(run.iteration, run.last_error, ":", color=colour, linewidth=1, label=label)
    fast = runs[(runs.method == ACCELERATED) & (runs.iteration >= 30)]
    ends = np.array([30, fast.iteration.max()])
    height = 4 * (fast.error * fast.iteration**2).max()
    axes.loglog(ends, height / ends**2, "--", color=style.INK, linewidth=1, label="slope of 1/k²")


main = Experiment("acceleration", __doc__, measure, tabulate, draw)

if __name__ == "__main__":
    main()
