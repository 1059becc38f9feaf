"""The prepared problem, which the methods solve and the certificate reads:

    maximize  Σₛ wₛ·U(yₛ) − k·x − G(A·x)  over the path rates x ≥ 0, whose sums are the rates y

The session term gives U and the bounds on y, the link term G, and the routing A.
"""

from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.kernels.constants import NEVER, TINY
from torchnum.model.incidence import Incidence
from torchnum.model.problem import Problem
from torchnum.solvers.backends.base import Backend, FusedSums, Passes, Terms
from torchnum.solvers.backends.sessions import Sessions
from torchnum.solvers.formulation.axis import dot, peak, take
from torchnum.solvers.formulation.guarantee import Fallback
from torchnum.solvers.formulation.links import LinkTerm
from torchnum.solvers.formulation.routing import Point, Routing
from torchnum.solvers.formulation.sessions import SessionTerm


class Numbers(NamedTuple):
    """What may be replaced or batched under one routing, in the problem's order and units."""

    capacity: Tensor
    weight: Tensor
    demand: Tensor

    def take(self, rows: Tensor | slice) -> "Numbers":
        return rows_of(self, rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class Instance(Terms):
    """This rank's sessions over all the links, in float64 and in units that keep numbers near 1.

    Every session has a positive weight and demand, and a bounded rate. In a batch, each number may
    have a leading axis over the samples. A path that is not `live` in a sample then has a share of
    0, and a session with no such path a demand of 0. Nothing here may be written to.
    """

    session_term: SessionTerm
    link_term: LinkTerm
    routing: Routing
    given: Numbers

    rate_unit: Any  # a float, or in a batch a column
    price_unit: Any
    utility_offset: Any  # what the change of units adds to logarithmic utilities

    crossings: Tensor  # A·1
    reach: Tensor  # the most that a session could get if it were alone
    share: Tensor  # first path rates: an even share of each link, or an even split of a fixed rate
    live: Tensor | None = None  # None if all paths are
    guarantee: Fallback | None = None  # there is one if a repair must keep minimums
    fixed: Tensor | None = None  # the elastic sessions whose minimum is all that they can use

    @property
    def problem(self) -> Problem:
        return self.routing.problem

    @property
    def ranks(self) -> Ranks:
        return self.routing.ranks

    @property
    def backend(self) -> Backend:
        return self.routing.backend

    @property
    def incidence(self) -> Incidence:
        return self.backend.incidence

    @property
    def sessions(self) -> Sessions:
        return self.routing.sessions

    @property
    def capacity(self) -> Tensor:
        return self.link_term.capacity

    @property
    def can_bind(self) -> Tensor:
        return self.link_term.can_bind

    @property
    def num_links(self) -> int:
        return self.capacity.shape[-1]

    @property
    def num_paths(self) -> int:
        return self.share.shape[-1]

    @property
    def range(self) -> tuple[Tensor | None, Tensor]:
        """The caller's own minimums, if there are any, and demands, in the instance's order."""
        kept, demand = self.routing.kept_sessions, self.given.demand
        most = take(demand, kept).double()
        if self.guarantee is None:
            return None, most
        return torch.minimum(take(self.problem.minimum, kept).double(), most), most

    @cached_property
    def passes(self) -> Passes:
        return self.backend.passes(self)

    @cached_property
    def fused_sums(self) -> FusedSums | None:
        """The backend's kernel for the sessions' part of a certificate, if it has one."""
        subsidised = self.cost is not None and bool((self.cost < 0).any())
        return self.backend.fused_sums(self) if self.routing.lists_all and not subsidised else None

    @cached_property
    def loose_ceiling(self) -> Tensor:
        """A bound that no link reaches, so that a session alone on one is held by its price."""
        return torch.minimum(self.demand, 2 * self.reach)

    @cached_property
    def hops(self) -> Tensor:
        """Aᵀ·1, kept above 0."""
        return self.path_prices(self.capacity.new_ones(self.num_links)).clamp_(min=TINY)

    @cached_property
    def aversion(self) -> Tensor:
        """The utility's inequality aversion at the ceilings: one number, or one per session."""
        return self.utility.aversion(self.ceiling)

    def samples(self, rows: Tensor) -> Self:
        """The samples of a batch that a mask picks."""
        return self if rows.all() else rows_of(self, rows.nonzero().flatten())

    def routing_of(self, point: Point) -> Routing:
        return point.routing or self.routing

    def loads(self, path_rates: Tensor) -> Tensor:
        """A·x, over all ranks."""
        return self.routing.loads(path_rates)

    def loads_of(self, point: Point) -> Tensor:
        return (
            self.routing_of(point).loads(point.path_rates) if point.loads is None else point.loads
        )

    def path_prices(self, prices: Tensor) -> Tensor:
        """Aᵀ·λ."""
        return self.routing.path_prices(prices)

    def charges(self, prices: Tensor, routing: Routing | None = None) -> Tensor:
        """Aᵀ·λ + k: all that a unit of rate pays along each path."""
        routing = routing or self.routing
        charges = routing.path_prices(prices)
        if self.cost is not None:
            charges += routing.path_cost(self.cost)
        return charges if self.live is None else charges.where(self.live, NEVER)

    def cheapest(self, prices: Tensor, charges: Tensor | None = None) -> Tensor:
        """The least that each session could pay for a unit of rate. `charges` saves a product."""
        return self.routing.cheapest(
            prices, self.cost, lambda: self.charges(prices) if charges is None else charges
        )

    def spent(self, point: Point) -> Tensor | float:
        """k·x, on this rank."""
        if self.cost is None:
            return 0.0
        return dot(self.routing_of(point).path_cost(self.cost), point.path_rates)

    def weighted(self, per_session: Tensor) -> Tensor:
        """The sum over this rank's sessions that can be served, each times its weight."""
        served = per_session if self.live is None else per_session.where(self.demand > 0, 0)
        return dot(self.weight, served)

    def marginal(self, rates: Tensor) -> Tensor:
        """w·U′(y) for session rates y."""
        return self.utility.marginal(rates).mul_(self.weight)

    def worth(self, rates: Tensor) -> Tensor:
        """The size of the price that each session would pay at these rates, for choosing steps."""
        if self.plain:
            worth = self.marginal(rates)
        else:
            worth = self.marginal(torch.minimum(self.at_least_minimum(rates), self.ceiling))
        worth = worth if self.live is None else worth.masked_fill_(self.demand == 0, 1)
        return worth if self.fixed is None else worth.masked_fill_(self.fixed, 1)

    def repair(self, path_rates: Tensor, loads: Tensor | None = None) -> Tensor:
        """Feasible rates near these, on the instance's own paths."""
        point = Point(path_rates, self.capacity, loads)
        return self.session_term.repaired(self, point, self.link_term.usable).path_rates

    def total(self, values: Tensor) -> Tensor:
        """The sum of a per-path or per-session tensor, over all ranks."""
        return self.ranks.sum(values.sum(-1))

    def largest(self, values: Tensor) -> Tensor:
        """The maximum of a per-path or per-session tensor, or of one number, over all ranks."""
        return self.ranks.max(peak(values))

    def anywhere(self, flags: Tensor) -> Tensor:
        """Whether a flag is set, on any rank."""
        found = flags.any(-1)
        return found if self.ranks.size == 1 else found.fill_(self.ranks.any(bool(found)))


def rows_of(value: Any, rows: Tensor | slice) -> Any:
    """`value` with these rows of each matrix in it. A row that was expanded stays so."""
    if isinstance(value, Tensor) and value.dim() == 2:
        return value[rows] if value.stride(0) else value[:1].expand(len(value[:, :0][rows]), -1)
    if isinstance(value, tuple):
        return type(value)(*(rows_of(each, rows) for each in value))
    if is_dataclass(value) and not isinstance(value, type):
        parts = {each.name: rows_of(getattr(value, each.name), rows) for each in fields(value)}
        return replace(value, **parts)
    return value
