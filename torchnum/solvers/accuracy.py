"""Whether every session is right on its own scale, which the gap, a sum, cannot tell."""

import torch
from torch import Tensor

from torchnum.model.utility import best_response
from torchnum.solvers.certificate import Certificate
from torchnum.solvers.instance import Instance, peak

_ROUNDING = 1e-13  # a relative difference that sums of float64 cannot resolve
POWER = 1.5
DEBUG = []


def local_error(instance: Instance, certificate: Certificate) -> float:
    """An estimate of the worst relative error in the rate of a session with α > 0."""
    sessions, path_rates = instance.sessions, certificate.path_rates
    offered, prices, loads = certificate.point
    assert loads is not None
    rates = sessions.sum(path_rates)
    path_prices = instance.path_prices(prices)
    cheapest = sessions.min(path_prices)
    alpha = torch.as_tensor(instance.alpha, dtype=rates.dtype, device=rates.device)

    # Twice the reach, so that a session alone on a link must be held there by the price.
    ceiling = torch.minimum(instance.demand, 2 * instance.reach)
    best = best_response(cheapest, instance.weight, instance.alpha, ceiling)
    concave = (alpha > 0) & (torch.maximum(best, rates) > 1e-250)
    response = instance.largest(torch.where(concave, (best / rates - 1).abs(), 0))
    unpriced = (best - instance.ceiling).clamp(min=0) * (instance.weight - cheapest)
    underpricing = instance.total(torch.where(alpha == 0, unpriced, 0)) / (certificate.scale or 1)

    def over_links(per_session: Tensor) -> Tensor:
        return instance.loads(sessions.spread(torch.where(elastic, per_session, 0)))

    elastic = concave & (best < instance.demand)
    count = over_links(torch.ones_like(rates))
    scale = count.clamp(min=1).pow(POWER) / over_links(1 / rates)
    scale = torch.where(count > 0, torch.minimum(scale, instance.capacity), torch.inf)
    influence = prices * over_links(1 / (alpha * cheapest))

    slack = instance.capacity - loads
    rounding = _ROUNDING * instance.capacity
    waste = offered * (path_prices * (1 - _ROUNDING) - sessions.spread(cheapest)).clamp(min=0)
    misrouted = torch.where(prices > 0, instance.loads(waste) / prices, 0)
    idle = torch.minimum((slack - rounding) / scale, influence)
    wrong = torch.minimum((misrouted - rounding) / scale, influence)
    over = (-slack - rounding) / scale
    parts = torch.stack([response, underpricing, peak(idle), peak(over), peak(wrong)])
    DEBUG[:] = parts.tolist()
    return float(parts.max())
