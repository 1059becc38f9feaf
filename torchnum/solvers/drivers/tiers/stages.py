"""The two kinds of stage: the solve of one tier, and the search for slack that may precede it."""

from abc import abstractmethod
from math import inf
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.kernels.constants import ERROR_PER_GAP
from torchnum.limits import current_limit
from torchnum.solvers.certificate.bound import FINEST
from torchnum.solvers.drivers.choice import choose_goal, find_method
from torchnum.solvers.drivers.driver import Stage
from torchnum.solvers.drivers.tiers.reservations import Reservations
from torchnum.solvers.drivers.tiers.results import Result
from torchnum.solvers.drivers.tiers.subproblems import Subproblem, slack_subproblem, tier_subproblem
from torchnum.solvers.formulation.conversion import as_start
from torchnum.solvers.formulation.presolve import presolve
from torchnum.solvers.solution import Allocation, Status

# Later tiers live on what an earlier one leaves, which magnifies its errors. So once it has met
# `tol` it goes on, for as many iterations again or for a little work, towards a finer one.
_FINER, _REFINEMENT = 1e-2, 0.1
_LITTLE_WORK, _OVERHEAD = 2e7, 1e4  # iterations × paths; an iteration's overhead, in paths
_WORST_ERROR = 2e-3  # of a rate or a price
_LEAST_SLACK = 1e-6  # of a link: the search cannot tell less from none
_SEARCH_EXCESS, _SEARCH_ITERATIONS = 0.1, 3000  # the first puts each link's slack within a half


class SubproblemStage(Stage):
    """An ordinary solve of a subproblem, which starts again whenever pricing lists more paths."""

    state: ClassVar[tuple[str, ...]] = ("iterations", "restarted", "precision")
    iterations = restarted = 0

    def __init__(self, reserved: Reservations, tier: int, backend: str, precision: float) -> None:
        self.reserved, self.tier, self.backend, self.precision = reserved, tier, backend, precision
        self.subproblem = self._subproblem()

    def begin(self, path_rates: Tensor | None = None, prices: Tensor | None = None) -> None:
        """Start from these rates and prices of the subproblem, if there are any."""
        problem, start = self.subproblem.problem, None
        goal = choose_goal(problem, Ranks())
        self.instance = presolve(
            goal.formulation, problem, self.backend, Ranks(), self.subproblem.guarantee
        )
        if path_rates is not None and prices is not None:
            answer = Allocation(problem.rates(path_rates), path_rates, prices, problem.capacity)
            start = as_start(self.instance, answer)
        method = find_method("auto", goal)[1]
        self.solve = goal.solver_class(self.instance).start(method, start, self.precision)

    def review(self) -> Status | None:
        while True:
            status = self.solve.review()
            pricing = self.reserved.pricing(self.subproblem, self.solve)
            self.best = pricing.certificate
            age = self.iterations - self.restarted
            if not pricing.calls_for_paths(
                self.precision, status is not None, age, self.iterations
            ):
                return status
            if current_limit().reached():
                return None
            pricing.add_paths()
            self._restart()

    def until_check(self) -> int:
        return self.solve.until_check()

    def advance(self, iterations: int) -> None:
        self.solve.advance(iterations)
        self.iterations += iterations

    def point(self) -> tuple[Tensor, Tensor]:
        """The subproblem's best path rates and prices, in the caller's units."""
        instance, point = self.instance, self.best.feasible
        path_rates = instance.routing.exported(point.path_rates * instance.rate_unit)[0]
        return path_rates, point.prices * instance.price_unit

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | self.solve.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.begin()
        self.solve.load_state_dict(state)

    @abstractmethod
    def _subproblem(self) -> Subproblem: ...

    def _restart(self) -> None:
        earlier, self.subproblem = self.subproblem, self._subproblem()
        self.restarted = self.iterations
        self.begin(*self.subproblem.carried_over(earlier, *self.point()))


