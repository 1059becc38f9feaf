"""The stages that answer the caller, and the plainest of them: one method on one instance."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

from torchnum.kernels.constants import TINY
from torchnum.model.capabilities import Capability
from torchnum.solvers.certificate.bound import Certificate, assess, conclude, reported
from torchnum.solvers.certificate.incumbent import Incumbent
from torchnum.solvers.certificate.slack import without_detours
from torchnum.solvers.checkpoint.migration import upgraded
from torchnum.solvers.drivers.advice import Ending, advice
from torchnum.solvers.drivers.driver import Stage
from torchnum.solvers.drivers.pace import DETOURS, FIRST_STEPS, SESSION_TESTS, Cadence, Pace
from torchnum.solvers.drivers.warm import admit, in_problem_units, made_to_fit, recalled
from torchnum.solvers.formulation.conversion import as_allocation, as_start, as_value
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.formulation.sessions import warn_of_starved
from torchnum.solvers.methods.base import Method
from torchnum.solvers.solution import Allocation, Check, Solution, Status
from torchnum.solvers.state import Memory

_FAR, _WORSENED = 0.25, 3  # a gap, and its factor over the warm start's own


class Solver(Stage):
    """A stage that has an answer at every moment."""

    memory: Memory | None = None  # of the last solve, if one is kept
    paced = False  # whether it may leave work out, or stop early, to end before the time limit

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

    def memorise(self) -> None:
        """Overwrite `memory` with what would help the next solve."""
        if self.memory is not None:
            vars(self.memory).update(vars(Memory()))

    def progress(self, check: Check, first_gap: float, tol: float) -> float:
        """How much of the work is done, from 0 to 1: by default, the gap's digits."""
        if check.gap <= tol:
            return 1.0
        if check.gap < first_gap < math.inf:
            return math.log(first_gap / check.gap) / math.log(first_gap / tol)
        return 0.0


class MethodSolver(Solver):
    """One method on one instance. It can `assess` other answers before it has begun."""

    incumbent: Incumbent
    cadence = Cadence()
    old_gap = math.inf  # of the warm start, on its own problem
    _deferred: tuple[Point, Callable[[], Method]] | None = None  # a warm method, until it is needed

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.starved = instance.session_term.starved(instance.routing)

    def begin(self, method: type[Method], warm_start: Solution | None, tol: float) -> None:
        warn_of_starved(self.starved, self.instance.ranks)
        entries = self.instance.problem.routes.num_entries
        listed = Capability.ALL_PATHS not in self.instance.problem.capabilities
        self.pace = Pace(entries, enabled=self.paced and listed)
        self.old_gap = warm_start.gap if warm_start else self.old_gap
        self.start(method, as_start(self.instance, warm_start), tol)

    def start(self, method: type[Method], old: Point | None, tol: float) -> Self:
        """From now on the answer is no worse than `old` made to fit, with its newcomers served."""
        instance = self.instance
        if old is None or not instance.session_term.elastic:
            return self.follow(method(instance, old), tol)
        memory = recalled(instance, self.memory)
        latest, self.cadence = old, Cadence.recalled(memory.figures)
        self.pace.recall(memory.figures)
        if memory.per_path:
            latest = Point(memory.per_path["rates"], memory.per_link["prices"])
        start, added, essential = admit(instance, latest)
        with self.pace.certifying():
            self.incumbent = Incumbent(instance, method, tol, start)
        # After so large a change, the old point only misleads the method about its steps.
        old_gap = memory.figures.get("gap", self.old_gap)
        far = self.incumbent.latest.gap > max(_FAR, _WORSENED * old_gap)
        first = None if far else start._replace(memory=memory)
        self._deferred = start, partial(method, instance, first)
        if (latest is not old or added is not None) and not essential:
            self.incumbent.note(assess(instance, made_to_fit(instance, old, added)))
        return self

    def follow(self, method: Method, tol: float) -> Self:
        """Assess this method's points from now on, and forget those so far."""
        with self.pace.certifying():
            self.method, self.incumbent = method, Incumbent(self.instance, type(method), tol)
        return self

    @cached_property
    def pace(self) -> Pace:
        return Pace()

    @cached_property
    def method(self) -> Method:
        assert self._deferred is not None
        method, self._deferred = self._deferred[1](), None
        return method

    def review(self) -> Status | None:
        hurried = not self.pace.affords(SESSION_TESTS)
        if self._deferred and self.pace.iterations(after=FIRST_STEPS) < 1:
            self.incumbent.consider(self._deferred[:1], hurried=hurried)
        else:
            points, weight = self.method.candidates(), self.method.check_weight
            self.incumbent.consider(points, weight, hurried=hurried)
        return self.incumbent.status

    @property
    def out_of_time(self) -> bool:
        return self.pace.iterations() < 1 or self._deferred is not None

    def until_check(self) -> int:
        wanted = self.cadence.until_check(self.method.until_check())
        return max(int(min(wanted, self.pace.iterations())), 1)

    def advance(self, iterations: int) -> None:
        with self.pace.iterating(iterations):
            self.method.advance(iterations)
        self.cadence = self.cadence.after(iterations)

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
        return Check(
            iteration,
            seconds,
            *figures,
            self.overload,
            0.0 if self._deferred else self.method.step_size,
        )

    def allocation(self) -> Allocation:
        return self.allocation_of(self.best.feasible)

    def solution(self, *, keep_detours: bool, **about: Any) -> Solution:
        point = (
            self.best.feasible
            if keep_detours or not self.pace.affords(DETOURS)
            else self._without_detours()
        )
        return self.solution_of(*self._concluded(point), **about)

    def solution_of(self, answer: Allocation, proof: Certificate, **about: Any) -> Solution:
        return self.instance.link_term.result(
            **reported(self.instance, answer, proof, self.value), **about
        )

    def memorise(self) -> None:
        """The method's own point: a repair lowers the rates, and each would lower them again."""
        if self.memory is None:
            return
        point = self.incumbent.latest.point
        held = Memory() if self._deferred else self.method.memory()
        held.per_path["rates"], held.per_link["prices"] = point.path_rates, point.prices
        held.figures = self.cadence.figures() | self.pace.figures()
        held.figures["gap"] = min(self.incumbent.latest.gap, 1 / TINY)
        held = in_problem_units(self.instance, held)
        if self._deferred:  # no method has run, so what the last one left still holds
            held.per_path = self.memory.per_path | held.per_path
            held.per_link = self.memory.per_link | held.per_link
        vars(self.memory).update(vars(held))

    def advice(self, ending: Ending) -> str:
        return advice(ending, self.instance, self.incumbent.termination.method)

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
