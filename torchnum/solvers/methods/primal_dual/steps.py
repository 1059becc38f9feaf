"""The primal-dual steps, from an estimate of how far each rate and each price has yet to move.

The estimates u (per path) and v (per link) replace the sizes in `solvers.preconditioner`. Each is
made from its own paths and links, never from a global sum, so that sessions whose prices differ by
many decades all get fitting steps.
"""

from typing import Any

import torch
from torch import Tensor

from torchnum.kernels.constants import PRICE_SPILL, ROUNDING, TINY
from torchnum.solvers.backends.base import Iterate, Movement
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.preconditioner import link_steps, path_steps, price_sizes, rate_sizes, toward
from torchnum.solvers.state import Memory, Stateful

WARM = 0.03  # of its size: how far a rate or price is expected to move from a warm start
WARM_AT_DEMAND = 0.2  # of that, for a session that has its demand
NEAR_DEMAND = 0.95  # of its demand: a session with more counts as having it
CLEARLY_ABOVE = 1.02  # the marginal utility over the price at which a session follows its demand
LEAST_SHARE = 1e-3  # of the even share: the rate at which an idle path's worth is taken
_LEAST_RATE = 1e-300
_NEARLY_PAYS = 16  # the power of worth / price that says how likely a path is to come into use
_RECALLED = 5  # the most by which the last solve's estimate may change a warm start's
TRUST = 0.5  # the weight of a new estimate against the old
FREE_RESTARTS = 1000  # after these the changes are summable, which keeps the convergence proof


