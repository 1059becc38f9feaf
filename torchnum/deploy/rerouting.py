"""The least change to a routing that brings every link within a limit."""

from collections.abc import Callable, Sequence
from decimal import ROUND_DOWN, ROUND_UP, Context
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import torch

from torchnum.deploy.master import TIE, Goal, Master, Round
from torchnum.deploy.matrices import Matrices
from torchnum.deploy.result import Deployment, deployment, relative_gap, stop
from torchnum.deploy.risk import Risk
from torchnum.deploy.search import Search, balanced
from torchnum.errors import InfeasibleError, InputError, option
from torchnum.limits import limited
from torchnum.model.problem import Problem
from torchnum.solvers.options import Options

# Of the limit: left free, so that rounding does not take a full link above it.
_MARGIN, _MOST_MARGIN = 1e-11, 1e-3
_CANCELLED = 4 * float(np.finfo(float).eps)  # of a load: what taking it off a link may leave
_LEAST_LIMIT_TOL = 1e-7
_LENGTH = 1e-4  # of the tolerance: the cost of a session's longest path, beside 1 for a move
_FOUR_DIGITS = 1e-4


class LimitError(InfeasibleError):
    """No split keeps every link within the limit.

    Attributes:
        links: The indices of the links that prove it, the most decisive first.
        least_limit: The least limit that a split over these paths was found to meet.
        lower_bound: No lower limit can be met. It is close to `least_limit` unless the call was
            stopped.
        fraction: The share of every demand that would fit within the limit that was asked for.
    """

    def __init__(
        self, links: Sequence[int], limit: float, least_limit: float, lower_bound: float
    ) -> None:
        super().__init__(links, limit / least_limit)
        self.limit, self.least_limit, self.lower_bound = limit, least_limit, lower_bound
        self.args = self.links, limit, least_limit, lower_bound

    def describe(self, name: Callable[[int], str]) -> str:
        least = _four_digits(self.least_limit, ROUND_UP)
        if relative_gap(self.least_limit, self.lower_bound) > _FOUR_DIGITS:
            least = f"between {_four_digits(self.lower_bound, ROUND_DOWN)} and {least}"
        return (
            f"no split keeps every link within a utilisation of {self.limit:g}, because of "
            f"{self._named_links(name)}. The least limit that can be met is {least}. Raise the "
            "limit, allow more paths, or add capacity"
        )


def _four_digits(value: float, rounding: str) -> str:
    rounded = Context(prec=4, rounding=rounding).create_decimal(f"{value:.10g}")
    return f"{float(rounded):g}"


def reroute(
    problem: Problem,
    split: Any,
    *,
    limit: float,
    demand: Any = None,
    tol: float = 1e-3,
    time_limit: float | None = None,
) -> Deployment:
    """The split within `limit` that moves the least traffic away from `split`.

    `value` is the traffic that changes its path, in the unit of the demands. That on a path over a
    failed link has to move, and counts. A split that already fits comes back as it is. The time
    limit and Ctrl-C end the call with the best split so far, whose gap is infinite if it is still
    above the limit.

    Args:
        problem: The paths, including those that traffic may move to, and the capacities.
        split: The ratios in service, one for each path.
        limit: The most that any link's load / capacity may be.
        demand: By default the problem's. With a row for each matrix of a series, the limit holds
            for all of them, and the mean traffic counts.
        tol: "optimal" means that `value` is within a factor 1 + `tol` of `lower_bound`.
        time_limit: Seconds for the whole call.

    Raises:
        InfeasibleError: No split meets the limit. Its `least_limit` is the least that one does.
        InputError: The ratios are negative or do not add up to 1, or a demand cannot be carried.
    """
    Options(tol=tol, time_limit=time_limit).validate(problem)
    require_limit(limit)
    with limited(time_limit):
        matrices = Matrices(problem, demand, "deploy.reroute")
        change = _Change(matrices, matrices.as_split(split), float(limit))
        if not change.fits(change.best):
            change.best = _any_that_fits(matrices, change.limit, change.target, change.best)
            change.lessen(tol)
        best, moved = change.best, change.moved(change.best)
        return deployment(
            matrices, best.split, best.worst, moved, change.bound, tol=tol, fits=change.fits(best)
        )


