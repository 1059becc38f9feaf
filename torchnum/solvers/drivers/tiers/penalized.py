"""Tiers under a penalty, where no tier fills a link and so closes it to the next.

Each tier maximizes its own utility less the penalty and the costs of all traffic, with the rates of
the earlier tiers fixed and the later ones at their minimums.
"""

from dataclasses import replace
from math import inf
from typing import Any

import torch
from torch import Tensor

from torchnum.limits import current_limit
from torchnum.solvers.drivers.advice import Ending
from torchnum.solvers.drivers.choice import Goal
from torchnum.solvers.drivers.solver import MethodSolver, Solver
from torchnum.solvers.formulation.conversion import as_point, as_start
from torchnum.solvers.formulation.guarantee import Guarantee
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.presolve import presolve
from torchnum.solvers.formulation.sessions import warn_of_starved
from torchnum.solvers.methods.base import Method
from torchnum.solvers.solution import Allocation, Check, Solution, SourceFlows, Status, Tier


class PenalizedTiers(Solver):
    """A tier's utility is net of what it adds to the penalty and the costs, so they add up."""

    stage: MethodSolver

    def __init__(self, goal: Goal, instance: Instance, backend: str) -> None:
        self.whole, self.instance, self.backend = MethodSolver(instance), instance, backend
        self.formulation, self.problem = goal.formulation, instance.problem.to(torch.float64)
        self.tiers: list[int] = self.problem.tier.unique().tolist()
        self.done: list[Tier] = []
        self.charged, self.precise = 0.0, True  # as the last of those left things

    def begin(self, method: type[Method], warm_start: Solution | None, tol: float) -> None:
        warn_of_starved(self.whole.starved, self.instance.ranks)
        self.method, self.warm_start, self.tol = method, warm_start, tol
        self._begin_stage(self._minimums())

    def review(self) -> Status | None:
        while status := self.stage.review():
            self.precise &= status == Status.OPTIMAL
            if len(self.done) + 1 == len(self.tiers):
                return Status.OPTIMAL if self.precise else Status.IMPRECISE
            if current_limit().reached():
                break
            answer = self.stage.allocation()
            self.done, self.charged = [*self.done, self._latest()], self._charges(answer)
            closed = torch.zeros_like(answer.loads, dtype=torch.bool)
            self._begin_stage(
                Guarantee(answer.rates, answer.rates, answer.path_rates, closed, answer.flows)
            )
        return None

    def until_check(self) -> int:
        return self.stage.until_check()

    def advance(self, iterations: int) -> None:
        self.stage.advance(iterations)

    def check(self, iteration: int, seconds: float) -> Check:
        return self.stage.check(iteration, seconds)

    def progress(self, check: Check, first_gap: float, tol: float) -> float:
        return (len(self.done) + self.stage.progress(check, first_gap, tol)) / len(self.tiers)

    def allocation(self) -> Allocation:
        return self.whole.allocation_of(as_point(self.instance, self.stage.allocation()))

    def solution(self, *, keep_detours: bool, **about: Any) -> Solution:
        found = self.stage.solution(keep_detours=keep_detours, **about)
        answer = self.whole.allocation_of(as_point(self.instance, found))
        tiers = [*self.done, self._latest()]
        utility, bound = (
            sum(getattr(each, name) for each in tiers) for name in ("utility", "dual_bound")
        )
        tiers += [Tier(each, -inf, inf, inf, 0 * found.prices) for each in self.tiers[len(tiers) :]]
        return replace(
            found,
            **answer._asdict(),
            utility=utility,
            dual_bound=bound if tiers[-1].gap < inf else inf,
            gap=max(each.gap for each in tiers),
            tiers=tuple(each._replace(prices=each.prices.to(answer.prices)) for each in tiers),
        )

    def advice(self, ending: Ending) -> str:
        return self.stage.advice(ending)

    def state_dict(self) -> dict[str, Any]:
        own = {"done": self.done, "charged": self.charged, "precise": self.precise}
        return own | {"held": self.held} | self.stage.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.done = [Tier(*each) for each in state["done"]]
        self.charged, self.precise = state["charged"], state["precise"]
        held = state["held"] and Guarantee(*state["held"])
        self._begin_stage(held and held._replace(flows=held.flows and SourceFlows(*held.flows)))
        self.stage.load_state_dict(state)

    def _minimums(self) -> Guarantee | None:
        instance, routed = self.instance, self.instance.guarantee
        if routed is None:
            return None
        path_rates, flows = routed.routing.exported(routed.path_rates * instance.rate_unit)
        least, floor = (
            instance.routing.per_session(each * instance.rate_unit) for each in routed[:2]
        )
        return Guarantee(least, floor, path_rates, routed.closed, flows)

    def _begin_stage(self, held: Guarantee | None) -> None:
        problem, self.held = self.problem, held
        own = problem.tier == self.tiers[len(self.done)]
        fixed = problem.minimum if held is None else held.minimum.minimum(problem.demand)
        problem = problem.replace(tier=0, minimum=fixed, weight=problem.weight * own)
        instance = presolve(self.formulation, problem, self.backend, self.instance.ranks, held)
        last = len(self.done) + 1 == len(self.tiers)
        start = as_start(instance, self.warm_start if last else None)
        self.stage = MethodSolver(instance).follow(self.method(instance, start), self.tol)

    def _latest(self) -> Tier:
        stage, best = self.stage, self.stage.best
        values = best.utility, max(best.utility, best.dual_bound)
        utility, bound = (stage.value(each) + self.charged for each in values)
        return Tier(self.tiers[len(self.done)], utility, bound, best.gap, stage.allocation().prices)

    def _charges(self, answer: Allocation) -> float:
        traffic: Tensor = answer.path_rates if answer.flows is None else answer.loads
        cost = self.problem.cost
        penalty = self.instance.link_term.totals(answer.loads)["penalty"]
        return float(penalty + (cost @ traffic if len(cost) else 0))
