"""Lexicographic optimisation: one stage after another, each within the optima of those before."""

from math import inf
from typing import Any

import torch
from torch import Tensor

from torchnum.errors import option
from torchnum.limits import current_limit
from torchnum.model.capabilities import Capability
from torchnum.solvers.certificate.slack import without_detours
from torchnum.solvers.checkpoint.migration import upgraded_tiers
from torchnum.solvers.drivers.advice import Ending
from torchnum.solvers.drivers.choice import Goal
from torchnum.solvers.drivers.solver import Solver
from torchnum.solvers.drivers.tiers.reservations import Reservations
from torchnum.solvers.drivers.tiers.results import MaxMinLevels, Result, TotalUtility
from torchnum.solvers.drivers.tiers.stages import SlackStage, SubproblemStage, TierStage
from torchnum.solvers.drivers.tiers.subproblems import deciding_links
from torchnum.solvers.drivers.warm import admit, has_slack, into_slack
from torchnum.solvers.formulation.axis import take
from torchnum.solvers.formulation.conversion import as_point, as_start
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.formulation.sessions import warn_of_starved
from torchnum.solvers.methods.base import Method
from torchnum.solvers.solution import Allocation, Check, Solution, Status, Tier

_LOSS = 0.25  # of `tol`: all that a tier's rerouted traffic may lose to the repairs of later tiers