def require_limit(limit: Any) -> None:
    if isinstance(limit, bool) or not (isinstance(limit, Real) and 0 < float(limit) < inf):
        raise InputError(
            f"{option('limit')} is {limit!r:.60}: it must be a utilisation above 0, such as 0.8"
        )


def _any_that_fits(matrices: Matrices, limit: float, target: float, current: Round) -> Round:
    """Within `target` if any split is. If it is stopped first, the split that comes nearest."""
    worst = Risk.named("worst", len(matrices))
    search = Search(matrices, worst, balanced(matrices, worst, _LEAST_LIMIT_TOL))
    search.lower_risk(_LEAST_LIMIT_TOL, enough=target)
    if search.bound <= limit:  # too close to tell
        search.lower_risk(0, enough=target)
    if search.value > limit * (1 + TIE) and (search.bound > limit or not stop()):
        weight = search.proof.sum(0)
        links = np.argsort(-weight, kind="stable")[: np.count_nonzero(weight > 1e-3 * weight.max())]
        raise LimitError(links.tolist(), limit, search.value, search.bound)
    return min(current, search.best, key=lambda found: found.worst.max())


class _Change:
    """The best split so far, and the best bound on the traffic that has to move."""

    def __init__(self, matrices: Matrices, split: np.ndarray, limit: float) -> None:
        self.matrices, self.limit = matrices, limit
        utilisation = matrices.utilisation(split)
        # Ratios are rounded to the problem's dtype, and the LP subtracts from the loads in service.
        cancelled = min(_CANCELLED * utilisation.max(initial=0) / limit, _MOST_MARGIN)
        self.target = limit * (1 - max(_MARGIN, torch.finfo(matrices.problem.dtype).eps, cancelled))
        prices = (utilisation - limit).clip(min=0)
        self.best = self._current = Round(split, utilisation, prices, matrices.path_prices(prices))
        self.bound = self._forced = self.moved(self._current)
        self._toll = matrices.traffic * matrices.working

    def fits(self, found: Round) -> bool:
        return bool(found.worst.max() <= self.limit * (1 + TIE))

    def moved(self, found: Round) -> float:
        left = self._current.split - self.matrices.on_working_paths(found.split)
        return float(self.matrices.traffic @ left.clip(min=0))

    def lessen(self, tol: float) -> None:
        """From `best`, which fits. The moves that lead to it keep the LP feasible."""
        matrices, moved = self.matrices, self.moved(self.best)
        if stop() or not self.fits(self.best) or not moved:
            return
        master = Master(matrices, Risk.named("worst", len(matrices)), self._current, self.limit)
        master.admit(self.best.split)
        scale, target = self.limit / moved, max(self.target, self.best.worst.max())
        longest = matrices.over_session(np.maximum, matrices.length)
        detour = matrices.traffic * matrices.length / np.where(longest > 0, longest, 1)
        toll, path_cost = scale * self._toll, scale * tol * _LENGTH * detour
        goal = Goal(path_cost=path_cost, toll=toll, least_risk=target, most_risk=target)
        for found in master.rounds(goal, self._current):
            self.bound = max(self.bound, self._bound(found, scale))
            more = relative_gap(self.moved(found), self.moved(self.best))
            if self.fits(found) and more <= tol * _LENGTH:
                self.best = found

    def _bound(self, found: Round, scale: float) -> float:
        """By weak duality: each share pays its own path's price, or the toll and the cheapest."""
        price = found.path_prices / scale
        paid = np.minimum(price, self._toll + self.matrices.over_session(np.minimum, price))
        revenue = self.limit * found.prices.sum() / scale
        return self._forced + float(self._current.split @ paid - revenue)
