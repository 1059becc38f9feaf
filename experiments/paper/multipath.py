"""Several paths a session against one: what they gain, and what they cost in iterations."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.paper import style
from experiments.paper.ascent import Run
from experiments.paper.command import Choices, Experiment
from experiments.paper.setting import enforced
from experiments.paper.style import significant
from experiments.paper.traces import trace
from experiments.report import table

COLOURS = {1: style.GREY, 2: style.AMBER, 4: style.ORANGE, 8: "#7A2E00"}  # by paths a session
LONGER = 10  # times the theorem's step: the best that the tuning experiment finds for one path


def measure(choices: Choices, log_dir: Path) -> pd.DataFrame:
    steps, sessions = (10, 20) if choices.quick else (100_000, 1000)
    traces = []
    for paths in list(COLOURS)[: 2 if choices.quick else None]:
        setting = enforced(alpha=1, paths=paths, **{"sessions": sessions} | choices.instance)
        step = setting.step_for_horizon("exp-num", steps)
        sizes = {"dimension": setting.dimension, "weight": float(setting.problem.weight.sum())}
        for multiple in (1, LONGER):
            run, labels = (
                Run(setting, "exp-num", multiple * step),
                {"paths": paths, "multiple": multiple},
            )
            traces.append(trace(run, labels, steps, log_dir).assign(**sizes))
    return pd.concat(traces)


def _gain(results: pd.DataFrame, values: pd.Series) -> pd.Series:
    """How far the weighted geometric mean of the rates is above the single-path optimum's, in %."""
    single = results[results.paths == 1].iloc[0]
    return 100 * np.expm1((values - single.optimum) / single.weight)


def tabulate(results: pd.DataFrame) -> str:
    steps, rows = results.iteration.max(), []
    final = results.assign(gain=_gain(results, results.optimum)).query(f"iteration == {steps}")
    for paths, runs in final.groupby("paths"):
        plain, longer = runs.sort_values("multiple").itertuples()
        optimum = [f"{plain.dimension:,}", f"{plain.active:,}", f"{plain.gain:+.1f}%"]
        rows.append([paths, *optimum, *map(significant, (plain.bound, plain.error, longer.error))])
    optimum = ["Paths in all", "Paths used at the optimum", "Optimal rates against one path"]
    errors = ["Bound (41)", f"Error after {steps:,} iterations", f"The same, step × {LONGER}"]
    return table(["Paths a session", *optimum, *errors], rows)


def draw(results: pd.DataFrame) -> dict[str, Figure]:
    figure, ((gains, errors),) = style.panels("exp-NUM with several paths a session (α = 1)", 1, 2)
    results = results.assign(
        gain=_gain(results, results.value), top=_gain(results, results.optimum)
    )
    for paths, runs in results.groupby("paths"):
        plain, longer = runs[runs.multiple == 1], runs[runs.multiple == LONGER]
        colour, label = COLOURS[paths], f"{paths} path{'s' * (paths > 1)}"
        gains.plot(longer.iteration, longer.gain, color=colour, label=label)
        gains.axhline(longer.top.iloc[0], color=colour, linestyle=":", linewidth=1.2)
        errors.loglog(plain.iteration, plain.error, color=colour)
        errors.loglog(plain.iteration, plain.bound, "--", color=colour, linewidth=1)
    gains.set_title(f"What paths gain (step × {LONGER})")
    errors.set_title("What they cost (the theorem's step)")
    errors.plot([], [], ":", color=style.INK, linewidth=1.2, label="certified optimum")
    errors.plot([], [], "--", color=style.INK, linewidth=1, label="theorem's bound")
    gains.set(xlabel="iteration", ylabel="V(average), as a gain in rates (%)")
    gains.set_ylim(-10, 1.1 * results.top.max() + 1)
    errors.set(xlabel="iteration", ylabel="error V* − V(average)")
    style.legend(figure, 6)
    return {"multipath": figure}


main = Experiment("multipath", __doc__, measure, tabulate, draw)

if __name__ == "__main__":
    main()
