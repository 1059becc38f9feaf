"""What a `NUMModel` holds beside its parameter: a method, driven one step at a time."""

import time
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.devices import require_float64
from torchnum.errors import InputError
from torchnum.model.capabilities import require_support
from torchnum.model.problem import Problem
from torchnum.solvers.certificate.bound import assess, conclude
from torchnum.solvers.drivers.choice import FAIR, choose_goal, find_method
from torchnum.solvers.drivers.prepare import prepare_goal
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.formulation.conversion import all_prices, as_start
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.exp_num.lagrangian import LagrangianPoint
from torchnum.solvers.methods.exp_num.mirror import MirrorMethod, Progress
from torchnum.solvers.methods.exp_num.term import AddedTerm
from torchnum.solvers.module.slots import Slots, paths_of, revived
from torchnum.solvers.module.step import Step
from torchnum.solvers.module.tangent import Term, with_term
from torchnum.solvers.solution import Allocation, Solution, Status

NUMBERS = ("capacity", "demand", "weight")  # that can be changed under a running loop
_LEAST = 1e-4  # of a path's even share after a change: a step only multiplies its rate


class Run:
    """Does for a user's loop what `Driver` and `MirrorMethod.advance` do for `solve`."""

    def __init__(
        self,
        problem: Problem,
        name: str,
        start: Solution | Allocation | None = None,
        least: float = 0,
    ) -> None:
        kind = cast(type[MirrorMethod], find_method(name, FAIR)[1])
        require_support(problem.capabilities, kind.supports, "NUMModel")
        if problem.is_max_min:
            raise InputError("alpha is inf, and NUMModel has no max-min fairness: use solve()")
        self.problem, self.name, self.started = problem, name, time.perf_counter()
        self.watch = problem.watch("NUMModel")
        goal = choose_goal(problem, Ranks())
        self.instance = instance = prepare_goal(goal, problem, "auto", Ranks()).instance
        self.solve = MethodSolver(instance)
        point = as_start(instance, start)
        self.method = kind(instance, point and revived(instance, point, least))
        self.slots: Slots | None = None  # once the numbers have been changed
        self.earlier_iterations = 0  # likewise
        self.utility_unit = instance.rate_unit * instance.price_unit
        self.open: Step | None = None  # the latest that a forward pass made
        self.taken: Step | None = None  # the latest that a backward pass reached
        self._begin_round()

    def changed(self, problem: Problem, parameter: Tensor) -> "Run":
        """A run on the same paths with other numbers, which goes on from `parameter`."""
        self._require_rates(parameter)
        instance, method = self.instance, self.method
        path_rates = instance.routing.exported(parameter * method.unit * instance.rate_unit)[0]
        prices = all_prices(instance, method.at.prices) * instance.price_unit
        start = Allocation(path_rates[:0], path_rates, prices, prices[:0])
        run = Run(problem, self.name, start, _LEAST if method.entropic else 0)
        run.started, run.earlier_iterations = self.started, self.iterations
        run.slots = Slots.covering(
            run.instance, self.slots.paths if self.slots else paths_of(instance)
        )
        if method.term is not None:
            if method.progress.steps:  # so that its curvature is measured however often this is
                method.term.end_round(method.lagrangian.rate_size)
            run.method.term = method.term.on(run.instance)
            run._begin_round()
        return run

    def own(self, parameter: Tensor) -> Tensor:
        """The method's part of the model's parameter. All calls but `update` take that."""
        return parameter if self.slots is None else parameter.index_select(0, self.slots.live)

    def parameter(self) -> Tensor:
        """The model's parameter at the method's point."""
        own = self.method.parameter()
        return own if self.slots is None else self.slots.filled(own)

    def step_at(self, parameter: Tensor) -> Step:
        """The step that gathers the gradients at this value of the parameter."""
        if self.open is not None and self.open.is_at(parameter):
            return self.open
        step = Step(self.method, parameter.detach(), self.utility_unit, self._take)
        if torch.is_grad_enabled():  # a look at the value, as in validation, leaves no trace
            self.open = step
        return step

    def value(self, step: Step) -> Tensor:
        at = self.method.at._replace(path_rates=step.path_rates)
        scaled = self.method.lagrangian.value(at, step.response)
        return scaled * self.utility_unit + self.instance.utility_offset

    def update(self, whole: Tensor) -> None:
        method, step, parameter = self.method, self.taken, self.own(whole)
        if step is None:
            raise InputError(
                "update() found no gradient: call it once after each model().backward() and "
                "optimizer.step()"
            )
        if not self.iterations:
            step.require_ascent(parameter)
        if (gradient := step.added_gradient()) is not None or method.term is not None:
            self._observe(step, gradient)
        method.update(parameter, step.response)
        self.open = self.taken = None
        if method.progress.steps == method.check_every:
            self._require_rates(parameter)
            method.end_round()
            self._begin_round()
            whole.copy_(self.parameter())

    @property
    def iterations(self) -> int:
        return self.earlier_iterations + self.method.iterations + self.method.progress.steps

    def solution(self, parameter: Tensor, tol: float, term: Term | None = None) -> Solution:
        self._require_rates(parameter)
        method = self.method
        # The mean counts even just after a restart, which may have unsettled the last point.
        last = Point(parameter * method.unit, method.at.prices)
        mean = Point(method.mean.path_rates, method.mean.prices)
        solve = self.solve.follow(method, tol)
        about: dict[str, Any] = {
            "iterations": self.iterations,
            "seconds": time.perf_counter() - self.started,
            "method": self.name,
            "status": Status.MAX_ITER,
        }
        if term is not None:
            proofs = (assess(self.instance, each) for each in (last, mean))
            answers = (
                solve.solution_of(*conclude(self.instance, each, each.feasible), **about)
                for each in proofs
            )
            best = min(
                (with_term(self.problem, each, term) for each in answers), key=lambda each: each.gap
            )
            return replace(best, status=Status.OPTIMAL) if best.gap <= tol else best
        if method.term is None:
            solve.incumbent.consider([last, mean])
            solution = solve.solution(keep_detours=False, **about)
        else:  # the utility cannot say which point is better, or that a detour is of no use
            of_last, of_mean = method.residuals()
            point = mean if method.age and of_mean < of_last else last
            solve.incumbent.consider([point])
            proof = solve.assess(point)
            solution = solve.solution_of(*conclude(self.instance, proof, proof.feasible), **about)
        status = solve.incumbent.status
        return replace(solution, status=status) if status and solution.gap <= tol else solution

    def state_dict(self) -> dict[str, Any]:
        """The state before this round, from which its Lagrangian follows, and the steps since."""
        method, changes = self.method, {}
        if self.slots is not None:
            numbers = {name: getattr(self.problem, name).clone() for name in NUMBERS}
            changes = {"numbers": numbers, "slots": self.slots.paths}
            changes |= {"earlier_iterations": self.earlier_iterations}
        return changes | {
            "before_round": self.before_round,
            "at": list(method.at),
            "progress": list(method.progress),
            "term": self._term_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        method, state = self.method, _moved(state, self.problem.device)
        self.slots = Slots.covering(self.instance, state["slots"]) if "slots" in state else None
        self.earlier_iterations = state.get("earlier_iterations", 0)
        method.load_state_dict(state["before_round"]["method"])
        self._load_term(state["before_round"]["term"])
        self._begin_round()
        method.at, method.progress = LagrangianPoint(*state["at"]), Progress(*state["progress"])
        self._load_term(state["term"])
        self.open = self.taken = None

    def to(self, device: torch.device) -> "Run":
        require_float64(device, "NUMModel", "keep it on the CPU")
        return _restore(self.problem.to(device), self.name, self.state_dict())

    def __reduce__(self) -> tuple[Any, ...]:
        """A backend holds sparse tensors and compiled code, which are rebuilt and not copied."""
        return _restore, (self.problem, self.name, self.state_dict())

    def _take(self, step: Step) -> None:
        self.taken = step

    def _begin_round(self) -> None:
        self.before_round = {"method": self.method.state_dict(), "term": self._term_state()}
        self.method.begin_round()

    def _observe(self, step: Step, gradient: Tensor | None) -> None:
        method, path_rates = self.method, step.path_rates
        gradient = torch.zeros_like(path_rates) if gradient is None else gradient
        if method.term is None:
            method.term = AddedTerm(method.instance, path_rates, gradient)
        method.term.observe(
            path_rates, gradient, step.response.bids, method.age + method.progress.steps + 1
        )

    def _term_state(self) -> dict[str, Any] | None:
        return None if self.method.term is None else self.method.term.state_dict()

    def _load_term(self, state: dict[str, Any] | None) -> None:
        self.method.term = None
        if state is not None:
            self.method.term = AddedTerm(
                self.method.instance, state["path_rates"], state["gradient"]
            )
            self.method.term.load_state_dict(state)

    def _require_rates(self, parameter: Tensor) -> None:
        self.watch.require_unedited()
        if not (parameter.isfinite() & (parameter >= 0)).all():
            raise InputError(
                "the rates of NUMModel are negative or not finite: optimize them with "
                f"torchnum.{self.method.optimizer.__name__}, and check the terms that you add"
            )


def _restore(problem: Problem, name: str, state: dict[str, Any]) -> Run:
    run = Run(problem, name)
    run.load_state_dict(state)
    return run


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _moved(each, device) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_moved(each, device) for each in value]
    return value.to(device) if isinstance(value, Tensor) else value
