"""A first point, and the sizes at a point, for methods that choose their steps afresh."""

import torch
from torch import Tensor

from torchnum.kernels.constants import IDLE_PRICE
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.preconditioner import price_sizes, rate_sizes

_IDLE_RATE = 0.1  # of its session's rate: the size given to a path that carries nothing
_LEAST_RATE = 0.01  # of the even share: the rate assumed for a session that has less
_VANISHING = 1e-12  # of that rate: the least that a high price can lower it to


def cold_start(instance: Instance) -> Point:
    """An even share of each link, at prices that would about justify it."""
    _, price_size = sizes_at(instance, Point(instance.share, torch.zeros_like(instance.capacity)))
    utilisation = instance.loads(instance.share) / instance.capacity
    return Point(instance.share, price_size / IDLE_PRICE * utilisation * instance.can_bind)


def sizes_at(instance: Instance, point: Point) -> tuple[Tensor, Tensor]:
    """A positive size for each path rate, and for each price."""
    sessions, share = instance.sessions, instance.share
    path_prices = instance.charges(point.prices)
    least = _LEAST_RATE * sessions.sum(share)
    wanted = instance.best_response(sessions.min(path_prices), least)
    least = torch.where(wanted > 0, torch.maximum(wanted, _VANISHING * least), least)
    rates = torch.maximum(sessions.sum(point.path_rates), least)
    size = rate_sizes(point.path_rates, torch.minimum(sessions.spread(rates), share), _IDLE_RATE)
    worth = torch.maximum(sessions.spread(instance.worth(rates)), path_prices)
    inverse_worth = instance.loads(size * instance.hops / worth)
    return size, price_sizes(point.prices, instance.loads(size), inverse_worth)
