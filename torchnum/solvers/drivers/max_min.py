"""The solve at α = ∞: max-min fairness, proved by a ceiling on each session's fair rate.

One vector of prices cannot prove more than one level, so the ceilings come from the search.
"""

from functools import cached_property
from math import inf
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from torchnum.errors import option
from torchnum.solvers.certificate.bound import Certificate
from torchnum.solvers.certificate.slack import without_detours
from torchnum.solvers.drivers.advice import Ending
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.drivers.warm import admit
from torchnum.solvers.formulation.axis import peak
from torchnum.solvers.formulation.conversion import as_allocation, rounded_point
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.max_min.method import MaxMin
from torchnum.solvers.solution import Allocation, Check, Status

_WIDE_WEIGHTS = 1e3


class MaxMinSolver(MethodSolver):
    """Holds the latest answer, since a search never offers a worse one, until the search ends."""

    method: MaxMin
    _answer: "_Answer | None" = None
    _old: "_Answer | None" = None  # the warm start, which stands until the search does better

    def start(self, method: type[Method], old: Point | None, tol: float) -> Self:
        if old is not None:
            point = admit(self.instance, old).point
            self._old = _repaired(self.instance, point)
        return self.follow(method(self.instance, old), tol)

    def follow(self, method: Method, tol: float) -> Self:
        self.method = cast(MaxMin, method)
        self.review()
        return self

    def review(self) -> Status | None:
        search = self.method.search
        point = search.answer()
        if self._answer is None or self._answer.point.path_rates is not point.path_rates:
            self._answer = _repaired(self.instance, point)
        self.ceiling = search.ceiling()
        self._latest = _assess(self.instance, self._answer._replace(point=point), self.ceiling)
        if search.finished:
            return Status.OPTIMAL
        if self._old is not None:
            old, latest = _assess(self.instance, self._old, self.ceiling), self._latest
            # The search raises the lowest level first, and until it ends leaves the others there.
            growth = (self._answer.rates / self._old.rates).log_()
            if (
                old.utility > latest.utility
                or self.instance.total(self.instance.weight * growth) < 0
            ):
                self._latest = old
        return None

    @property
    def out_of_time(self) -> bool:
        return False

    def memorise(self) -> None:
        """A search starts from the answer alone."""

    @cached_property
    def ceiling(self) -> Tensor:
        """That of the latest review. With no method to follow, it costs a search of its own."""
        method = MaxMin(self.instance, None)
        method.advance(method.max_iter)
        return method.search.ceiling()

    @property
    def best(self) -> Certificate:
        return self._latest

    @property
    def overload(self) -> float:
        return self._latest.overload

    def assess(self, point: Point) -> Certificate:
        return _assess(self.instance, _repaired(self.instance, point), self.ceiling)

    def value(self, scaled: float) -> float:
        return scaled / self.instance.price_unit  # a level, which is 1 / price

    def allocation_of(self, point: Point) -> Allocation:
        """A path's price is that of its dearest link, so a failed link gets the highest."""
        prices = point.prices.where(self.instance.given.capacity > 0, peak(point.prices))
        return as_allocation(self.instance, point, prices)

    def advice(self, ending: Ending) -> str:
        solution = ending.solution
        cause = ending.cause_and_cure()[0]
        if ending.exhausted:
            return f"{ending.stopped(cause)}. Raise {option('tol')}{self._cure()}"
        settled = int(100 * solution.history[-1].step) if solution.history else 0
        interrupted = solution.status == Status.INTERRUPTED
        cure = "Let it run longer" if interrupted else f"Raise {option(solution.status)}"
        return (
            f"{ending.stopped(cause)}, and {settled} % of the sessions are settled. "
            f"{cure} to settle the rest"
        )

    def progress(self, check: Check, first_gap: float, tol: float) -> float:
        """The share of settled sessions: the gap, their worst, stays wide until the last."""
        return check.step

    def state_dict(self) -> dict[str, Any]:
        return {"method": self.method.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.method.load_state_dict(state["method"])

    def _without_detours(self) -> Point:
        return without_detours(self.instance, self.best.feasible)

    def _concluded(self, point: Point) -> tuple[Allocation, Certificate]:
        answer = self.allocation_of(point)
        if answer.rates.dtype == torch.float64:
            return answer, self.best
        return answer, self.assess(rounded_point(self.instance, point, answer))

    def _cure(self) -> str:
        """What else would gain digits. Rounding grows with the spread of the weights."""
        if self.instance.problem.dtype == torch.float32:
            return ", or use torch.float64"
        weight = self.instance.weight
        spread = peak(weight) * peak(1 / weight)
        return ", or bring the weights closer" if spread > _WIDE_WEIGHTS else ""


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
        feasible=Point(path_rates, point.prices),
        utility=-lowest if lowest > -inf else 0.0,
        dual_bound=-bound if bound > -inf else 0.0,
        excess=shortfall - 1,
        scale=1.0,
        overload=max(0.0, float(peak(loads / instance.capacity - 1))),
    )
