"""The goal of α = ∞: max-min fairness, proved by a ceiling on each session's fair rate.

One vector of prices cannot prove more than one level, so the ceilings come from the search.
"""

from collections.abc import Iterable
from functools import cached_property
from math import inf
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnum.errors import option
from torchnum.model.utility import AlphaFair, Utility
from torchnum.solvers.goals.base import Ending, Judge
from torchnum.solvers.goals.certificate import Certificate
from torchnum.solvers.goals.sharing import SharingGoal
from torchnum.solvers.methods.max_min.method import MaxMin
from torchnum.solvers.prepare.instance import Instance, Point, peak
from torchnum.solvers.solution import Allocation, Check, Status

_WIDE_WEIGHTS = 1e3


class MaxMinFairness(SharingGoal[MaxMin]):
    needs = "alpha=inf"
    methods: ClassVar = {"max-min": "max_min.method.MaxMin"}
    supports = MaxMin.supports

    def utility(self) -> Utility:
        return AlphaFair(1.0)  # a max-min price is weight / rate

    def judge(self, method: MaxMin, tol: float) -> Judge:
        return MaxMinJudge(self, method)

    def assess(self, path_rates: Tensor, prices: Tensor) -> Certificate:
        answer = _repaired(self.instance, self.presolved.point(path_rates, prices))
        return _assess(self.instance, answer, self._ceiling)

    @cached_property
    def _ceiling(self) -> Tensor:
        method = MaxMin(self.instance, None)
        method.advance(method.max_iter)
        return method.search.ceiling()

    def value(self, scaled: float) -> float:
        return scaled / self.presolved.price_unit  # a level, which is 1 / price

    def price_failed_links(self, prices: Tensor, failed: Tensor) -> Tensor:
        return prices.where(~failed, prices.max())  # a path's price is that of its dearest link

    def advice(self, ending: Ending) -> str:
        solution, dtype = ending.solution, self.problem.dtype
        outcome = (
            f"after {solution.iterations:,} iterations. The rates are feasible, with gap "
            f"{solution.gap:.2g} (tol {ending.tol:g})"
        )
        if ending.exhausted:
            return f"stopped at the limit of {dtype} {outcome}. Raise {option('tol')}{self._cure()}"
        settled = solution.history[-1].step if solution.history else 0
        outcome += f", and {int(100 * settled)} % of the sessions are settled"
        if solution.status == Status.INTERRUPTED:
            return f"stopped on an interrupt {outcome}. Let it run longer to settle the rest"
        limit = option(solution.status)
        return f"stopped at {solution.status} {outcome}. Raise {limit} to settle the rest"

    def _cure(self) -> str:
        """What else would gain digits. Rounding grows with the spread of the weights."""
        if self.problem.dtype == torch.float32:
            return ", or use torch.float64"
        weight = self.instance.weight
        spread = peak(weight) * peak(1 / weight)
        return ", or bring the weights closer" if spread > _WIDE_WEIGHTS else ""

    @staticmethod
    def progress(check: Check, first_gap: float, tol: float) -> float:
        """The share of settled sessions: the gap, their worst, stays wide until the last."""
        return check.step


class MaxMinJudge(Judge):
    """Holds the latest answer, since a search never offers a worse one, until the search ends."""

    def __init__(self, goal: MaxMinFairness, method: MaxMin) -> None:
        self.goal, self.search = goal, method.search
        self.answer: _Answer | None = None
        self.consider(method.candidates())

    def consider(self, points: Iterable[Point]) -> None:
        instance = self.goal.instance
        for point in points:
            if self.answer is None or self.answer.point.path_rates is not point.path_rates:
                self.answer = _repaired(instance, point)
            self.ceiling, finished = self.search.ceiling(), self.search.finished
            self.latest = _assess(instance, self.answer._replace(point=point), self.ceiling)
            self.overload, self.satisfied = self.latest.overload, finished

    @property
    def best(self) -> Certificate:
        return self.latest

    def conclude(self, answer: Allocation) -> Certificate:
        if answer.rates.dtype == torch.float64:
            return self.latest
        point = self.goal.presolved.point(answer.path_rates, answer.prices)
        return _assess(self.goal.instance, _repaired(self.goal.instance, point), self.ceiling)


class _Answer(NamedTuple):
    point: Point  # as it was offered
    loads: Tensor
    path_rates: Tensor  # made feasible
    rates: Tensor


def _repaired(instance: Instance, point: Point) -> _Answer:
    loads = instance.loads(point.path_rates)
    path_rates = instance.repair(point.path_rates, loads)
    return _Answer(point, loads, path_rates, instance.sessions.sum(path_rates))


def _assess(instance: Instance, answer: _Answer, ceiling: Tensor) -> Certificate:
    """Hold each rate against its ceiling. The utility is the lowest level."""
    point, loads, path_rates, rates = answer
    ends = [peak(ceiling / rates), peak(-rates / instance.weight), peak(-ceiling / instance.weight)]
    shortfall, lowest, bound = instance.ranks.max(torch.stack(ends)).tolist()
    return Certificate(
        point=point._replace(loads=loads),
        path_rates=path_rates,
        utility=-lowest if lowest > -inf else 0.0,
        dual_bound=-bound if bound > -inf else 0.0,
        excess=shortfall - 1,
        scale=1.0,
        overload=max(0.0, float(peak(loads / instance.capacity - 1))),
    )
