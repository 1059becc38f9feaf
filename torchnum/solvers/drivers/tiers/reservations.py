"""The traffic that later tiers must respect: the rates of the solved tiers, and all minimums.

A tier's optimal routings form a face of the feasible set. By complementary slackness, each of them
fills every link that has a price, and uses only each session's cheapest paths. So those links are
closed to later tiers, and the tier's traffic may move only among those paths. Everything here is
in the caller's order and units.
"""

from math import inf
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from torchnum.model.by_session import session_sums
from torchnum.model.problem import Problem
from torchnum.solvers.certificate.bound import Certificate
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.paths import crosses
from torchnum.solvers.solution import Allocation, Solution, SourceFlows
from torchnum.solvers.state import Stateful

if TYPE_CHECKING:
    from torchnum.solvers.drivers.tiers.subproblems import Subproblem

MARGIN = 10  # times its estimated error: a price or a reduced cost above this is not zero
_ROUNDING = 1e-12  # relative, of a link's load or a session's rate
_RELEASED = 4  # times `max_loss`: the slack that rerouted traffic may leave on a link that it fills
_SHORTFALL, _SUM_ERROR = 9e-13, 4e-15  # of a minimum: what it may lack, and the error of that


class Pricing:
    """A solve's certificate against all the paths that are allowed. Here, it lists them all."""

    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate

    def calls_for_paths(self, precision: float, finished: bool, age: int, total: int) -> bool:
        """Whether to `add_paths` now, `age` of the `total` iterations after the last time."""
        return False

    def add_paths(self) -> None:
        """List the cheaper paths that were found."""


