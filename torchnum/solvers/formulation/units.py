"""The units of rate and price in which an instance's numbers are near 1."""

import math
from math import inf
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.inputs import distinct
from torchnum.model.utility import AlphaFair, Utility
from torchnum.solvers.formulation.axis import peak
from torchnum.solvers.formulation.routing import Routing

_PRICE_SPREAD = 200 * math.log(10)  # leaves float64 room for the steps, which divide prices
_EXPONENTS = 0.9  # the share of a dtype's exponents that the caller's prices may use


class Units(NamedTuple):
    """Each unit is a float, or in a batch a column. It is NaN for a sample that is out of range."""

    rate: Any
    price: Any
    offset: Any  # what the change adds to logarithmic utilities
    utility: Utility  # in these units, as is the weight
    weight: Tensor


def choose_units(
    routing: Routing,
    utility: Utility,
    weight: Tensor,
    rates: Tensor,
    served: Tensor | None,
    fixed: Tensor | None,
    *,
    elastic: bool,
) -> Units:
    """Centre these typical rates, and their marginal utilities, on 1.

    That is done on logarithms, since a marginal utility may not fit in a float.
    """
    log_weight, batched = distinct(weight).log(), rates.dim() > 1
    log_prices = utility.log_marginal(rates).add_(log_weight)
    priced = served if fixed is None else ~fixed if served is None else served & ~fixed
    ends = torch.stack([*_ends(rates.log(), served), *_ends(log_prices, priced)])
    highest, lowest = routing.ranks.max(ends).view(2, 2, *ends.shape[1:]).unbind(1)
    log_rate, log_price = ((highest - lowest) / 2).where(highest > -inf, 0)
    spread = highest[1] + lowest[1]
    if batched:
        if not isinstance(utility, AlphaFair):  # its parameters are rates, which all samples share
            log_rate = torch.zeros_like(log_rate)
        fits = (spread < _PRICE_SPREAD) & (_size(log_rate, log_price) <= _largest(routing))
        log_rate, log_price = (
            each.where(fits, math.nan)[:, None] for each in (log_rate, log_price)
        )
    else:
        log_rate, log_price = float(log_rate), float(log_price)
        _require_range(log_rate, log_price, float(spread), routing)
    shared = batched and not isinstance(utility, AlphaFair)
    utility, log_slope, offset = utility.rescaled(0.0 if shared else log_rate)
    scaled_weight = (log_weight - (log_price - log_slope)).exp_().expand_as(rates).contiguous()
    offset = weight * offset if served is None else (weight * offset).where(served, 0)
    offset = routing.ranks.sum(offset.sum(-1, keepdim=batched))
    exp = torch.exp if batched else math.exp
    rate_unit = exp(log_rate)
    # With no utility, the objective keeps its own unit.
    price_unit = exp(log_price) if elastic else 1 / rate_unit
    return Units(
        rate_unit, price_unit, offset if batched else float(offset), utility, scaled_weight
    )


def _ends(values: Tensor, among: Tensor | None) -> tuple[Tensor, Tensor]:
    """The maximum and the negated minimum; -inf for no values."""
    if among is not None:
        return peak(values.where(among, -inf)), peak((-values).where(among, -inf))
    if not values.shape[-1]:
        return peak(values), peak(values)
    return values.amax(-1), -values.amin(-1)


def _size(log_rate: Any, log_price: Any) -> Any:
    """The larger of |log price| and |log (rate · price)|."""
    return abs(log_price + log_rate / 2) + abs(log_rate / 2)


def _largest(routing: Routing) -> float:
    return _EXPONENTS * math.log(torch.finfo(routing.problem.dtype).max)


def _require_range(log_rate: float, log_price: float, spread: float, routing: Routing) -> None:
    if not spread < _PRICE_SPREAD:
        raise InputError(
            "alpha is too large for floating point here: the sessions' marginal utilities "
            "w·rate^(−alpha) span over 200 decades. Use alpha=inf for max-min fairness, which a "
            "large alpha only approximates"
        )
    if _size(log_rate, log_price) > _largest(routing):
        dtype = routing.problem.dtype
        wider = "torch.float64, or " if dtype == torch.float32 else ""
        raise InputError(
            f"alpha is too large for {dtype} in these units: prices would be near "
            f"1e{log_price / math.log(10):.0f}. Use alpha=inf for max-min fairness, or {wider}"
            "units in which rates and weights are near 1"
        )
