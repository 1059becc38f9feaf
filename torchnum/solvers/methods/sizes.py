"""How large each rate and each price is likely to be, for methods that scale their steps by it."""

import torch
from torch import Tensor

from torchnum.model.utility import best_response
from torchnum.solvers.instance import Instance, Point


def cold_start(instance: Instance) -> Point:
    """An even share of each link, at prices that would about justify it."""
    _, price_size = sizes(instance, Point(instance.share, torch.zeros_like(instance.capacity)))
    utilisation = instance.loads(instance.share) / instance.capacity
    return Point(instance.share, 10 * price_size * utilisation * instance.can_bind)


def sizes(instance: Instance, point: Point) -> tuple[Tensor, Tensor]:
    """The point's rates and prices, each raised by a tenth of what its neighbours suggest.

    So all are positive, and an idle path or a free link can still get going.
    """
    sessions, share = instance.sessions, instance.share
    path_prices = instance.path_prices(point.prices)
    least = 0.01 * sessions.sum(share)
    wanted = best_response(sessions.min(path_prices), instance.weight, instance.alpha, least)
    least = torch.where(wanted > 0, torch.maximum(wanted, 1e-12 * least), least)
    rates = torch.maximum(sessions.sum(point.path_rates), least)
    rate_size = point.path_rates + 0.1 * torch.minimum(sessions.spread(rates), share)

    # A harmonic mean, since a price follows the sessions that value the link least.
    worth = torch.maximum(sessions.spread(instance.marginal(rates)), path_prices)
    hops = instance.path_prices(torch.ones_like(point.prices))
    worth_per_hop = instance.loads(rate_size) / instance.loads(rate_size * hops / worth)
    return rate_size, point.prices + 0.1 * torch.where(instance.crossings > 0, worth_per_hop, 1)


def path_steps(instance: Instance, rate_size: Tensor, price_size: Tensor) -> Tensor:
    """t = u / Aᵀv for sizes u and v. Any step suits a path that crosses no link."""
    path_price_size = instance.path_prices(price_size)
    return rate_size / torch.where(path_price_size > 0, path_price_size, 1)


def typical(link_steps: Tensor) -> float:
    """One of the steps in use, for the logs."""
    in_use = link_steps[link_steps > 0]
    return float(in_use.median()) if len(in_use) else 0.0
