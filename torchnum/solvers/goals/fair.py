"""The goal of a finite α: the greatest total utility, proved by a dual bound."""

from collections.abc import Iterable
from math import inf, isnan
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchnum.errors import option
from torchnum.model.capabilities import UNTIERED
from torchnum.model.utilities.choice import utility_of
from torchnum.model.utility import Utility
from torchnum.solvers.goals.base import Ending, Judge
from torchnum.solvers.goals.certificate import Certificate
from torchnum.solvers.goals.referee import Referee
from torchnum.solvers.goals.sharing import SharingGoal
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.suitability import quickest_method
from torchnum.solvers.prepare.instance import Instance, Point, peak
from torchnum.solvers.solution import Allocation, Status

# Those that "auto" may mean.
DEFAULT_METHODS = ("primal-dual", "dual-newton", "dual-coordinate", "primal-coordinate")
_LARGE_ALPHA = 8  # beyond this, max-min fairness gives nearly the same rates, and sooner


class FairUtility(SharingGoal[Method]):
    needs = "a finite alpha"
    supports = UNTIERED
    methods: ClassVar = {
        "primal-dual": "primal_dual.method.PrimalDual",
        "dual-newton": "dual_newton.method.DualNewton",
        "dual-coordinate": "coordinate.dual.DualCoordinate",
        "primal-coordinate": "coordinate.primal.PrimalCoordinate",
        "exp-num": "exp_num.entropic.ExpNUMMethod",
        "pga": "exp_num.pga.PGAMethod",
        "accelerated-exp-num": "exp_num.accelerated.AcceleratedMethod",
        "dual-subgradient": "baselines.dual_subgradient.DualSubgradient",
        "backpressure": "baselines.backpressure.Backpressure",
        "virtual-queues": "baselines.virtual_queues.VirtualQueues",
        "admm": "baselines.admm.ADMM",
        "dual-gradient": "baselines.dual_gradient.DualGradient",
        "fast-dual-gradient": "baselines.dual_gradient.FastDualGradient",
        "newton": "baselines.newton.Newton",
    }

    def quickest_method(self) -> str:
        plain = not self.ranks.any(bool(self.problem.capabilities))
        return quickest_method(self.instance) if plain else "primal-dual"

    def utility(self) -> Utility:
        return utility_of(self.problem)

    def judge(self, method: Method, tol: float) -> Judge:
        return FairJudge(self, method, tol)

    def assess(self, path_rates: Tensor, prices: Tensor) -> Certificate:
        point, finite = self.presolved.point(path_rates, prices), self.instance.true_capacity < inf
        return assess(self.instance, point._replace(prices=point.prices * finite))

    def value(self, scaled: float) -> float:
        presolved = self.presolved
        return scaled * presolved.rate_unit * presolved.price_unit + presolved.utility_offset

    def advice(self, ending: Ending) -> str:
        if ending.solution.status == Status.IMPRECISE:
            return _imprecise(ending)
        solution, tol, (cause, cure) = ending.solution, ending.tol, ending.cause_and_cure()
        if not ending.exhausted and solution.status != Status.INTERRUPTED:
            if solution.method not in DEFAULT_METHODS:
                cure += f", or use {option('method', 'primal-dual')}"
            elif peak(self.instance.aversion) > _LARGE_ALPHA:
                cure += f", or use {option('alpha', inf)} for max-min fairness"
        unsettled = solution.gap <= tol and not ending.exhausted
        return fair_advice(ending, cause, cure, unsettled=unsettled)


def fair_advice(ending: Ending, cause: str, cure: str, *, unsettled: bool) -> str:
    solution = ending.solution
    return (
        f"stopped {cause} after {solution.iterations:,} iterations. The rates are feasible, "
        f"with gap {solution.gap:.2g} (tol {ending.tol:g})"
        f"{', but some small sessions have not settled' if unsettled else ''}. {cure}"
    )


