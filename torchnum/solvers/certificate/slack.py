"""The links' slack in a feasible point: who could use it, and the detours that it shortens."""

from torch import Tensor

from torchnum.kernels.constants import NEVER
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point, Traffic

ROUNDING = 1e-13  # a relative difference that sums of float64 cannot resolve
_PAYABLE = 1e100  # above any cost, and far below `NEVER`
_FREE = 0.005  # of a link: with more slack, it is not full


def leaves_wanting(instance: Instance, rates: Tensor, slack: Tensor, limit: float) -> Tensor:
    """Whether a session would gain from more, and has a path with `limit` of every link free."""
    more, full = rates * (1 + 2 * limit), ~(slack > (limit + ROUNDING) * instance.capacity)
    cost = instance.cheapest(full.double().mul_(NEVER))
    worth: Tensor | float = _PAYABLE
    if instance.cost is not None:
        worth = (instance.marginal(more) / (1 + limit)).clamp_(max=_PAYABLE)
    return instance.anywhere((cost < worth) & (more < instance.demand))


def without_detours(instance: Instance, point: Point) -> Point:
    """A feasible point that is just as good, on the shortest paths that have slack.

    The slack of a full link with a price is an error, which is small only on that link's scale.
    So it goes unused if using it would drain a narrower link that a session wants. If such a link
    drains even so, the detours stay.
    """
    routing = instance.routing_of(point)
    if not (routing.multipath and instance.link_term.free.any()):
        return point
    loads = instance.loads_of(point)
    point, limit = point._replace(loads=loads), instance.link_term.free_up_to(loads)
    if instance.live is not None:  # the paths over failed links are still there
        limit = limit.where(instance.link_term.true_capacity > 0, 0)
    shorter = routing.without_detours(point, limit, instance.cost)
    moved = shorter.routing is not routing or not shorter.path_rates.equal(point.path_rates)
    if instance.session_term.elastic and instance.ranks.any(moved):
        capacity = instance.link_term.free
        full = (point.prices > 0) & (loads >= (1 - _FREE) * capacity)

        def drains(traffic: Traffic) -> Tensor:
            slack = capacity - traffic.routing.loads(traffic.path_rates)
            drained = (full & (slack > 2 * _FREE * capacity)).any(-1)
            if drained.any():
                drained &= leaves_wanting(
                    instance, routing.sessions.sum(point.path_rates), slack, _FREE
                )
            return drained[..., None]

        if (drained := drains(shorter)).any():
            shorter = routing.without_detours(
                point, loads.where(full & drained, limit), instance.cost
            )
            if (drained := drains(shorter)).any():
                shorter = Traffic(routing, point.path_rates.where(drained, shorter.path_rates))
    return Point(shorter.path_rates, point.prices, None, shorter.routing)
