"""The diagonal preconditioner on bushes, from an estimate of how far each variable has to move.

The steps follow from the estimates as in `solvers.preconditioner`. Entries and merges come and
go, so only links and sessions keep an estimate, and the others take theirs from the links.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels.constants import ROUNDING, TINY
from torchnum.kernels.flows.records import Variables
from torchnum.solvers.backends.flows import Renewed
from torchnum.solvers.formulation.axis import peak
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.preconditioner import link_steps, path_steps, toward
from torchnum.solvers.state import Stateful

_WARM = 0.1  # of its size: how far a rate or price is expected to move from a warm start
_IDLE_RATE = 0.1  # of its first rate: the size given to a session that gets nothing
_IDLE_INFLOW = 0.5  # of its merge's traffic: the size given to an entry that carries nothing
_IDLE_PRICE = 0.5  # of what a hop is worth: the size given to a link with no price
_IDLE_LOAD = 0.03  # of its capacity: the size given to a link that carries nothing
_INFLOW_REACH = 0.7  # inflows move less than the loads that they add up to
_RATE_SPILL, _PRICE_SPILL = 0.3, 0.4  # of the neighbours' relative movement
_LEAST_SHARE = 1e-3  # of its first rate: the rate at which an idle session's worth is taken
_SHED = 0.5  # of the traffic that is expected to leave a dearer entry
_TRUST = 0.5  # the weight of a new estimate against the old
_PRICE_FLOOR = 1.0  # of the mean relative estimate, so that a link new to the bushes gets a price
_BALANCE_TRUST, _MOST_IMBALANCE = 0.25, 10.0  # for the primal weight


class Steps(NamedTuple):
    variables: Variables
    prices: Tensor


class Movement(NamedTuple):
    """How far a round took things."""

    rates: Tensor
    prices: Tensor
    loads: Tensor  # of the movements of the rates and inflows
    imbalance: float  # the primal distance over the dual one, each in the norm of its steps


class Scales:
    """The natural size of each rate, load and price, which stands in where it is now 0."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.elastic = instance, instance.session_term.elastic
        capacity, can_bind = instance.capacity, instance.can_bind
        widest = peak(capacity.where(can_bind, 0)) if can_bind.any() else 1.0
        self.capacity = capacity.where(can_bind, widest)

    def rates(self, point: Point) -> Tensor:
        return point.path_rates.add(self.instance.share, alpha=_IDLE_RATE)

    def prices(self, point: Point) -> Tensor:
        return point.prices.add(self.hop_worth(point), alpha=_IDLE_PRICE)

    def worth(self, point: Point) -> Tensor:
        """Each session's marginal utility. At its minimum, or at a kink, it may pay far more."""
        instance = self.instance
        worth = instance.worth(torch.maximum(point.path_rates, _LEAST_SHARE * instance.share))
        if not instance.plain:
            worth = torch.maximum(worth, instance.charges(point.prices, point.routing))
        return worth.clamp_(TINY, 1 / TINY)

    def hop_worth(self, point: Point) -> Tensor:
        """What one hop is worth to the sessions on each link, or on its neighbours if it has none.

        It is a harmonic mean, since a price follows the sessions that value the link least.
        """
        if not self.elastic:
            links = self.instance.link_term
            return links.idle_prices(point.prices, self.instance.loads_of(point))
        routing, size = self.instance.routing_of(point), self.rates(point)
        hops = routing.path_prices(torch.ones_like(self.capacity))
        loads, inverse = routing.loads(size), routing.loads(hops.mul_(size).div_(self.worth(point)))
        tail, head, nodes = routing.backend.ends
        ends = torch.from_numpy(np.concatenate([tail, head]).astype(np.int64))
        at_node = [
            loads.new_zeros(nodes).index_add_(0, ends, each.repeat(2)) for each in (loads, inverse)
        ]
        nearby = (at_node[0] / at_node[1].clamp(min=TINY))[ends].view(2, -1).amax(0)
        nearby = nearby.where(nearby > 0, _mean(loads, inverse, 1.0) or 1.0)
        return (loads / inverse).where(inverse > 0, nearby)


