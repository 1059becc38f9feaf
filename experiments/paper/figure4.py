"""Figure 4: exp-NUM against PGA over 100,000 iterations, on three topologies."""

from itertools import product
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper import style
from experiments.paper.ascent import Run
from experiments.paper.command import Choices, Experiment
from experiments.paper.setting import CAPS, CONGESTED, PRINTED, Setting, table_three
from experiments.paper.style import scientific, significant
from experiments.paper.traces import trace
from experiments.report import table

EXP_NUM, COMMON, HORIZON = "exp-NUM", "PGA, common accuracy", "PGA, same horizon"
COLOURS = {EXP_NUM: style.ORANGE, COMMON: style.BLUE, HORIZON: style.SKY}
FIGURES = {
    PRINTED: ("figure4-printed", "Figure 4 with Table III as printed (C = max c)"),
    CONGESTED: ("figure4-congested", "Figure 4 with a cap that lets links congest (C = Σc)"),
}


def contenders(setting: Setting, steps: int) -> dict[str, Run]:
    """The paper's two runs, and PGA with the step that Proposition 1 gives for `steps`.

    The paper aims both methods at one accuracy. Here it is what Theorem 2 promises at `steps`.
    """
    accuracy = setting.bound("exp-num", steps)
    return {
        EXP_NUM: Run(setting, "exp-num", setting.step_for_accuracy("exp-num", accuracy)),
        COMMON: Run(setting, "pga", setting.step_for_accuracy("pga", accuracy)),
        HORIZON: Run(setting, "pga", setting.step_for_horizon("pga", steps)),
    }


def measure(choices: Choices, log_dir: Path) -> pd.DataFrame:
    steps, seeds, sessions = (30, 1, 20) if choices.quick else (100_000, 5, 1000)
    chosen = range(seeds) if choices.seed is None else [choices.seed]
    sessions, traces = choices.sessions or sessions, []
    for alpha, cap, topology, seed in product((0, 1), CAPS, choices.topologies, chosen):
        labels = {"cap": cap, "alpha": alpha, "topology": topology, "seed": seed}
        setting = table_three(alpha=alpha, cap=cap, topology=topology, sessions=sessions, seed=seed)
        for name, run in contenders(setting, steps).items():
            traces.append(trace(run, labels | {"method": name}, steps, log_dir))
    return pd.concat(traces)


def tabulate(results: pd.DataFrame) -> str:
    final = results[results.iteration == results.iteration.max()]
    closest = (results.error / results.bound).groupby(results.alpha).max()
    averages, details = [], []
    for (cap, alpha), group in final.groupby(["cap", "alpha"]):
        for topology, runs in group.groupby("topology", sort=False):
            errors = runs.pivot(index="seed", columns="method", values="error")
            rivals = [_rival(errors[name], errors[EXP_NUM]) for name in (COMMON, HORIZON)]
            averages.append([cap, alpha, topology, scientific(errors[EXP_NUM].median()), *rivals])
        last = group.groupby("method").last_error.median()
        details.append(
            [cap, alpha, f"{group.busiest.median():,.0%}", f"{group.active.median():,.0f}"]
            + [scientific(last[name]) for name in COLOURS]
        )
    optimum = ["Busiest link at the optimum", "Sessions with a rate"]
    return "\n\n".join(
        [
            f"Error of the average after {final.iteration.max():,} iterations: the median over "
            "the seeds, and in brackets the range of its ratio to exp-NUM's.",
            table(["Cap", "α", "Topology", *COLOURS], averages),
            "The optimum, and the error of the last iterate: medians over topologies and seeds.",
            table(["Cap", "α", *optimum, *COLOURS], details),
            f"Every optimum is certified to {scientific(results.optimum_gap.max())} or better. "
            "Over all runs and recorded iterations, the error of the average is at most "
            f"{significant(closest[0])} of the theorem's bound at α = 0, and "
            f"{significant(closest[1])} of it at α = 1.",
        ]
    )


def _rival(errors: pd.Series, ours: pd.Series) -> str:
    ratios = errors / ours
    spread = f"{significant(ratios.min())}–{significant(ratios.max())}×"
    return f"{scientific(errors.median())} ({spread})"


def draw(results: pd.DataFrame) -> dict[str, Figure]:
    figures = {}
    for cap, (name, title) in FIGURES.items():
        columns = results.topology.nunique()
        figure, grid = style.panels(title, 4, columns, height=2.2, sharex=True, sharey="row")
        for alpha, rows in enumerate((grid[:2], grid[2:])):
            chosen = results[(results.cap == cap) & (results.alpha == alpha)]
            for (topology, runs), (top, bottom) in zip(
                chosen.groupby("topology", sort=False), rows.T, strict=True
            ):
                top.set_title(f"{topology}, α = {alpha}")
                _draw_values(top, runs[runs.seed == runs.seed.min()])
                _draw_errors(bottom, runs)
            rows[0, 0].set_ylabel("V(average), first seed")
            rows[1, 0].set_ylabel("error V* − V")
            rows[1, 0].set_ylim(chosen.error.min() / 30, chosen.error.max() * 30)
        for axes in grid[-1]:
            axes.set_xlabel("iteration")
        grid[0, 0].plot([], [], ":", color=style.INK, linewidth=1.2, label="last iterate")
        grid[0, 0].plot([], [], "--", color=style.GREY, linewidth=1, label="theorem's bound")
        style.legend(figure, 6)
        figures[name] = figure
    return figures


def _draw_values(axes: Axes, runs: pd.DataFrame) -> None:
    for name, run in runs.groupby("method", sort=False):
        axes.semilogx(run.iteration, run.value, color=COLOURS[name], label=name)
    axes.axhline(runs.optimum.iloc[0], color=style.INK, linewidth=0.8, label="V*")


def _draw_errors(axes: Axes, runs: pd.DataFrame) -> None:
    for name, seeds in runs.groupby("method", sort=False):
        colour, by_iteration = COLOURS[name], seeds.groupby("iteration")
        median = by_iteration[["error", "last_error", "bound"]].median()
        low, high = by_iteration.error.min(), by_iteration.error.max()
        axes.fill_between(median.index, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.loglog(median.error, color=colour)
        axes.loglog(median.last_error, ":", color=colour, linewidth=1.2)
        axes.loglog(median.bound, "--", color=colour, linewidth=1, alpha=0.6)


main = Experiment("figure4", __doc__, measure, tabulate, draw)

if __name__ == "__main__":
    main()
