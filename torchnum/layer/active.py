"""Which constraints hold at optima that are known only to a tolerance."""

from math import sqrt
from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.layer.optimum import Optima

_MARGIN = 20  # times `tol`: the relative error that an "optimal" solution may have
_TIE = 1e-6  # at a loose `tol`, a wider allowance for ties would catch far more near misses


class ActiveSet(NamedTuple):
    """Masks of the conditions that go on holding when each problem changes a little."""

    binding: Tensor  # links that stay full, or under a penalty keep a price
    usable: Tensor  # paths that stay as cheap as any of their session
    capped: Tensor  # sessions that stay at their demand
    elastic: Tensor  # sessions whose rate follows their price
    kinked: Tensor  # sessions that stay at a kink of their utility


def find_active_set(optima: Optima) -> ActiveSet:
    """Of each complementary pair, such as price and slack, take the smaller to be zero.

    Both are measured on the scale of their own link or session, so no threshold has a unit.
    Where both vanish, a link is binding, a path usable and a session capped.
    """
    (_, weight, demand), rates = optima.numbers, optima.found.rates
    margin = _MARGIN * optima.tol
    path_prices = optima.path_prices()
    cheapest = optima.cheapest(path_prices)
    reachable = cheapest.isfinite() & ((weight > 0) | (rates > 0))

    nearly_met = demand * (1 - min(margin, _TIE))
    wants_more = weight * optima.slope_at_demand >= cheapest
    capped = reachable & demand.isfinite() & (wants_more | (rates >= nearly_met))

    worth, minimum = weight * optima.slope, optima.problem.minimum
    wants_less = (worth < cheapest * (1 - sqrt(margin))) & (rates <= minimum * (1 + sqrt(margin)))
    held = (minimum > 0) & (wants_less | (rates <= minimum * (1 + min(margin, _TIE))))
    free = reachable & ~capped & ~held & (rates > 0)
    kinked = torch.zeros_like(free)
    if callable(optima.problem.utility):
        kinked = free & ((worth - cheapest).abs() > sqrt(margin) * cheapest)

    binding = _binding_links(optima, worth.where(~(held | kinked), cheapest), margin)
    usable = _usable_paths(optima, binding, path_prices, cheapest, margin)
    usable &= optima.spread(capped | held | free)
    return ActiveSet(binding, usable, capped, free & ~kinked, kinked)


def _binding_links(optima: Optima, worth: Tensor, margin: float) -> Tensor:
    if optima.supply is not None:
        return optima.supply.priced
    found = optima.found
    inverse_worth = optima.spread(1 / worth)
    # The link's price as a fraction of what rate is worth to the sessions that pay it.
    felt = found.prices * optima.problem.routes.loads(inverse_worth.where(found.path_rates > 0, 0))
    slack = 1 - found.loads / optima.numbers.capacity
    priced = (found.prices > 0) & (slack <= felt.clamp(margin, 0.5))
    return (found.loads > 0) & (priced | (slack <= min(margin, _TIE)))


def _usable_paths(
    optima: Optima, binding: Tensor, path_prices: Tensor, cheapest: Tensor, margin: float
) -> Tensor:
    found = optima.found
    surcharge = torch.where(path_prices > 0, 1 - optima.spread(cheapest) / path_prices, 0)
    of_session = (found.path_rates / optima.spread(found.rates)).nan_to_num_(0)
    used = (of_session > 0) & (surcharge <= of_session.clamp(margin, sqrt(margin)))
    # A price that should be 0 is all error, and so is any surcharge that comes from it. But
    # the solver would not have left much of a full link to a path that is really dearer.
    per_unit = optima.problem.routes.path_prices(
        torch.where(binding, 1 / optima.numbers.capacity, 0)
    )
    busy = found.path_rates * per_unit > sqrt(margin)
    return (used | busy | (surcharge <= min(margin, _TIE))) & (path_prices < torch.inf)