class Preconditioner(Stateful):
    """u for each session, v for each link, and the fraction of each link's load that moves."""

    state = ("u", "v", "churn", "primal_weight")

    def __init__(self, scales: Scales, point: Point, *, warm: bool) -> None:
        self.scales, self.instance, reach = scales, scales.instance, _WARM if warm else 1.0
        self.u = scales.rates(point) * (reach if scales.elastic else 0.0)
        self.v = reach * scales.prices(point)
        self.churn = torch.full_like(point.prices, reach)
        self.primal_weight = 1.0

    def adapt(self, point: Point, cheapest: Tensor, moved: Movement) -> None:
        """Blend in new estimates: the last movement, plus a share of the neighbours' movement."""
        scales, routing = self.scales, self.instance.routing_of(point)
        loads, price_size = self.instance.loads_of(point), scales.prices(point)
        drift = self._drift(point, cheapest, moved.prices).clamp(min=ROUNDING)
        v = toward(self.v, moved.prices + _PRICE_SPILL * drift * price_size, _TRUST)
        self.v = torch.maximum(v, _PRICE_FLOOR * _mean(v, price_size, loads) * price_size)

        load_size = loads.add(scales.capacity, alpha=_IDLE_LOAD)
        overall = _mean(moved.loads, load_size, self.v)
        churn = (moved.loads / load_size).where(loads > 0, overall).clamp_(ROUNDING, 1)
        self.churn = toward(self.churn, (churn * overall).sqrt_().clamp_(min=ROUNDING), _TRUST)
        if scales.elastic:
            nearby = routing.path_prices(churn * self.v) / routing.path_prices(self.v)
            estimate = moved.rates.addcmul(scales.rates(point), nearby, value=_RATE_SPILL)
            self.u = toward(self.u, estimate, _TRUST)
        imbalance = min(max(moved.imbalance, 1 / _MOST_IMBALANCE), _MOST_IMBALANCE)
        self.primal_weight *= imbalance**_BALANCE_TRUST

    def steps(self, renewed: Renewed, charges: Tensor, potentials: Tensor) -> Steps:
        instance, backend, bushes = self.instance, self.instance.routing.backend, renewed.bushes
        u, v = self.u, self.v / self.primal_weight
        churn = torch.from_numpy(np.take(self.churn.numpy(), bushes.entries.links))
        inflow = renewed.inflows.add(renewed.arrivals, alpha=_IDLE_INFLOW)
        inflow.mul_(churn).mul_(_INFLOW_REACH).clamp_(min=TINY)
        # The movements of the prices on the way to a merge add up as independent ones do.
        potential = backend.mean_sums(renewed.shares, v.square(), renewed.merges).sqrt_()
        to_session, to_entry = backend.price_sums(bushes, v, potential)
        paid = backend.price_sums(bushes, charges, potentials)[1]
        inflow.add_(_misrouted(renewed, paid, to_entry), alpha=_SHED)
        on_link, at_merge = backend.traffic_sums(bushes, u, inflow)
        on_link = torch.maximum(on_link, _LEAST_SHARE * self.scales.capacity * self.churn)
        steps = (
            path_steps(u, to_session),
            path_steps(inflow, to_entry),
            link_steps(potential, at_merge),
        )
        return Steps(
            Variables(*(each.numpy() for each in steps)), link_steps(v, on_link) * instance.can_bind
        )

    def _drift(self, point: Point, cheapest: Tensor, repriced: Tensor) -> Tensor:
        """The relative movement of the prices that each link's sessions pay."""
        if not self.scales.elastic:
            capacity = self.scales.capacity
            return repriced @ capacity / (point.prices @ capacity).clamp(min=TINY)
        routing, loads = self.instance.routing_of(point), self.instance.loads_of(point)
        paid = cheapest.add(self.scales.worth(point), alpha=_IDLE_PRICE)
        drift = routing.loads(routing.path_prices(repriced).div_(paid).mul_(point.path_rates))
        return (drift / loads).where(loads > 0, _mean(drift, loads, 1.0))


def _misrouted(renewed: Renewed, paid: Tensor, price_movement: Tensor) -> Tensor:
    """For each entry, the traffic that is expected to change entries at its merge.

    An entry whose reduced cost is more than the prices have yet to move will lose all that it
    carries. Near a tie that traffic leaves slowly, so its last movement would not show this.
    """
    bushes = renewed.bushes
    first = bushes.merge_ptr[:-1].repeat(np.diff(bushes.entries.ptr))
    merge, zeros = torch.from_numpy(first + bushes.merge - 1), paid.new_zeros(bushes.merge_ptr[-1])
    least = zeros.scatter_reduce(0, merge, paid, "amin", include_self=False)
    share = (paid - least[merge]).div_(price_movement.clamp(min=TINY)).clamp_(max=1)
    return zeros.index_add_(0, merge, share.mul_(renewed.inflows))[merge]


def _mean(parts: Tensor, wholes: Tensor, weight: Tensor | float) -> float:
    """The ratio of two weighted sums, or 0."""
    whole = float((wholes * weight).sum())
    return float((parts * weight).sum()) / whole if whole else 0.0
