"""The link term G(z) = Σₗ gₗ(zₗ), for the problem's penalty g."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchnum.kernels.constants import TINY
from torchnum.model.penalties.curves import Curves
from torchnum.model.problem import Problem
from torchnum.solvers.formulation.axis import dot
from torchnum.solvers.formulation.links import LinkTerm, worst_utilisation
from torchnum.solvers.formulation.routing import Bounds
from torchnum.solvers.solution import Balance

_TOO_DEAR = 2  # times its price: a repair removes the load whose slope is higher
_FIRST_LOAD = 0.8  # of a link's scale
_ROUNDING = 1e-12  # of a price
_NEGLIGIBLE = 1e-8  # of the least penalty at twice a link's capacity


@dataclass(frozen=True, eq=False, kw_only=True)
class Penalized(LinkTerm):
    """G* is taken over the loads that the sessions can cause, so that it is finite everywhere.

    `capacity` is only the scale of a load.
    """

    fields: ClassVar[tuple[str, ...]] = ("penalty",)

    curves: Curves  # in the caller's units
    rate_unit: float
    price_unit: float

    @classmethod
    def domain(cls, problem: Problem) -> Tensor:
        return Curves(problem).domain

    @classmethod
    def prepared(
        cls, problem: Problem, capacity: Tensor, bounds: Bounds, rate_unit: Any, price_unit: Any
    ) -> Self:
        curves, crossed = Curves(problem, bounds.most), bounds.most > 0
        curves.check()
        scale = torch.minimum(capacity, 2 * bounds.most).minimum(curves.domain)
        return cls(
            capacity=torch.where(crossed, scale / rate_unit, 1),
            true_capacity=capacity / rate_unit,
            usable=torch.where(crossed, curves.domain / rate_unit, inf),
            can_bind=crossed & ((curves.last.slopes > 0) | curves.at_pole),
            curves=curves,
            rate_unit=rate_unit,
            price_unit=price_unit,
        )

    def value(self, loads: Callable[[], Tensor]) -> Tensor:
        within = torch.minimum(loads(), self.usable) * self.rate_unit
        return self.curves.value(within).sum(-1) / self._utility_unit

    def conjugate(self, prices: Tensor) -> Tensor:
        loads = self._response(prices)
        return dot(prices, loads) - self.value(lambda: loads)

    def supply(self, tentative: Tensor, step: Tensor, near: Tensor) -> Tensor:
        unit, step = self.price_unit, step.clamp(min=TINY)
        prices = self.curves.prox(
            tentative * unit, step * (unit / self.rate_unit), near * self.rate_unit
        )
        return tentative.sub(prices.where(self.can_bind, 0), alpha=1 / unit).div_(step)

    def admissible(self, prices: Tensor) -> Tensor:
        """No load has a slope outside these."""
        return prices.clamp(*self._slope_range)

    def repair_limit(self, prices: Tensor, reserved: Callable[[], Tensor | None]) -> Tensor:
        """Beside a pole or a steep kink, a small excess would cost more than all else."""
        held = reserved()
        least = self.capacity / 2 if held is None else held.maximum((held + self.capacity) / 2)
        worthwhile = self._response(_TOO_DEAR * prices)
        worthwhile = worthwhile.where(_TOO_DEAR * prices < self._slope_range[1], inf)
        return worthwhile.maximum(least).minimum(self.usable)

    @cached_property
    def free(self) -> Tensor:
        flat = self._response(torch.zeros_like(self.capacity))
        return flat.where(self.can_bind, inf)

    def violation(self, prices: Tensor, loads: Tensor) -> tuple[Tensor, Tensor]:
        low, high = (self._response(prices * (1 + each)) for each in (-_ROUNDING, _ROUNDING))
        supplied = loads.clamp(low.where(prices > 0, 0), high)
        return (supplied - loads).abs_() * self.can_bind, (prices - self.slopes(loads)).abs_()

    def idle_prices(self, prices: Tensor, loads: Tensor) -> Tensor:
        mean = dot(prices, loads) / loads.sum(-1)
        return mean.where(mean > 0, self._first_rise).expand_as(prices)

    @cached_property
    def idle_value(self) -> float:
        return float(self.value(lambda: torch.zeros_like(self.capacity)))

    @cached_property
    def negligible(self) -> float:
        """Only a penalty that begins flat can add nothing at the optimum, but for rounding."""
        flat = self.can_bind & (self.free > TINY**0.25 * self.capacity)
        rise = float(self._rises[flat].min()) / self._utility_unit if flat.any() else 0.0
        return _NEGLIGIBLE * (rise + abs(self.idle_value))

    def free_up_to(self, loads: Tensor) -> Tensor:
        return torch.maximum(self.free, loads)

    def slopes(self, loads: Tensor) -> Tensor:
        return self.curves.at(loads * self.rate_unit).slopes / self.price_unit

    def first_prices(self, loads: Tensor) -> Tensor:
        """The slopes at a first routing's loads, but not those far up a steep curve."""
        near = self.slopes(torch.minimum(loads, _FIRST_LOAD * self.capacity))
        beyond = (loads / self.capacity - _FIRST_LOAD).clamp(0, 1)
        return near + self.idle_prices(near, loads) * beyond

    def totals(self, loads: Tensor) -> dict[str, Tensor]:
        return {"penalty": self.curves.value(loads.double()).sum(-1)}

    @property
    def _utility_unit(self) -> float:
        return self.rate_unit * self.price_unit

    @cached_property
    def _slope_range(self) -> tuple[Tensor, Tensor]:
        """At a pole that a load could reach, the price has no limit."""
        least, most = (each.slopes.clamp(min=0) for each in (self.curves.first, self.curves.last))
        return least / self.price_unit, most.masked_fill(self.curves.at_pole, inf) / self.price_unit

    @cached_property
    def _rises(self) -> Tensor:
        """Each link's penalty at twice its scale, or the most, in the caller's unit."""
        curves = self.curves
        return curves.at(2 * self.capacity * self.rate_unit).values - curves.first.values

    @cached_property
    def _first_rise(self) -> Tensor:
        slopes = (self._rises / (self._utility_unit * self.capacity))[self.can_bind]
        return slopes.median().nan_to_num(1).clamp(min=TINY)

    def _response(self, prices: Tensor) -> Tensor:
        return self.curves.response(prices * self.price_unit) / self.rate_unit


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastPenalty(Penalized):
    """The same for `balance`, whose result has further figures."""

    result = Balance
    fields = ("penalty", "utilisation", "lower_bound")

    @classmethod
    def figures(cls, loads: Tensor, capacity: Tensor, dual_bound: Any) -> dict[str, Tensor]:
        worst = worst_utilisation(loads, capacity)
        return {"utilisation": worst, "lower_bound": torch.zeros_like(worst) - dual_bound}
