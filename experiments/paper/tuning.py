"""exp-NUM against PGA when both get the same search for a step size."""

from itertools import product
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from experiments.paper import style
from experiments.paper.ascent import OPTIMIZERS, Run
from experiments.paper.command import Choices, Experiment
from experiments.paper.setting import REGIMES
from experiments.paper.style import COLOURS, NAMES, scientific, significant
from experiments.paper.traces import trace
from experiments.report import table


def measure(choices: Choices, log_dir: Path) -> pd.DataFrame:
    steps, sessions = (10, 20) if choices.quick else (100_000, 1000)
    multiples = (
        [1.0, 10.0] if choices.quick else [float(f"{10 ** (n / 2):.2g}") for n in range(-3, 9)]
    )
    traces = []
    for regime, build in REGIMES.items():
        setting = build(**{"sessions": sessions} | choices.instance)
        for method, multiple in product(OPTIMIZERS, multiples):
            run = Run(setting, method, multiple * setting.step_for_horizon(method, steps))
            labels = {"regime": regime, "method": method, "multiple": multiple}
            traces.append(trace(run, labels, steps, log_dir).tail(1))
    return pd.concat(traces)


def tabulate(results: pd.DataFrame) -> str:
    rows = []
    for (regime, method), runs in results.groupby(["regime", "method"], sort=False):
        best = runs.loc[runs.error.idxmin()]
        rows.append(
            [
                regime,
                f"{best.active:,}",
                NAMES[method],
                scientific(runs[runs.multiple == 1].error.item()),
                f"{scientific(best.error)} (step × {significant(best.multiple)})",
                scientific(runs.last_error.min()),
            ]
        )
    errors = ["Average, theorem's step", "Average, best step", "Last iterate, best step"]
    caption = f"Error after {results.iteration.max():,} iterations."
    return f"{caption}\n\n{table(['Problem', 'Sessions with a rate', 'Method', *errors], rows)}"


def draw(results: pd.DataFrame) -> dict[str, Figure]:
    title = f"Error after {results.iteration.max():,} iterations, by step size"
    figure, (row,) = style.panels(title, 1, len(REGIMES), height=2.8, sharex=True)
    for axes, (regime, group) in zip(row, results.groupby("regime", sort=False), strict=True):
        axes.axvline(1, color=style.GREY, linewidth=0.8)
        for method, runs in group.groupby("method"):
            name, colour = NAMES[method], COLOURS[method]
            axes.loglog(runs.multiple, runs.error, "o-", color=colour, label=f"{name}, average")
            axes.loglog(runs.multiple, runs.last_error, ":", color=colour, label=f"{name}, last")
        axes.set(title=regime, xlabel="step ÷ the theorem's step")
    row[0].set_ylabel("error V* − V")
    style.legend(figure, 4)
    return {"tuning": figure}


main = Experiment("tuning", __doc__, measure, tabulate, draw)

if __name__ == "__main__":
    main()
