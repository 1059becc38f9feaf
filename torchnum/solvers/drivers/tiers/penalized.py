"""Tiers under a penalty, where a link is closed to a tier only if others fill it to a pole.

Each tier maximizes its own utility less the penalty and the costs of all traffic, with the rates of
the earlier tiers fixed and the later ones at their minimums.
"""

from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.limits import current_limit
from torchnum.solvers.drivers.advice import Ending
from torchnum.solvers.drivers.choice import Goal
from torchnum.solvers.drivers.driver import Driver
from torchnum.solvers.drivers.minimums import FULL, Minimums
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
        self.served = _served(instance)
        self.every_tier: list[int] = self.problem.tier.unique().tolist()
        # A tier with nobody to serve has no utility that its gap could be relative to.
        self.tiers: list[int] = self.problem.tier[self.served].unique().tolist()
        self.tiers = self.tiers or self.every_tier[:1]
        self.done: list[Tier] = []
        self.charged, self.precise = 0.0, True  # as the last of those left things

    def begin(self, method: type[Method], warm_start: Solution | None, tol: float) -> None:
        self.method, self.warm_start, self.tol = method, warm_start, tol
        held = self._minimums()
        self._begin_stage(held, self._presolved(0, held))

    def review(self) -> Status | None:
        while status := self.stage.review():
            self.precise &= status == Status.OPTIMAL
            ended = self.stage
            while self.stage is ended:
                if len(self.done) + 1 == len(self.tiers):
                    return Status.OPTIMAL if self.precise else Status.IMPRECISE
                if current_limit().reached():
                    return None
                self._go_on()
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
        shut_out = int((_served(self.instance) & ~self.served).sum())
        warn_of_starved(self.whole.starved + shut_out, self.instance.ranks, tiered=shut_out > 0)
        tiers = [*self.done, self._latest()]
        utility, bound = (
            sum(getattr(each, name) for each in tiers) for name in ("utility", "dual_bound")
        )
        none = torch.zeros_like(found.prices)
        waiting = [Tier(each, -inf, inf, inf, none) for each in self.tiers[len(tiers) :]]
        known = {each.tier: each for each in tiers + waiting}
        tiers = [known.get(each, Tier(each, 0.0, 0.0, 0.0, none)) for each in self.every_tier]
        return replace(
            found,
            **answer._asdict(),
            utility=utility,
            dual_bound=inf if waiting else bound,
            gap=max(each.gap for each in tiers),
            tiers=tuple(each._replace(prices=each.prices.to(answer.prices)) for each in tiers),
        )

    def advice(self, ending: Ending) -> str:
        return self.stage.advice(ending)

    def state_dict(self) -> dict[str, Any]:
        own = {"done": self.done, "charged": self.charged, "precise": self.precise}
        own |= {"tiers": self.tiers, "served": self.served, "held": self.held}
        return own | self.stage.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.done = [Tier(*each) for each in state["done"]]
        self.charged, self.precise = state["charged"], state["precise"]
        held = state["held"] and Guarantee(*state["held"])
        held = held and held._replace(flows=held.flows and SourceFlows(*held.flows))
        self.tiers, self.served = list(state["tiers"]), state["served"]
        self._begin_stage(held, self._presolved(len(self.done), held))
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

    def _go_on(self) -> None:
        """Begin the next tier, or drop it if nothing is left for it."""
        answer, index = self.stage.allocation(), len(self.done) + 1
        instance = self._presolved(index, held := self._holding(answer))
        own, served = self.problem.tier == self.tiers[index], _served(instance)
        self.served = served.where(own, self.served)
        if not served.any():
            self.tiers = self.tiers[:index] + self.tiers[index + 1 :]
            return
        self.done, self.charged = [*self.done, self._latest()], self._charges(answer)
        self._begin_stage(held, instance)

    def _holding(self, answer: Allocation) -> Guarantee:
        """A routing of these rates. If theirs reaches a pole, another may leave some slack."""
        domain, ranks = self.formulation.link_term.domain(self.problem), self.instance.ranks
        assert domain is not None
        if (answer.loads > (1 - FULL) * domain).any():
            with suppress(InputError):  # they fit so exactly that no other routing was found
                stage = Minimums(self.problem, answer.rates, domain, self.backend, ranks)
                if Driver(stage, stage.method.max_iter).run() == Status.OPTIMAL:
                    return stage.guarantee(stopped=False)[0]
        closed = torch.zeros_like(answer.loads, dtype=torch.bool)
        return Guarantee(answer.rates, answer.rates, answer.path_rates, closed, answer.flows)

    def _presolved(self, index: int, held: Guarantee | None) -> Instance:
        problem = self.problem
        own = problem.tier == self.tiers[index]
        fixed = problem.minimum if held is None else held.minimum.minimum(problem.demand)
        problem = problem.replace(tier=0, minimum=fixed, weight=problem.weight * own)
        return presolve(self.formulation, problem, self.backend, self.instance.ranks, held)

    def _begin_stage(self, held: Guarantee | None, instance: Instance) -> None:
        self.held = held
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


def _served(instance: Instance) -> Tensor:
    """The problem's sessions that have a weight and a path."""
    routed = instance.routing.per_session(instance.sessions.counts) > 0
    return routed & (instance.problem.weight > 0)
