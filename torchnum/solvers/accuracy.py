"""Whether every session is right on its own scale, which the gap, a sum, cannot tell."""

from collections.abc import Iterator
from math import inf

import torch
from torch import Tensor

from torchnum.model.utility import best_response
from torchnum.solvers.certificate import Certificate
from torchnum.solvers.instance import Instance

_ROUNDING = 1e-13  # a relative difference that sums of float64 cannot resolve
_UNDERFLOW = 1e-250  # near α = 0 an optimal rate can be smaller than any float
_CROWD = 5  # sessions on a link; see `_link_error`


def local_errors(instance: Instance, certificate: Certificate) -> Iterator[float]:
    """Estimates of the worst relative error of a rate, from its causes in turn, cheapest first."""
    sessions = instance.sessions
    rates = sessions.sum(certificate.path_rates)
    path_prices = instance.path_prices(certificate.point.prices)
    cheapest = sessions.min(path_prices)
    alpha = torch.as_tensor(instance.alpha, dtype=rates.dtype, device=rates.device)

    best = best_response(cheapest, instance.weight, instance.alpha, instance.loose_ceiling)
    miss = (best - rates).abs_().div_(rates + _UNDERFLOW)
    yield float(instance.largest(miss.masked_fill_(alpha == 0, 0)))

    if instance.largest((alpha == 0).double().flatten()) > 0:
        # Linear sessions need not have one optimal rate, but their prices must still be right.
        unpriced = (best - instance.ceiling).clamp_(min=0).mul_(instance.weight - cheapest)
        yield float(instance.total(unpriced.mul_(alpha == 0))) / (certificate.scale or 1)

    elastic = (alpha > 0) & (best < instance.demand) & (best > _UNDERFLOW)
    if instance.total(elastic) > 0:
        waste = path_prices * (1 - _ROUNDING) - sessions.spread(cheapest)
        waste = waste.clamp_(min=0).mul_(certificate.point.path_rates)
        yield _link_error(instance, certificate, elastic, rates, alpha * cheapest, waste)


def _link_error(
    instance: Instance,
    certificate: Certificate,
    elastic: Tensor,
    rates: Tensor,
    stiffness: Tensor,
    waste: Tensor,
) -> float:
    """How much the sessions below their demands would change if each link were put right.

    A link is wrong by its overload, by its slack if it has a price, and by the traffic that
    crosses it though a cheaper path exists. Each is set against the harmonic mean of the rates,
    which the smallest dominate; on a crowded link, many sessions share the correction.
    """
    _, prices, loads = certificate.point
    assert loads is not None

    def over_links(per_session: Tensor) -> Tensor:
        return instance.loads(instance.sessions.spread(torch.where(elastic, per_session, 0)))

    count = over_links(torch.ones_like(rates))
    scale = count * (count / _CROWD).clamp(min=1) / over_links(rates.reciprocal())
    scale = torch.where(count > 0, torch.minimum(scale, instance.capacity), inf)
    # A price that is a negligible part of what each session pays cannot be hurting one.
    influence = prices * over_links(stiffness.reciprocal())
    misrouted = torch.where(prices > 0, instance.loads(waste) / prices, 0)

    slack, rounding = instance.capacity - loads, _ROUNDING * instance.capacity
    unused = torch.minimum((torch.maximum(slack, misrouted) - rounding) / scale, influence)
    return float(instance.largest(torch.maximum(unused, (-slack - rounding) / scale)))
