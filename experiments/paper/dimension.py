"""Is exp-NUM dimension-free? Iterations to a fixed accuracy, from 100 to a million sessions."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper import style
from experiments.paper.ascent import OPTIMIZERS, Ascent, Run, marks
from experiments.paper.command import Choices, Experiment
from experiments.paper.reference import certified_optimum
from experiments.paper.setting import REGIMES, Setting
from experiments.paper.style import COLOURS, NAMES
from experiments.paper.traces import log_curves
from experiments.report import table

LIMITS = {10**2: 10**6, 10**3: 10**6, 10**4: 200_000, 10**5: 30_000, 10**6: 3000}  # d: iterations
QUICK_LIMITS = {20: 30, 40: 30}
THEOREM, TUNED = "theorem's step", "tuned step"
TOLERANCES = dict.fromkeys(REGIMES, 0.1) | {"α = 1, Table III": 1e-3}  # which starts within 2 %
_POWERS = range(-6, 24)
_SIZES_SEARCHED_IN_FULL = 3


class Finish(NamedTuple):
    """When an average first met the target, with a step 2^`power` times the theorem's."""

    iterations: int
    power: int


@dataclass(frozen=True)
class Goal:
    """Bring V(average) within `accuracy` of the optimum."""

    setting: Setting
    optimum: float
    tolerance: float

    @property
    def accuracy(self) -> float:
        """About what raising every optimal rate by the fraction `tolerance` would add to V."""
        weight = float(self.setting.problem.weight.sum())
        return self.tolerance * (weight if self.setting.alpha else self.optimum)

    def race(self, method: str, powers: Iterable[int], limit: int) -> Finish | None:
        """The first of these steps to get there within `limit` iterations."""
        step = self.setting.step_for_accuracy(method, self.accuracy)
        ascents = {p: Ascent(Run(self.setting, method, step * 2.0**p)) for p in powers}
        for iteration in marks(limit, per_decade=24):
            for power, ascent in ascents.items():
                ascent.advance_to(iteration)
                if self.optimum - self.setting.value(ascent.average) <= self.accuracy:
                    return Finish(iteration, power)
        return None

    def tune(self, method: str, powers: range, limit: int) -> Finish | None:
        """Race `powers`, then go on past an end of the range for as long as that is quicker."""
        best = self.race(method, powers, limit)
        if not best:  # they may all be long enough to diverge
            powers = range(powers[0] - 3, powers[0])
            best = self.race(method, powers, limit)
        while best and best.power not in powers[1:-1]:
            beyond = best.power + (1 if best.power >= powers[-1] else -1)
            if not (better := self.race(method, [beyond], best.iterations - 1)):
                break
            best = better
        return best


@dataclass
class Series:
    """One method and one rule for its step, over growing sizes."""

    method: str
    rule: str
    finishes: list[Finish | None] = field(default_factory=list)

    def worth_running(self, limit: int) -> bool:
        """Not after a miss, nor if growing as it last did would take it past `limit`."""
        counts = [finish.iterations for finish in self.finishes if finish]
        if len(counts) < len(self.finishes):
            return False
        return len(counts) < 2 or counts[-1] ** 2 / counts[-2] <= limit

    def extend(self, goal: Goal, limit: int) -> Finish | None:
        if self.rule == THEOREM:
            finish = goal.race(self.method, [0], limit)
        else:
            finish = goal.tune(self.method, self._powers(), limit)
        self.finishes.append(finish)
        return finish

    def _powers(self) -> range:
        """Every step while that is cheap, and then those around the trend of the best."""
        best = [finish.power for finish in self.finishes if finish]
        if len(best) < _SIZES_SEARCHED_IN_FULL:
            return _POWERS
        expected = 2 * best[-1] - best[-2]
        return range(expected - 1, expected + 2)


def _sizes(choices: Choices) -> dict[int, int]:
    """Each size with its limit on iterations. `--sessions` is the largest."""
    limits = QUICK_LIMITS if choices.quick else LIMITS
    if (most := choices.sessions) is None:
        return limits
    last = next((limit for size, limit in limits.items() if size >= most), min(limits.values()))
    return {size: limit for size, limit in limits.items() if size < most} | {most: last}


def measure(choices: Choices, log_dir: Path) -> pd.DataFrame:
    rows = []
    for regime, build in REGIMES.items():
        contenders = [Series(*pair) for pair in product(OPTIMIZERS, (THEOREM, TUNED))]
        for sessions, limit in _sizes(choices).items():
            setting = build(**choices.instance | {"sessions": sessions})
            goal = Goal(setting, certified_optimum(setting).bound, TOLERANCES[regime])
            for series in contenders:
                if series.worth_running(limit):
                    finish = series.extend(goal, limit)
                    rows.append(
                        {"regime": regime, "method": series.method, "rule": series.rule}
                        | {"sessions": sessions, "reached": finish is not None}
                        | (finish._asdict() if finish else {"iterations": limit})
                    )
                    print(*rows[-1].values(), sep=", ", file=sys.stderr)
    results = pd.DataFrame(rows)
    labels = ["regime", "method", "rule"]
    log_curves(results[results.reached], labels, "sessions", ["iterations"], log_dir)
    return results


def tabulate(results: pd.DataFrame) -> str:
    sizes, rows = sorted(results.sessions.unique()), []
    for (regime, rule, method), runs in results.groupby(["regime", "rule", "method"]):
        cells = {
            run.sessions: f"{'' if run.reached else '> '}{run.iterations:,}"
            for run in runs.itertuples()
        }
        rows.append([regime, f"{NAMES[method]}, {rule}", *(cells.get(d, "–") for d in sizes)])
    return table(["Problem", "Method", *(f"d = {d:,}" for d in sizes)], rows)


def draw(results: pd.DataFrame) -> dict[str, Figure]:
    title = "Iterations to a fixed accuracy, as the number of sessions grows"
    figure, (row,) = style.panels(title, 1, len(REGIMES), height=3.2, sharex=True, sharey=True)
    for axes, regime in zip(row, REGIMES, strict=True):
        for (method, rule), runs in results[results.regime == regime].groupby(["method", "rule"]):
            _draw_series(axes, runs, method, rule)
        axes.set(title=regime, xlabel="sessions d")
    row[0].set_ylabel("iterations")
    style.legend(figure, 5)
    return {"dimension": figure}


def _draw_series(axes: Axes, runs: pd.DataFrame, method: str, rule: str) -> None:
    colour, tuned, missed = COLOURS[method], rule == TUNED, runs[~runs.reached]
    axes.loglog(
        runs.sessions,
        runs.iterations,
        "o-" if tuned else "o--",
        color=colour,
        linewidth=(2.8 if method == "exp-num" else 1.8) if tuned else 1.2,
        markersize=7 if tuned and method == "exp-num" else 4.5,  # so that a tie shows both
        markerfacecolor=colour if tuned else "white",
        markevery=runs.reached.tolist(),
        label=f"{NAMES[method]}, {rule}",
    )
    axes.plot(missed.sessions, missed.iterations, "^", color=colour, markersize=7)
    if len(missed):
        axes.plot([], [], "^", color=style.GREY, markersize=7, label="more than this")


main = Experiment("dimension", __doc__, measure, tabulate, draw)

if __name__ == "__main__":
    main()