class Scales(Stateful):
    """Holds the estimates u and v, and the steps t and σ that follow from them."""

    state = ("u", "v", "restarts")
    reach = 1.0  # the first v over the size of a price

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.share_loads = instance.loads(instance.share)
        self.restarts = 0

    def begin(self, start: Point | None) -> Iterate:
        """Make the first estimates, and return the first point, with its loads."""
        instance = self.instance
        if start is None:
            self._set(instance.share, self._first_prices())
            fill = (self.share_loads / instance.capacity).clamp(max=1)
            return Iterate(instance.share, self.v * fill * instance.can_bind, self.share_loads)
        start, memory = self._follow_demands(start), start.memory
        point = Iterate(start.path_rates, start.prices, instance.loads_of(start))
        rate_size, price_size = self._warm_sizes(point)
        if _is_linear_program(instance):
            self._set(rate_size.maximum(self._linear_moves(point.prices)), price_size)
        else:
            # A session at its demand hardly moves, and leaves its links' room to those that do.
            elastic = instance.sessions.sum(point.path_rates) < NEAR_DEMAND * instance.demand
            u = WARM * rate_size * (instance.sessions.spread(elastic) + WARM_AT_DEMAND)
            self._set(*_with_memory(u, WARM * price_size, memory))
            self.reach = WARM
        return point

    def adapt(self, anchor: Iterate, point: Iterate) -> None:
        """Blend in new estimates: the last movement, plus a share of the neighbours' movement."""
        instance = self.instance
        self.restarts += 1
        trust = TRUST * min(1.0, FREE_RESTARTS / self.restarts) ** 2
        movement = Movement(anchor.path_rates, point.path_rates, instance.share)
        repriced = (point.prices - anchor.prices).abs_()
        worth, load_size = self._worth(point.path_rates), self._load_sizes(point)
        loads = instance.passes.movement_loads(
            movement, worth, instance.hops, point.prices, repriced
        )
        moved, drift, inverse_worth = instance.ranks.sum(loads)

        # Relative movement of the prices that a link's paths pay. Its imbalance would be a quicker
        # sign, but then a high price's v stays so large that low prices stop moving the rates.
        drift = (drift / load_size).clamp_(min=ROUNDING)
        price_size = price_sizes(point.prices, load_size, inverse_worth)
        v = repriced.addcmul_(price_size, drift, value=PRICE_SPILL)
        v = self._binding(toward(self.v, v, trust))

        # Relative movement of the rates that share a path's links, the uncertain links first.
        churn = self.v * moved / load_size
        self._keep(v, *instance.passes.resize(movement, self.u, self.path_step, churn, v, trust))

    def fixed_worth(self) -> Tensor | float:
        """The size of the price that a session with a fixed rate pays."""
        return 1.0

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._set(self.u, self.v)

    def _set(self, u: Tensor, v: Tensor) -> None:
        v, backend = self._binding(v), self.instance.backend
        self._keep(v, u, path_steps(u, backend.path_prices(v)), backend.loads(u))

    def _keep(self, v: Tensor, u: Tensor, path_step: Tensor, own_loads: Tensor) -> None:
        self.u, self.v, self.path_step = u, v, path_step
        self.link_step = link_steps(v, self.instance.ranks.sum(own_loads))

    def _binding(self, v: Tensor) -> Tensor:
        """A link that cannot bind must not slow its paths."""
        return v.where(self.instance.can_bind, TINY)

    def _follow_demands(self, start: Point) -> Point:
        """Give each session the demand that it has now, if the old prices clearly allow it."""
        instance, sessions = self.instance, self.instance.sessions
        if instance.demand.isinf().all() and instance.ranks.size == 1:
            return start
        rates = sessions.sum(start.path_rates)
        cheapest = sessions.min(instance.charges(start.prices))
        demand = instance.demand
        satisfied = (instance.marginal(demand) > CLEARLY_ABOVE * cheapest) & (demand < 2 * rates)
        follows = satisfied | (demand < rates)
        factor = sessions.spread(torch.where(follows, demand / rates, 1))
        return Point(start.path_rates * factor, start.prices)

    def _warm_sizes(self, point: Iterate) -> tuple[Tensor, Tensor]:
        instance = self.instance
        rate_size = rate_sizes(point.path_rates, instance.share)
        worth = self._worth(torch.maximum(point.path_rates, instance.share * LEAST_SHARE))
        inverse_worth = instance.loads((rate_size * instance.hops).div_(worth))
        return rate_size, price_sizes(point.prices, self._load_sizes(point), inverse_worth)

    def _linear_moves(self, prices: Tensor) -> Tensor:
        """At α = 0 a small change can move any path that nearly pays by all that it could carry."""
        instance, sessions = self.instance, self.instance.sessions
        pays = (sessions.spread(instance.weight) / instance.charges(prices)).clamp_(max=1)
        most = sessions.spread(instance.loose_ceiling / sessions.counts)
        return pays.pow_(_NEARLY_PAYS).mul_(most).maximum(instance.share)

    def _first_prices(self) -> Tensor:
        """What a link's sessions would pay it at an even share, split evenly along their paths.

        A power mean, or at a large α the smallest session alone would set it.
        """
        instance = self.instance
        power = 2 * max(1.0, float(instance.largest(instance.aversion).max()))
        offers = (self._worth(instance.share) / instance.hops).pow_(1 / power).mul_(instance.share)
        mean = instance.loads(offers) / self.share_loads
        return torch.where(self.share_loads > 0, mean.pow(power), 1)

    def _worth(self, path_rates: Tensor) -> Tensor:
        """Per path, the marginal utility of its session."""
        sessions = self.instance.sessions
        return sessions.spread(self.instance.worth(sessions.sum(path_rates).clamp(min=_LEAST_RATE)))

    def _load_sizes(self, point: Iterate) -> Tensor:
        """The loads of the `rate_sizes`."""
        return rate_sizes(point.loads, self.share_loads).clamp_(min=TINY)


def _is_linear_program(instance: Instance) -> bool:
    plain = instance.link_term.is_indicator and not instance.ranks.any(not instance.plain)
    return plain and bool(instance.largest(instance.aversion) == 0)


def _with_memory(u: Tensor, v: Tensor, memory: Memory | None) -> tuple[Tensor, Tensor]:
    """The last solve's estimates tell which rates and prices move, but no longer how far."""
    if memory is None or "u" not in memory.per_path or "v" not in memory.per_link:
        return u, v
    old_u, old_v = memory.per_path["u"] / u, memory.per_link["v"] / v
    if not (known := old_v > 0).any():
        return u, v
    usual = old_v[known].median()

    def factor(old: Tensor) -> Tensor:
        return (old / usual).clamp_(1 / _RECALLED, _RECALLED).where(old > 0, 1)

    return u * factor(old_u), v * factor(old_v)