class Reservations(Stateful):
    """A feasible routing of the reserved traffic, and the optimal face within which it may move.

    Args:
        instance: Of all the tiers, with its routing of the minimums.
        problem: The same in float64.
        max_loss: The fraction of its rate that rerouted traffic may lose in one tier's repair.
    """

    state: ClassVar[tuple[str, ...]] = ("path_rates", "usable", "closed", "load_error", "prices")

    def __init__(self, instance: Instance, problem: Problem, max_loss: float) -> None:
        closed = problem.capacity == 0
        traffic: tuple[Tensor, SourceFlows | None] = problem.cost * 0, None
        if (guarantee := instance.guarantee) is not None:
            traffic = guarantee.routing.exported(guarantee.path_rates * instance.rate_unit)
            closed |= guarantee.closed
        problem, path_rates = self._listed(problem, *traffic)
        self.problem, self.path_rates, self.max_loss = problem, path_rates, max_loss
        self.usable = ~crosses(problem.routes, problem.capacity == 0)  # the paths of the face
        self.closed = closed  # the links with no slack anywhere on it
        self.load_error = torch.zeros_like(problem.capacity)  # from the tiers' finite precision
        self.prices = torch.zeros_like(problem.capacity)  # of closed links, by the tier that did it
        # The minimums' routing, with each path scaled up as far as its links allow, up to twice.
        growth = (problem.capacity * (1 - _ROUNDING) / self.loads(path_rates)).nan_to_num_(1)
        self.interior = path_rates * problem.routes.path_min(growth).clamp(1, 2)
        # A minimum that cannot grow there lacks a rounding error, since a repair needs some slack.
        rates = self.sum(path_rates)
        least = problem.minimum * (1 - _SHORTFALL) + max_loss * (self.sum(self.interior) - rates)
        self.floor = torch.minimum(rates, least)

    def sum(self, per_path: Tensor) -> Tensor:
        return session_sums(per_path, self.problem.session, self.problem.num_sessions)

    def mask(self, paths: Tensor) -> Tensor:
        return torch.zeros_like(self.usable).index_fill_(0, paths, True)

    def any(self, paths: Tensor) -> Tensor:
        """The sessions that have a path of the mask."""
        return self.sum(paths.long()) > 0

    def min(self, per_path: Tensor, among: Tensor) -> Tensor:
        """Each session's least value on the paths of the mask; inf if it has none."""
        least = per_path.new_full((self.problem.num_sessions,), inf)
        return least.scatter_reduce_(0, self.problem.session, per_path.where(among, inf), "amin")

    def loads(self, path_rates: Tensor) -> Tensor:
        return self.problem.routes.loads(path_rates)

    def slack_tolerance(self) -> Tensor:
        """The slack up to which a link counts as full."""
        rerouted = self.loads(self.path_rates * self.movable())
        rounding = _ROUNDING * self.problem.capacity.nan_to_num(posinf=0)
        return self.load_error + _RELEASED * self.max_loss * rerouted + rounding

    def full(self) -> Tensor:
        """The open links that have slack only if reserved traffic moves."""
        slack = self.problem.capacity - self.loads(self.path_rates)
        return (slack <= self.slack_tolerance()) & ~self.closed

    def movable(self) -> Tensor:
        """The usable paths of the sessions that have reserved traffic and a choice."""
        sessions = (self.sum(self.path_rates * self.usable) > 0) & self.has_choice(self.usable)
        return self.usable & sessions[self.problem.session]

    def has_choice(self, paths: Tensor) -> Tensor:
        return self.sum(paths.long()) > 1

    def least_cost(self) -> Tensor:
        """The least that each session could spend on a unit of rate, within the face."""
        return self.min(self.problem.cost, self.usable)

    def alternatives(self, paths: Tensor) -> Tensor:
        """The links that the sessions of these paths might cross."""
        return self.loads(paths.double()) > 0

    def allowed_loss(self) -> Tensor:
        """The rate that each session may give up in one tier's repair.

        It falls below its minimum only by `max_loss` of what `with_minimums` can give back.
        """
        above, interior = (self.sum(x) - self.floor for x in (self.path_rates, self.interior))
        return (above.clamp_(min=0) + self.max_loss * interior) / 2

    def with_minimums(self, path_rates: Tensor) -> Tensor:
        """Restore the minimums by the shortest step θ towards `interior`.

        Both routings are feasible, so no session needs to lose more than θ of its rate.
        """
        problem, rates, most = self.problem, self.sum(path_rates), self.sum(self.interior)
        short = rates < self.floor * (1 - _SUM_ERROR)
        if not short.any():
            return path_rates
        kept = 1 - ((self.floor - rates) / (most - rates))[short].max()
        added = ((self.floor - kept * rates) / most).nan_to_num_(0).clamp_(min=0)[problem.session]
        bound = (kept * path_rates + added * self.interior) * (added > 0)
        rest = path_rates * (added == 0)
        # The other sessions give way only on the links where they must.
        factor = (problem.capacity * (1 - _ROUNDING) - self.loads(bound)) / self.loads(rest)
        factor = problem.routes.path_min(factor.nan_to_num_(1)).clamp(float(kept), 1)
        return bound + rest * factor

    def unreserved(self, tier: int) -> Tensor:
        """The sessions of a tier that want more than their minimums."""
        problem = self.problem
        return (problem.tier == tier) & (problem.weight > 0) & (problem.demand > problem.minimum)

    def open_paths(self, tier: int) -> Tensor:
        """The paths on which a tier could get more than is reserved for it."""
        return self.unreserved(tier)[self.problem.session] & ~crosses(
            self.problem.routes, self.closed
        )

    def allocation(self, path_rates: Tensor, prices: Tensor) -> Allocation:
        """With the latest tier's prices, except on the links that an earlier tier has priced."""
        prices = self.prices.where(self.prices > 0, prices)
        return Allocation(self.sum(path_rates), path_rates, prices, self.loads(path_rates))

    def reserve(self, tier: int, path_rates: Tensor, error: float) -> None:
        """Take the routing that solves a tier, whose rates have this relative error."""
        problem, self.path_rates = self.problem, path_rates
        inexact = (problem.tier == tier) & (self.sum(path_rates) < problem.demand * (1 - _ROUNDING))
        uncertain = self.loads(path_rates * inexact[problem.session])
        self.load_error = self.load_error + error * uncertain

    def keep_cheapest(
        self, paths: Tensor, charges: Tensor, price_error: Tensor, error: float
    ) -> None:
        """Of these paths, leave usable those with no reduced cost, and those in use."""
        charges = torch.zeros_like(self.path_rates).index_copy_(0, paths, charges)
        session, paths = self.problem.session, self.mask(paths)
        reduced = charges - self.min(charges, paths)[session]
        noise = torch.maximum(error * charges, self.problem.routes.path_prices(price_error))
        used = self.path_rates > MARGIN * error * self.sum(self.path_rates)[session]
        kept = paths & (used | (reduced <= MARGIN * noise))
        self.usable = kept.where(self.any(paths)[session], self.usable)

    def close_links(self, prices: Tensor, price_error: Tensor) -> None:
        """Close the full links that have a price, and those whose traffic cannot move."""
        slack, tolerance = (
            self.problem.capacity - self.loads(self.path_rates),
            self.slack_tolerance(),
        )
        priced = (slack <= MARGIN * tolerance) & (prices > MARGIN * price_error)
        blocked = (slack <= tolerance) & (self.loads(self.path_rates * self.movable()) <= tolerance)
        self.closed = self.closed | priced | blocked
        self.prices = self.prices.where(self.prices > 0, prices) * self.closed

    # Over every path, these list paths and keep the face of those that are not listed.

    def open_tier(self, tier: int) -> None:
        """The tier is next, and links may have been closed."""

    def pricing(self, subproblem: "Subproblem", solve: MethodSolver) -> Pricing:
        return Pricing(solve.best)

    def narrow_subgraphs(
        self, subproblem: "Subproblem", prices: Tensor, price_error: Tensor, error: float
    ) -> None:
        """`keep_cheapest`, for the paths that are not listed."""

    def warm_rates(self, warm_start: Solution, tier: int) -> Tensor:
        return warm_start.path_rates.to(self.path_rates)

    def _listed(
        self, problem: Problem, path_rates: Tensor, flows: SourceFlows | None
    ) -> tuple[Problem, Tensor]:
        """The problem over listed paths, and the routing of the minimums on those."""
        return problem, path_rates