class Tiers(Solver):
    """`instance` has all the tiers at once. It routes the minimums, and converts the answers."""

    current: TierStage  # of the last tier that has begun
    search: SlackStage | None = None  # for the next tier, once `current` is reserved

    def __init__(self, goal: Goal, instance: Instance, backend: str) -> None:
        self.whole, self.instance, self.backend = goal.solver_class(instance), instance, backend
        self.tiers: list[int] = instance.problem.tier.unique().tolist()
        self.results: list[Result] = []  # of the tiers that are reserved

    def begin(self, method: type[Method], warm_start: Solution | None, tol: float) -> None:
        self.warm_start, self.tol = warm_start, tol
        problem, kind = self.instance.problem.to(torch.float64), Reservations
        if Capability.ALL_PATHS in problem.capabilities:
            from torchnum.solvers.drivers.tiers.generation import GeneratedPaths  # loads Numba

            kind = GeneratedPaths
        self.reserved = kind(self.instance, problem, _LOSS * tol / (len(self.tiers) - 1))
        objective = MaxMinLevels if problem.is_max_min else TotalUtility
        self.objective = objective(self.reserved, self.instance.session_term.utility(problem))
        self.reserved.open_tier(self._tier)
        self._begin_tier()

    @property
    def stage(self) -> SubproblemStage:
        return self.search or self.current

    def review(self) -> Status | None:
        """Go on to the next stage for as long as one is done."""
        while status := self.stage.review():
            last = self.search is None and self._tier == self.tiers[-1]
            if self.search is None and status == Status.OPTIMAL:
                enough = last and all(each.gap <= self.tol for each in self._certificates())
                if not enough and self.current.refine(self.tol):
                    continue
            if last:
                precise = all(each.precise for each in self._standing()[1])
                return Status.OPTIMAL if precise else Status.IMPRECISE
            if current_limit().reached():
                break
            self._next_stage()
        return None

    def until_check(self) -> int:
        return self.stage.until_check()

    def advance(self, iterations: int) -> None:
        self.stage.advance(iterations)

    def check(self, iteration: int, seconds: float) -> Check:
        solve = self.stage.solve
        if self._between_tiers or self.current.accepted:
            figures = (latest := self._latest()).utility, latest.dual_bound, latest.gap
        else:
            figures = self.current.figures()
        return Check(iteration, seconds, *figures, solve.overload, solve.method.step_size)

    def progress(self, check: Check, first_gap: float, tol: float) -> float:
        return (len(self.results) + self.whole.progress(check, first_gap, tol)) / len(self.tiers)

    def allocation(self) -> Allocation:
        return self.whole.allocation_of(self._point(*self._standing()))

    def solution(self, *, keep_detours: bool, **about: Any) -> Solution:
        path_rates, results = self._standing()
        point, problem = self._point(path_rates, results), self.instance.problem
        point = self._with_old_rates(point, self.tiers[len(results) :])
        point = point if keep_detours else without_detours(self.instance, point)
        answer = self.whole.allocation_of(point)
        tiers = self._certificates(answer.path_rates.double() if answer.flows is None else None)
        counts = [len(each.sessions) for each in results]
        starved = int((problem.tier <= results[-1].tier).sum()) - sum(counts)
        warn_of_starved(starved, self.instance.ranks, tiered=True)
        served = [each for at, each in enumerate(tiers) if at >= len(counts) or counts[at]]
        return Solution(
            **answer._asdict(),
            utility=self.objective.total([each.utility for each in served]),
            dual_bound=self.objective.total([each.dual_bound for each in served]),
            gap=max(each.gap for each in tiers),
            tiers=tuple(each._replace(prices=each.prices.to(problem.dtype)) for each in tiers),
            **about,
        )

    def advice(self, ending: Ending) -> str:
        solution, (cause, cure) = ending.solution, ending.cause_and_cure()
        if solution.status == Status.IMPRECISE:
            return self.stage.solve.advice(ending)
        if ending.exhausted:
            worst = max(solution.tiers, key=lambda each: each.gap)
            return (
                f"rerouting for later tiers has left tier {worst.tier} with gap {worst.gap:.2g} "
                f"(tol {ending.tol:g}). The rates are feasible. Raise {option('tol')}"
            )
        reached = solution.tiers[self.tiers.index(self._latest().tier)]
        have = "what fits of their old rates" if self._keeps_old_rates else "their minimums"
        later = f", and later tiers have only {have}" * (reached is not solution.tiers[-1])
        return (
            f"stopped {cause} after {solution.iterations:,} iterations. The rates are feasible; "
            f"tier {reached.tier} has gap {reached.gap:.2g} (tol {ending.tol:g}){later}. {cure}"
        )

    def state_dict(self) -> dict[str, Any]:
        searched = None if self.search is None else self.search.links
        own = {"reserved": self.reserved.state_dict(), "results": self.results}
        return own | {"searched": searched} | self.stage.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = upgraded_tiers(state)
        self.reserved.load_state_dict(state["reserved"])
        self.results = [Result(*each) for each in state["results"]]
        if state["searched"] is None:
            self.current = TierStage(self.reserved, self._tier, self.backend, self.tol / 2)
        else:
            self.search = SlackStage(self.reserved, self._tier, self.backend, state["searched"])
        self.stage.load_state_dict(state)

    @property
    def _tier(self) -> int:
        return self.tiers[len(self.results)]

    @property
    def _between_tiers(self) -> bool:
        return self.search is not None or self.current.tier != self._tier

    @property
    def _old_prices(self) -> dict[int, Tensor]:
        """Of each tier that the warm start, or a solve before that, has begun."""
        tiers = self.warm_start.tiers if self.warm_start else ()
        return {each.tier: each.prices for each in tiers if each.gap < inf or each.prices.any()}

    @property
    def _keeps_old_rates(self) -> bool:
        return self.warm_start is not None and has_slack(self.instance)

    def _with_old_rates(self, point: Point, waiting: list[int]) -> Point:
        """The tiers that a stop has left waiting take, in turn, what fits of the warm start."""
        instance = self.instance
        if not (waiting and self._keeps_old_rates):
            return point
        start = as_start(instance, self.warm_start)
        assert start is not None
        lacking = (admit(instance, start).point.path_rates - point.path_rates).clamp_(min=0)
        tiers = instance.sessions.spread(
            take(instance.problem.tier, instance.routing.kept_sessions)
        )
        for tier in waiting:
            point = into_slack(instance, point, lacking * (tiers == tier))
        return point

    def _next_stage(self) -> None:
        reserved, search = self.reserved, self.search
        if search is not None:
            reserved.closed = reserved.closed.index_fill(0, search.full_links(), True)
        else:
            self._reserve(self.current)
        reserved.open_tier(self._tier)
        if search is None and len(links := deciding_links(reserved, self._tier)):
            self.search = SlackStage(reserved, self._tier, self.backend, links)
            self.search.begin()
        else:
            self._begin_tier()

    def _begin_tier(self) -> None:
        warm, tier = self.warm_start, self._tier
        known = self._old_prices
        path_rates = self.reserved.warm_rates(warm, tier) if warm and tier in known else None
        stage = TierStage(self.reserved, tier, self.backend, self.tol / 2)
        if path_rates is None:
            stage.begin()
        else:
            prices = torch.zeros_like(stage.subproblem.problem.capacity)
            prices[: len(known[tier])] = known[tier]
            stage.begin(path_rates[stage.subproblem.paths], prices)
        self.current, self.search = stage, None

    def _reserve(self, stage: TierStage) -> None:
        """Fix the tier's rates, and narrow the face by complementary slackness."""
        reserved, subproblem = self.reserved, stage.subproblem
        _, result, prices, error = stage.outcome()
        reserved.reserve(result.tier, self._routed(), error)
        price_error = error * self.objective.price_scale(result)
        if self.objective.additive:
            solved = stage.instance.routing.exported(torch.ones_like(stage.instance.share))[0] > 0
            charges = subproblem.charges(prices)[solved]
            reserved.keep_cheapest(subproblem.paths[solved], charges, price_error, error)
        reserved.close_links(result.prices, price_error)
        reserved.narrow_subgraphs(subproblem, prices, price_error, error)
        self.results = [*self.results, result]

    def _latest(self) -> Result:
        return self.results[-1] if self._between_tiers else self.current.outcome().result

    def _routed(self) -> Tensor:
        paths, own = self.current.subproblem.paths, self.current.outcome().path_rates
        return self.reserved.path_rates.index_copy(0, paths, own)

    def _standing(self) -> tuple[Tensor, list[Result]]:
        """The best path rates so far, and the results of the tiers that have begun."""
        if self._between_tiers:
            return self.reserved.with_minimums(self.reserved.path_rates), self.results
        return self.reserved.with_minimums(self._routed()), [*self.results, self._latest()]

    def _point(self, path_rates: Tensor, results: list[Result]) -> Point:
        return as_point(self.instance, self.reserved.allocation(path_rates, results[-1].prices))

    def _certificates(self, path_rates: Tensor | None = None) -> list[Tier]:
        """Of each tier, by default at the best path rates. One that has not begun has no bound."""
        best, results = self._standing()
        path_rates, none = best if path_rates is None else path_rates, self.reserved.prices * 0
        waiting = (
            Tier(tier, -inf, inf, inf, self._old_prices.get(tier, none).to(none))
            for tier in self.tiers[len(results) :]
        )
        return [*(self.objective.certificate(each, path_rates) for each in results), *waiting]
