"""Solve one chunk of a batch together, in stages between which the finished samples leave."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.model.capabilities import Capability
from torchnum.model.inputs import distinct
from torchnum.solvers.batch.results import Answers
from torchnum.solvers.batch.state import Converge, Schedule, State, begin
from torchnum.solvers.certificate.bound import FINEST, Certificate, assess, conclude, reported
from torchnum.solvers.certificate.slack import without_detours
from torchnum.solvers.certificate.termination import SessionTests
from torchnum.solvers.formulation.conversion import as_start, as_value
from torchnum.solvers.formulation.guarantee import Guarantee
from torchnum.solvers.formulation.instance import Instance, Numbers, rows_of
from torchnum.solvers.formulation.paths import ListedPaths
from torchnum.solvers.formulation.presolve import BALANCING, Formulation, prepare
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.primal_dual.balancing import Balancing
from torchnum.solvers.methods.primal_dual.method import PrimalDual
from torchnum.solvers.solution import Allocation, Status

_HANDOVER = 6000  # iterations after which the single solver takes a sample over
_STRICTER = 0.15  # the next target, of the last, for a sample that met it and is not yet optimal
_STRICTEST = 1e-4  # of `Engine.target`
_WIDE, _CAUTION = 1e3, 0.03  # sessions whose sizes differ by this start from this part of `target`
_STAGE_WORK = 10**7  # paths times iterations of a sample, between certificates
_SHORTEST_STAGE, _LONGEST_STAGE = 200, 2000  # iterations; each stage begins with a restart
_LEAST_SLACK = 1e-4  # of a link: minimums that leave less go to the single solver
_FITTING_STAGES = 3


class Outcome(NamedTuple):
    answers: list[Answers]
    hard: list[Answers]  # unfinished: starts for the single solver
    deferred: list[int]  # not begun: the single solver must solve or refuse them


@dataclass(frozen=True, kw_only=True)
class Engine:
    formulation: Formulation
    routing: ListedPaths
    converge: Converge
    tol: float
    target: float  # the gap to iterate to
    max_iter: int | None
    keep_detours: bool
    trim_minimums: bool
    stopped: Callable[[], Status | None]

    @property
    def elastic(self) -> bool:
        return self.formulation.session_term.elastic

    @property
    def method(self) -> type[PrimalDual]:
        return PrimalDual if self.elastic else Balancing

    def solve(self, numbers: Numbers, start: Point | None) -> Outcome:
        """`start` is in the caller's order and units, with a row for each sample."""
        usual, guarantee = ~invalid_rows(numbers), None
        if self.elastic and Capability.MINIMUM in self.routing.problem.capabilities:
            guarantee, fits = self._fit_minimums(numbers)
            usual &= fits
        instance = self._prepare(numbers, guarantee)
        usual &= _is_ordinary(instance)
        outcome = Outcome([], [], (~usual).nonzero().flatten().tolist())
        if len(index := usual.nonzero().flatten()):
            instance = instance.samples(usual)
            start = start and _as_start(instance, rows_of(start, usual))
            self._finish(index, instance, begin(instance, self.method, start), outcome)
        return outcome

    def _prepare(self, numbers: Numbers, guarantee: Guarantee | None = None) -> Instance:
        utility = self.formulation.session_term.utility(self.routing.problem)
        return prepare(self.formulation, self.routing, utility, numbers, guarantee)

    def _fit_minimums(self, numbers: Numbers) -> tuple[Guarantee, Tensor]:
        """Balance each sample's minimums. The mask says where that leaves slack on every link."""
        size, minimum = len(numbers.demand), self.routing.problem.minimum.double()
        allowed = (numbers.demand >= minimum).all(1)
        trimmed = minimum.expand(size, -1) if allowed.all() else minimum.minimum(numbers.demand)
        rows = max(len(distinct(each)) for each in (numbers.capacity, trimmed))  # 1 if all agree
        balancer = replace(self, formulation=BALANCING)
        instance = balancer._prepare(numbers._replace(demand=trimmed).take(slice(rows)))
        state = begin(instance, balancer.method, None)
        for _ in range(_FITTING_STAGES * self.routing.multipath):
            worst = -assess(instance, state.point).utility
            if self.stopped() or not (worst > 0.5).any():
                break
            # With this gap, a routing leaves most of the slack that any could.
            target = ((1 - worst).abs_() / 4).clamp_(_LEAST_SLACK, 0.1)
            state, _ = balancer._stage(instance, state, target, _HANDOVER)
        found = assess(instance, Point(state.path_rates, state.prices))
        fits = _is_ordinary(instance) & (-found.utility < 1 - _LEAST_SLACK)
        path_rates = self.routing.per_path(found.feasible.path_rates * instance.rate_unit)
        closed = torch.zeros_like(numbers.capacity[0], dtype=torch.bool)
        guarantee = Guarantee(trimmed, trimmed, path_rates.expand(size, -1), closed)
        return guarantee, fits & (allowed | self.trim_minimums)

    def _finish(self, index: Tensor, instance: Instance, state: State, outcome: Outcome) -> None:
        limit = _HANDOVER if self.max_iter is None else min(self.max_iter, _HANDOVER)
        target = self._first_target(instance)
        while True:
            stop = state.iterations
            if limit and not self.stopped():
                state, stop = self._stage(instance, state, target, limit)
            certificate = assess(instance, state.point)
            optimal, shortened = self._is_optimal(instance, certificate)
            target = target.where(state.iterations >= stop, target * _STRICTER)
            stuck = (target < _STRICTEST * self.target) | ~state.prices.isfinite().all(1)
            spent, stopped = state.iterations >= limit, self.stopped()
            hard = ~optimal & (spent & (limit != self.max_iter) | stuck & ~spent)
            ended = optimal | hard | spent | bool(stopped)
            if ended.any():
                answers = self._answers(index, instance, certificate, shortened, ended)
                answers.fields["iterations"] = state.iterations[ended]
                # If the gap of an optimal answer is above `tol`, more iterations would not help.
                proved = optimal[ended] & (answers.fields["gap"] <= self.tol)
                exhausted, hard = (optimal | spent)[ended] & ~proved, hard[ended]
                for rows, status, kept in (
                    (proved, Status.OPTIMAL, outcome.answers),
                    (exhausted & ~hard, Status.MAX_ITER, outcome.answers),
                    (hard, Status.MAX_ITER, outcome.hard),
                    (~(proved | exhausted | hard), stopped or Status.MAX_ITER, outcome.answers),
                ):
                    if rows.any():
                        kept.append(answers.take(rows)._replace(status=status))
            if ended.all():
                return
            index, target = index[~ended], target[~ended]
            instance, state = instance.samples(~ended), state.take(~ended)

    def _first_target(self, instance: Instance) -> Tensor:
        """Curved sessions of very different sizes need a finer gap, which spares a retry."""
        sizes = instance.ceiling
        target = sizes.new_full(sizes.shape[:1], self.target)
        if not instance.aversion.any():
            return target
        wide = sizes.amax(1) > _WIDE * sizes.where(sizes > 0, inf).amin(1)
        finer = max(_CAUTION * self.target, min(self.target, FINEST[torch.float64]))
        return target.masked_fill_(wide, finer)

    def _stage(
        self, instance: Instance, state: State, target: Tensor, limit: int
    ) -> tuple[State, Tensor]:
        """Iterate. A sample that ends short of the returned `stop` has met its target."""
        method, left = self.method, limit - state.iterations
        every = min(method.check_every, int(left.min()))
        length = min(max(_STAGE_WORK // instance.num_paths, _SHORTEST_STAGE), _LONGEST_STAGE)
        if every < method.check_every:  # the last few iterations before `max_iter`
            length = every
        stop = state.iterations + left.clamp(max=length) // every * every
        rule = method.restart_rule(float(instance.aversion.min()))
        return self.converge(instance, state, Schedule(method, rule, every, target, stop)), stop

    def _is_optimal(
        self, instance: Instance, certificate: Certificate
    ) -> tuple[Tensor, Point | None]:
        """Also the feasible points without their detours, if a test has needed those."""
        met = certificate.gap <= self.target
        if not (self.elastic and met.any()):
            return met, None
        tests = SessionTests(instance, certificate, self.target, self.method)
        return met & tests.passed(), tests.residuals.shortened

    def _answers(
        self,
        index: Tensor,
        instance: Instance,
        certificate: Certificate,
        shortened: Point | None,
        rows: Tensor,
    ) -> Answers:
        """Those of the mask `rows`. Their status is yet to be set."""
        instance, certificate = instance.samples(rows), certificate.samples(rows)
        point = certificate.feasible
        if not self.keep_detours:
            point = rows_of(shortened, rows) if shortened else without_detours(instance, point)
        answer, proof = conclude(instance, certificate, point)
        fields = reported(instance, answer, proof, partial(as_value, instance))
        starved = (instance.problem.num_sessions - instance.demand.count_nonzero(1)) * self.elastic
        return Answers(index[rows], Status.MAX_ITER, fields, starved)


def invalid_rows(numbers: Numbers) -> Tensor:
    """Whether each sample has a negative number, a NaN, or an infinite weight."""
    bad = numbers.capacity.new_zeros(len(numbers.capacity), dtype=torch.bool)
    for name, values in numbers._asdict().items():
        if values.numel():
            rows = distinct(values)
            bad |= ~(rows.amin(1) >= 0).to(bad.device)
            if name == "weight":
                bad |= rows.amax(1).isinf().to(bad.device)
    return bad


def _is_ordinary(instance: Instance) -> Tensor:
    """Whether each sample is bounded and in range, and has a path for every fixed rate."""
    ordinary = instance.price_unit.isfinite().flatten() & (instance.ceiling.amax(1) < inf)
    if instance.session_term.elastic:
        return ordinary
    return ordinary & (instance.demand.count_nonzero(1) == instance.given.demand.count_nonzero(1))


def _as_start(instance: Instance, start: Point) -> Point | None:
    path_rates, prices = start.path_rates.nan_to_num(0), start.prices  # an invalid sample has NaN
    return as_start(instance, Allocation(path_rates[:, :0], path_rates, prices, prices[:, :0]))
