"""Column generation: what a subproblem's prices prove about the paths that it does not list."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchnum.kernels.constants import ERROR_PER_GAP
from torchnum.solvers.certificate.bound import assess
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.drivers.tiers.reservations import Pricing
from torchnum.solvers.drivers.tiers.subproblems import Subproblem
from torchnum.solvers.formulation.axis import take
from torchnum.solvers.formulation.conversion import all_prices
from torchnum.solvers.formulation.paths import ListedPaths
from torchnum.solvers.formulation.routing import Routing

if TYPE_CHECKING:
    from torchnum.solvers.drivers.tiers.generation import GeneratedPaths

_ROUND, _GROWTH = 20, 0.05  # the least iterations between restarts: so many, and a share of all
_DOMINANT = 2  # times the gap over the listed paths: a wider one calls for more paths at once
_WORTHWHILE = 0.1  # of the gap, or of a session's allowed error: a smaller saving is ignored
_TIE = 1e-12  # relative, between two prices
_WORTHLESS = 1e-50  # in the instance's units: reserved traffic has a marginal utility below this


class ShortestPathPricing(Pricing):
    """Certifies a solve's best point against each session's cheapest path within its face."""

    def __init__(
        self, reserved: "GeneratedPaths", subproblem: Subproblem, solve: MethodSolver
    ) -> None:
        instance, point, problem = solve.instance, solve.best.feasible, subproblem.problem
        self.reserved, self.instance, self.listed_gap = reserved, instance, solve.best.gap
        prices = all_prices(instance, point.prices)  # a budget of 0 is a failed link
        self.duals = reserved.duals(subproblem, prices * instance.price_unit)
        self.listed = reserved.listed_prices(self.duals, subproblem.paths)
        self.saving = (self.listed - reserved.cheapest(self.duals, self.listed)).nan_to_num_(0)

        def own(per_session: Tensor) -> Tensor:
            added = per_session.new_zeros(problem.num_sessions - len(per_session))
            return take(torch.cat([per_session, added]), instance.routing.kept_sessions)

        reach = instance.reach.maximum(own(reserved.ceiling) / instance.rate_unit)
        routing = _UnlistedPaths(instance.routing, own(self.saving) / instance.price_unit)
        found = assess(
            replace(instance, routing=routing, ceiling=reach.minimum(instance.demand)), point
        )
        self.certificate = found._replace(feasible=point._replace(prices=prices))

    def calls_for_paths(self, precision: float, finished: bool, age: int, total: int) -> bool:
        """Once the gap is met, each session is still priced on its own scale."""
        gap, instance = self.certificate.gap, self.instance
        if finished and gap <= precision:
            worth = instance.marginal(instance.sessions.sum(self.certificate.feasible.path_rates))
            worth = worth[worth > _WORTHLESS] * instance.price_unit
            least = (
                self.listed.clamp(min=worth.min() if len(worth) else 0) * ERROR_PER_GAP * precision
            )
        elif finished or (age >= _ROUND + _GROWTH * total and gap > _DOMINANT * self.listed_gap):
            least = self.listed * min(gap, 1)
        else:
            return False
        self.wanting = self.saving > torch.maximum(_WORTHWHILE * least, _TIE * self.listed)
        return bool(self.wanting.any())

    def add_paths(self) -> None:
        loads = self.instance.loads_of(self.certificate.point) * self.instance.rate_unit
        self.reserved.add_cheapest(self.duals, self.wanting, loads[: len(self.duals.prices)])


class _UnlistedPaths(ListedPaths):
    """The same routing, where each session has an unlisted path that is cheaper by `saving`."""

    lists_all = False

    def __init__(self, listed: Routing, saving: Tensor) -> None:
        vars(self).update(vars(listed))
        self.saving = saving

    def cheapest(
        self, prices: Tensor, cost: Tensor | None, charges: Callable[[], Tensor]
    ) -> Tensor:
        return (super().cheapest(prices, cost, charges) - self.saving).clamp_(min=0)