class Outcome(NamedTuple):
    """An answer to a tier's subproblem. Checkpoints store this order."""

    path_rates: Tensor
    result: Result
    prices: Tensor  # of the links, and then of the budgets for costs
    error: float  # relative, of a rate or a price


class TierStage(SubproblemStage):
    """Solves one tier to `tol` / 2, and can then `refine` its answer."""

    state = (*SubproblemStage.state, "deadline")
    accepted: Outcome | None = None  # the latest that met its precision
    deadline = inf  # the iteration at which to stop refining

    def review(self) -> Status | None:
        status = super().review()
        if status is None:
            return Status.MAX_ITER if self.iterations >= self.deadline else None
        if status == Status.OPTIMAL or self.accepted is None:
            self.accepted = self._outcome(precise=status == Status.OPTIMAL)
        extra = max(self.iterations, _LITTLE_WORK / (len(self.subproblem.paths) + _OVERHEAD))
        self.deadline = min(self.deadline, self.iterations + extra)
        return status

    def refine(self, tol: float) -> bool:
        """Aim at the next precision, unless the present one is fine enough."""
        if self.precision <= max(_FINER * tol, FINEST[torch.float64]):
            return False
        self.precision *= _REFINEMENT
        self.solve.follow(self.solve.method, self.precision)
        return True

    def figures(self) -> tuple[float, float, float]:
        """The utility, the bound and the gap of the best point."""
        best = self.best
        return self.solve.value(best.utility), self.solve.value(best.dual_bound), best.gap

    def outcome(self) -> Outcome:
        return self.accepted or self._outcome(precise=False)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"accepted": self.accepted}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if state["accepted"] is not None:
            path_rates, result, prices, error = state["accepted"]
            self.accepted = Outcome(path_rates, Result(*result), prices, error)

    def _subproblem(self) -> Subproblem:
        return tier_subproblem(self.reserved, self.tier)

    def _restart(self) -> None:
        earlier = self.subproblem
        super()._restart()
        if (old := self.accepted) is not None:
            path_rates, prices = self.subproblem.carried_over(earlier, old.path_rates, old.prices)
            self.accepted = old._replace(path_rates=path_rates, prices=prices)

    def _outcome(self, *, precise: bool) -> Outcome:
        whole, problem, routing = (
            self.reserved.problem,
            self.subproblem.problem,
            self.instance.routing,
        )
        path_rates, prices = self.point()
        served = routing.per_session(routing.sessions.counts) > 0
        sessions = (served & (whole.tier == self.tier)).nonzero().flatten()
        rates, cost = problem.rates(path_rates)[sessions], float(problem.cost @ path_rates)
        result = Result(
            self.tier, sessions, rates, cost, prices[: whole.num_links], *self.figures(), precise
        )
        return Outcome(
            path_rates, result, prices, min(ERROR_PER_GAP * self.precision, _WORST_ERROR)
        )


class SlackStage(SubproblemStage):
    """Finds which of these full `links` stay full, however the reserved traffic is rerouted."""

    def __init__(self, reserved: Reservations, tier: int, backend: str, links: Tensor) -> None:
        least = torch.maximum(reserved.slack_tolerance(), _LEAST_SLACK * reserved.problem.capacity)
        self.links, self.least = links, least[links]
        super().__init__(reserved, tier, backend, precision=0.0)

    def review(self) -> Status | None:
        super().review()
        proved = self.best.gap * (len(self.links) + 1) <= _SEARCH_EXCESS
        done = proved or self.iterations >= _SEARCH_ITERATIONS or not len(self.full_links())
        return Status.OPTIMAL if done else None

    def full_links(self) -> Tensor:
        return self.links[self.point()[0][len(self.subproblem.paths) : -1] <= 2 * self.least]

    def _subproblem(self) -> Subproblem:
        return slack_subproblem(self.reserved, self.tier, self.links, self.least)
