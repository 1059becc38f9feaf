"""The stages that answer the caller, and the plainest of them: one method on one instance."""

import math
from abc import abstractmethod
from typing import Any, Self

from torchnum.solvers.certificate.bound import Certificate, assess, conclude, reported
from torchnum.solvers.certificate.incumbent import Incumbent
from torchnum.solvers.certificate.slack import without_detours
from torchnum.solvers.checkpoint.migration import upgraded
from torchnum.solvers.drivers.advice import Ending, advice
from torchnum.solvers.drivers.driver import Stage
from torchnum.solvers.formulation.conversion import as_allocation, as_start, as_value
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.formulation.sessions import warn_of_starved
from torchnum.solvers.methods.base import Method
from torchnum.solvers.solution import Allocation, Check, Solution, Status


class Solver(Stage):
    """A stage that has an answer at every moment."""

    @abstractmethod
    def begin(self, method: type[Method], warm_start: Solution | None, tol: float) -> None:
        """Go to the first point, and warn of the sessions that can get nothing."""

    @abstractmethod
    def check(self, iteration: int, seconds: float) -> Check:
        """The figures of the latest review."""

    @abstractmethod
    def allocation(self) -> Allocation:
        """The best answer so far."""

    @abstractmethod
    def solution(self, *, keep_detours: bool, **about: Any) -> Solution:
        """The last answer, certified as it is rounded. `about` has the fields about the run."""

    @abstractmethod
    def advice(self, ending: Ending) -> str:
        """The warning for a solution that is not optimal."""

    def progress(self, check: Check, first_gap: float, tol: float) -> float:
        """How much of the work is done, from 0 to 1: by default, the gap's digits."""
        if check.gap <= tol:
            return 1.0
        if check.gap < first_gap < math.inf:
            return math.log(first_gap / check.gap) / math.log(first_gap / tol)
        return 0.0


class MethodSolver(Solver):
    """One method on one instance. It can `assess` other answers before it has begun."""

    method: Method
    incumbent: Incumbent

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.starved = instance.session_term.starved(instance.routing)

    def begin(self, method: type[Method], warm_start: Solution | None, tol: float) -> None:
        warn_of_starved(self.starved, self.instance.ranks)
        self.follow(method(self.instance, as_start(self.instance, warm_start)), tol)

    def follow(self, method: Method, tol: float) -> Self:
        """Assess this method's points from now on, and forget those so far."""
        self.method, self.incumbent = method, Incumbent(self.instance, type(method), tol)
        return self

    def review(self) -> Status | None:
        self.incumbent.consider(self.method.candidates(), self.method.check_weight)
        return self.incumbent.status

    def until_check(self) -> int:
        return self.method.until_check()

    def advance(self, iterations: int) -> None:
        self.method.advance(iterations)

    @property
    def best(self) -> Certificate:
        return self.incumbent.best

    @property
    def overload(self) -> float:
        """Of the method's latest point."""
        return self.incumbent.overload

    def assess(self, point: Point) -> Certificate:
        """What anybody's point proves."""
        return assess(self.instance, point, as_given=True)

    def value(self, scaled: float) -> float:
        """A certificate's utility or bound as a result reports it."""
        return as_value(self.instance, scaled)

    def allocation_of(self, point: Point) -> Allocation:
        return as_allocation(self.instance, point)

    def check(self, iteration: int, seconds: float) -> Check:
        best = self.best
        figures = self.value(best.utility), self.value(best.dual_bound), best.gap
        return Check(iteration, seconds, *figures, self.overload, self.method.step_size)

    def allocation(self) -> Allocation:
        return self.allocation_of(self.best.feasible)

    def solution(self, *, keep_detours: bool, **about: Any) -> Solution:
        point = self.best.feasible if keep_detours else self._without_detours()
        return self.solution_of(*self._concluded(point), **about)

    def solution_of(self, answer: Allocation, proof: Certificate, **about: Any) -> Solution:
        return self.instance.link_term.result(
            **reported(self.instance, answer, proof, self.value), **about
        )

    def advice(self, ending: Ending) -> str:
        return advice(ending, self.instance, type(self.method))

    def state_dict(self) -> dict[str, Any]:
        return {"method": self.method.state_dict(), "judge": self.incumbent.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = upgraded(state, self.instance)
        self.method.load_state_dict(state["method"])
        self.incumbent.load_state_dict(state["judge"])

    def _without_detours(self) -> Point:
        shortened = self.incumbent.termination.shortened
        return shortened or without_detours(self.instance, self.best.feasible)

    def _concluded(self, point: Point) -> tuple[Allocation, Certificate]:
        best = self.best
        if self.incumbent.primal is not self.incumbent.dual and self.instance.session_term.elastic:
            best = self.assess(best.feasible)  # two figures of different points would cancel
        return conclude(self.instance, best, point)
