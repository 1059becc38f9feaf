"""One split for a whole series of traffic matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchnum.deploy.master import TIE, Goal, Round
from torchnum.deploy.matrices import Matrices
from torchnum.deploy.result import Deployment, deployment, relative_gap, stop
from torchnum.deploy.risk import Risk
from torchnum.deploy.search import Search, balanced
from torchnum.limits import limited
from torchnum.model.problem import Problem
from torchnum.solvers.options import Options

# Of the tolerance: how near its optimum the mean must be. Shortening the paths would spend any
# slack on filling spare links to the level of the worst, which later traffic then overloads.
_TIED = 0.05
_GOLDEN = (5**0.5 - 1) / 2


def robust(
    problem: Problem,
    demand: Any,
    *,
    risk: str | float = "mean",
    tol: float = 1e-3,
    time_limit: float | None = None,
) -> Deployment:
    """The one split that keeps the worst utilisations of a series lowest.

    Ties are broken by the mean of the worst utilisations, and then by the length that the mean
    traffic travels. A session without any traffic takes its shortest path. The time limit and
    Ctrl-C end the call with the best split so far.

    Args:
        problem: The paths and the capacities. Its own demands play no part.
        demand: A row for each traffic matrix and a column for each session, as `Series.demand`.
        risk: "mean" or "worst" of the rows' worst utilisations, or a level such as 0.95 for the
            mean of the highest 5 %.
        tol: "optimal" means that `value` is within a factor 1 + `tol` of `lower_bound`.
        time_limit: Seconds for the whole call.

    Raises:
        InputError: A demand is unbounded, or has no path that avoids the failed links.
    """
    Options(tol=tol, time_limit=time_limit).validate(problem)
    with limited(time_limit):
        matrices = Matrices(problem, demand, "deploy.robust")
        measure = Risk.named(risk, len(matrices))
        start = balanced(matrices, measure, tol)
        search = Search(matrices, measure, _on_single_paths(matrices, start))
        if len(matrices) == 1 and search.value:  # the solver's answer is then optimal
            search.master.admit(start.split)
        search.lower_risk(tol * _TIED if measure.is_mean else tol)
        _break_ties(search, tol)
        best = search.best
        if stop() and measure.of(start.worst) < search.value:
            best = start
        value = measure.of(best.worst)
        return deployment(matrices, best.split, best.worst, value, search.bound, tol=tol)


def _on_single_paths(matrices: Matrices, start: Round) -> Round:
    """A vertex, from which the LP splits only the sessions that it must.

    Each session draws its path in proportion to the ratios, from a low-discrepancy sequence, so
    the loads change little.
    """
    total, draw = start.split.cumsum(), matrices.session * _GOLDEN % 1
    drawn = np.floor(total + draw) - np.floor(np.append(0, total[:-1]) + draw)
    split = matrices.normalised(drawn * (start.split > 0))
    return start._replace(split=split, utilisation=matrices.utilisation(split))


def _break_ties(search: Search, tol: float) -> None:
    matrices, most_risk = search.matrices, search.value
    if most_risk == 0:
        return
    if not search.risk.is_mean:
        _minimize(search, Goal(mean=1, most_risk=most_risk), _mean, tol)
    cost = matrices.traffic * matrices.length
    if (total := cost @ search.best.split) > 0:
        cost *= most_risk / total  # to the size of the LP's other numbers
        most_risk, most_mean = max(most_risk, search.value), _mean(search.best)
        goal = Goal(path_cost=cost, most_risk=most_risk, most_mean=most_mean)
        _minimize(search, goal, lambda found: float(cost @ found.split), tol)


def _minimize(search: Search, goal: Goal, objective: Callable[[Round], float], tol: float) -> None:
    """A split counts once the rows that it still breaks cost it next to nothing."""
    if stop():
        return
    close = tol * _TIED
    most_risk = min(goal.most_risk * (1 + close), search.bound * (1 + tol))
    most_risk = max(most_risk, goal.most_risk * (1 + TIE))
    most_mean, bound = goal.most_mean * (1 + max(close, TIE)), 0.0
    for found in search.master.rounds(goal, search.best):
        fits = search.risk.of(found.worst) <= most_risk and _mean(found) <= most_mean
        if fits and objective(found) <= objective(search.best):
            search.best = found
        bound = max(bound, found.bound)
        if relative_gap(objective(search.best), bound) <= close:
            return


def _mean(found: Round) -> float:
    return float(found.worst.mean())