def _imprecise(ending: Ending) -> str:
    solution = ending.solution
    return (
        f"stopped at the limit of float64 after {solution.iterations:,} iterations. The rates are "
        f"feasible, with gap {solution.gap:.2g} (tol {ending.tol:g}), but the prices or the rates "
        "span too many decades to tell whether the sessions at the low end are right. Bring the "
        f"weights closer, lower {option('alpha')}, or with mixed alphas use units in which rates "
        "are near 1"
    )


class FairJudge(Judge):
    """Holds the best feasible rates and the best prices so far, which may be of different times.

    It starts from an even share at no price.
    """

    def __init__(self, goal: FairUtility, method: Method, tol: float) -> None:
        self.goal, self.instance, self.tol = goal, goal.instance, tol
        self.referee = Referee(self.instance, method, tol)
        start = Point(self.instance.share, torch.zeros_like(self.instance.capacity))
        self.primal = self.dual = assess(self.instance, start)

    def consider(self, points: Iterable[Point]) -> None:
        self.referee.next_check()
        exact = self.referee.exact_answer()
        for point in points if exact is None else [exact, *points]:
            prices = point.prices * self.instance.can_bind
            certificate = assess(self.instance, point._replace(prices=prices))
            self.overload = certificate.overload
            if certificate.gap <= self.tol and (
                status := self.referee.rule_on_exact()
                if point is exact
                else self.referee.rule(certificate)
            ):
                self.primal = self.dual = certificate
                self.satisfied, self.status = True, status
                if self.referee.shortened is not None:
                    self.without_detours = Point(self.referee.shortened, prices)
                return
            # Ties go to the newer point, whose smallest sessions have had more time.
            if certificate.utility >= self.primal.utility:
                self.primal = certificate
            if -inf < certificate.dual_bound <= self.dual.dual_bound:
                self.dual = certificate

    @property
    def best(self) -> Certificate:
        if self.primal is self.dual:
            return self.primal
        excess = self.dual.dual_bound - self.primal.utility
        return self.primal._replace(
            point=self.primal.point._replace(prices=self.dual.point.prices),
            dual_bound=self.dual.dual_bound,
            excess=inf if isnan(excess) else excess,
        )

    def conclude(self, answer: Allocation) -> Certificate:
        costless = not self.instance.ranks.any(self.instance.cost is not None)  # or detours count
        if self.primal is self.dual and answer.rates.dtype == torch.float64 and costless:
            return self.primal
        return self.goal.assess(answer.path_rates, answer.prices)

    def state_dict(self) -> dict[str, Any]:
        points = {"primal": list(self.primal.point), "dual": list(self.dual.point)}
        return points | self.referee.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.primal = assess(self.instance, Point(*state["primal"]))
        self.dual = assess(self.instance, Point(*state["dual"]))
        self.referee.load_state_dict(state)


def assess(instance: Instance, point: Point) -> Certificate:
    """Repair the rates, and bound the optimum by the prices:

    dual(λ) = c·λ + Σₛ max over 0 ≤ y ≤ ceilingₛ of [wₛ·U(y) − y·(price of s's cheapest path)]

    A link of infinite capacity must have the price 0.
    """
    loads = instance.loads(point.path_rates) if point.loads is None else point.loads
    path_rates, room = point.path_rates, instance.room(loads)
    if instance.guarantee is not None:
        path_rates, room = instance.repair(path_rates), torch.ones_like(room)
    path_rates, sums = instance.passes.session_terms(path_rates, point.prices, room)
    per_link = torch.stack(
        [instance.finite_capacity @ point.prices, peak(loads / instance.capacity)]
    )
    # Rank 0 speaks for the links, so that the ranks judge by the very same numbers.
    terms = torch.cat([sums, per_link.zero_() if instance.ranks.rank else per_link])
    total, surplus, regret, scale, revenue, utilisation = instance.ranks.sum(terms).tolist()
    return Certificate(
        point=point._replace(loads=loads),
        path_rates=path_rates,
        utility=total,
        dual_bound=revenue + surplus,
        excess=revenue + regret,
        scale=scale,
        overload=max(utilisation - 1, 0.0),
    )
