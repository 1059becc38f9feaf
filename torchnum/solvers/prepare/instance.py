"""A problem as the methods see it: nothing dead, paths in session order, numbers near 1."""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.kernels.guesses import TINY
from torchnum.model.incidence import Incidence
from torchnum.solvers.backends.base import Backend, Passes, Terms
from torchnum.solvers.backends.sessions import Sessions
from torchnum.solvers.prepare.guarantee import Guarantee


class Point(NamedTuple):
    """Path rates ≥ 0 and prices ≥ 0, not necessarily feasible. `loads` saves a product."""

    path_rates: Tensor
    prices: Tensor
    loads: Tensor | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Instance(Terms):
    """This rank's sessions over all the links, in float64 and in units chosen by `presolve`.

    Every session has a positive weight and demand, and a bounded rate. Link-sized tensors are
    the same on all ranks. Nothing here may be written to.
    """

    backend: Backend

    true_capacity: Tensor  # with 0 and inf
    usable: Tensor  # `true_capacity` less room for rounding; inf where no path crosses
    can_bind: Tensor  # where it is False, the price is 0
    crossings: Tensor  # A·1

    reach: Tensor  # the sum of a session's bottlenecks
    share: Tensor  # each link split evenly, up to the demand: feasible, if there are no minimums
    guarantee: Guarantee | None = None  # there is one if there are minimums
    fixed: Tensor | None = None  # the sessions whose minimum is all that they can use

    @property
    def incidence(self) -> Incidence:
        return self.backend.incidence

    @property
    def sessions(self) -> Sessions:
        return self.backend.sessions

    @property
    def num_links(self) -> int:
        return self.capacity.shape[0]

    @property
    def num_paths(self) -> int:
        return self.share.shape[0]

    @cached_property
    def passes(self) -> Passes:
        return self.backend.passes(self)

    @cached_property
    def loose_ceiling(self) -> Tensor:
        """A bound that no link reaches, so that a session alone on one is held by its price."""
        return torch.minimum(self.demand, 2 * self.reach)

    @cached_property
    def finite_capacity(self) -> Tensor:
        """`true_capacity` with 0 for inf, since such a link has no price."""
        return self.true_capacity.nan_to_num(posinf=0)

    @cached_property
    def hops(self) -> Tensor:
        """Aᵀ·1, kept above 0."""
        return self.path_prices(torch.ones_like(self.capacity)).clamp_(min=TINY)

    @cached_property
    def aversion(self) -> Tensor:
        """The utility's inequality aversion at the ceilings: one number, or one per session."""
        return self.utility.aversion(self.ceiling)

    def loads(self, path_rates: Tensor) -> Tensor:
        """A·x, over all ranks."""
        return self.ranks.sum(self.backend.loads(path_rates))

    def path_prices(self, prices: Tensor) -> Tensor:
        """Aᵀ·λ."""
        return self.backend.path_prices(prices)

    def charges(self, prices: Tensor) -> Tensor:
        """Aᵀ·λ + cost: all that a unit of rate pays along each path."""
        return self.with_cost(self.path_prices(prices))

    def marginal(self, rates: Tensor) -> Tensor:
        """w·U′(y) for session rates y."""
        return self.utility.marginal(rates).mul_(self.weight)

    def worth(self, rates: Tensor) -> Tensor:
        """The size of the price that each session would pay at these rates, for choosing steps."""
        if self.plain:
            return self.marginal(rates)
        worth = self.marginal(torch.minimum(self.at_least_minimum(rates), self.ceiling))
        return worth if self.fixed is None else worth.masked_fill_(self.fixed, 1)

    def room(self, loads: Tensor) -> Tensor:
        """The factor, at most 1, that makes each link's load fit."""
        return (self.usable / loads).clamp_(max=1)

    def repair(self, path_rates: Tensor, loads: Tensor | None = None) -> Tensor:
        """The path rates, scaled down until they are feasible. Minimums are kept, or restored."""
        if self.guarantee is not None:
            return self.guarantee.repair(
                path_rates, self.backend, self.ranks, self.usable, self.demand
            )
        loads = self.loads(path_rates) if loads is None else loads
        return self.backend.repair(path_rates, self.room(loads), self.demand)[0]

    def total(self, values: Tensor) -> Tensor:
        """The sum of a per-path or per-session tensor, over all ranks."""
        return self.ranks.sum(values.sum())

    def largest(self, values: Tensor) -> Tensor:
        """The maximum of a per-path or per-session tensor, over all ranks."""
        return self.ranks.max(peak(values))


def peak(values: Tensor) -> Tensor:
    """The maximum; -inf for no values."""
    return values.max() if values.numel() else values.new_full((), -inf)
