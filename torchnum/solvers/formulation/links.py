"""The link term G: what a load costs.

A term gives its value G(z), its conjugate G*(λ), the proximal step of the prices, and the way back
into the domain of each.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels.constants import HARD_CAPACITY, TINY, WORST_UTILISATION
from torchnum.model.problem import Problem
from torchnum.solvers.formulation.axis import dot, peak
from torchnum.solvers.formulation.routing import Bounds
from torchnum.solvers.solution import Balance, Solution

_ON_SIMPLEX = 1e-14  # prices whose c·λ is this near 1 need no scaling
_PRICE_POWER, _LEAST_PRICE = 4, 1e-9  # of a link's utilisation over the worst


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkTerm(ABC):
    """The links of an instance, in its units. They are the same on all ranks."""

    kind: ClassVar[int]  # its number in a batch's kernels
    result: ClassVar[type[Solution]] = Solution
    fields: ClassVar[tuple[str, ...]] = ()  # the names in `figures` and `totals`
    is_indicator: ClassVar[bool] = False  # whether G is 0 on all of its domain

    capacity: Tensor  # finite and positive, even where the true one is not
    true_capacity: Tensor  # with 0 and inf
    usable: Tensor  # the greatest load that an answer may have, with a margin for rounding
    can_bind: Tensor  # where it is False, the price is 0

    @classmethod
    def domain(cls, problem: Problem) -> Tensor | None:
        """The greatest loads at which G is finite, if those are not the capacities."""
        return None

    @classmethod
    @abstractmethod
    def prepared(
        cls, problem: Problem, capacity: Tensor, bounds: Bounds, rate_unit: Any, price_unit: Any
    ) -> Self:
        """From the caller's capacities and their bounds. In a batch, a unit is a column."""

    @abstractmethod
    def value(self, loads: Callable[[], Tensor]) -> Tensor:
        """G of loads that are within `usable`. They cost a product, so they come on request."""

    @abstractmethod
    def conjugate(self, prices: Tensor) -> Tensor:
        """G* of `admissible` prices."""

    @abstractmethod
    def supply(self, tentative: Tensor, step: Tensor, near: Tensor) -> Tensor:
        """The loads z for which [tentative − step·z]₊ is the proximal step of G*.

        `near` are the extrapolated loads in `tentative`, which z equals at the optimum.
        """

    def kernel_supply(
        self, prices: np.ndarray, step: np.ndarray, old_loads: np.ndarray, loads: np.ndarray
    ) -> np.ndarray:
        """`supply` at λ + σ·(2·A·x⁺ − A·x), where A·x⁺ is the sum of the rows of `loads`."""
        near = 2 * loads.sum(0) - old_loads
        return self.supply(*map(torch.from_numpy, (prices + step * near, step, near))).numpy()

    def utilisation(self, loads: Tensor) -> Tensor:
        return loads / self.capacity * self.can_bind

    def admissible(self, prices: Tensor) -> Tensor:
        """Prices near these at which G* is finite."""
        return prices.where(self.true_capacity < inf, 0)

    def repair_limit(self, prices: Tensor, reserved: Callable[[], Tensor | None]) -> Tensor:
        """What a repair should lower the loads to: at most `usable`, and above those `reserved`."""
        return self.usable

    @property
    def free(self) -> Tensor:
        """The loads up to which G is flat."""
        return self.capacity

    def violation(self, prices: Tensor, loads: Tensor) -> tuple[Tensor, Tensor]:
        """By how much each load, or else each price, must change for λ to be a slope of G.

        The first is negative where nothing but a lower load would do.
        """
        return self.capacity - loads, prices

    def first_prices(self, loads: Tensor) -> Tensor:
        """Under fixed rates: prices to start from, for the loads of a first routing."""
        raise NotImplementedError

    def idle_prices(self, prices: Tensor, loads: Tensor) -> Tensor:
        """Under fixed rates, which have no utility to go by: the size of a link's price."""
        raise NotImplementedError

    @property
    def idle_value(self) -> float:
        """G(0), which no routing can change, and which a relative gap therefore leaves out."""
        return 0.0

    @property
    def negligible(self) -> float:
        """Under fixed rates: a value of G that stands in for a smaller one in a relative gap."""
        return 0.0

    @abstractmethod
    def free_up_to(self, loads: Tensor) -> Tensor:
        """How far each of these loads can rise without raising G."""

    def reported_loads(self, loads: Tensor, capacity: Tensor) -> Tensor:
        """The caller's loads, without the rounding that could take them out of G's domain."""
        return loads

    def reported_value(self, value: Any) -> Any:
        """What a result calls `utility`, from the objective in the caller's units."""
        return value

    @classmethod
    def figures(cls, loads: Tensor, capacity: Tensor, dual_bound: Any) -> dict[str, Tensor]:
        """The fields of `result` that are this term's own, from the caller's numbers."""
        return {}

    def totals(self, loads: Tensor) -> dict[str, Tensor]:
        """Those that need the term's numbers too."""
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class HardCapacity(LinkTerm):
    """G(z) = 0 for z ≤ c, and ∞ beyond. G*(λ) = c·λ."""

    kind = HARD_CAPACITY
    is_indicator = True

    @classmethod
    def prepared(
        cls, problem: Problem, capacity: Tensor, bounds: Bounds, rate_unit: Any, price_unit: Any
    ) -> Self:
        """A capacity that no load could reach is lowered, so that it does not set the steps."""
        crossed, safe, true_capacity = bounds.most > 0, 2 * bounds.most, capacity / rate_unit
        return cls(
            capacity=torch.where(crossed, torch.minimum(capacity, safe).div_(rate_unit), 1),
            true_capacity=true_capacity,
            usable=torch.where(crossed, true_capacity * (1 - bounds.rounding), inf),
            can_bind=crossed & (capacity < safe),
        )

    def value(self, loads: Callable[[], Tensor]) -> Tensor:
        return self._zero

    def conjugate(self, prices: Tensor) -> Tensor:
        return dot(self._finite_capacity, prices)

    def supply(self, tentative: Tensor, step: Tensor, near: Tensor) -> Tensor:
        return self.capacity

    def kernel_supply(
        self, prices: np.ndarray, step: np.ndarray, old_loads: np.ndarray, loads: np.ndarray
    ) -> np.ndarray:
        return self._array

    def free_up_to(self, loads: Tensor) -> Tensor:
        return self.usable

    def reported_loads(self, loads: Tensor, capacity: Tensor) -> Tensor:
        return torch.minimum(loads, capacity.to(loads.dtype))

    @cached_property
    def _zero(self) -> Tensor:
        return self.capacity.new_zeros(self.capacity.shape[:-1])

    @cached_property
    def _finite_capacity(self) -> Tensor:
        return self.true_capacity.nan_to_num(posinf=0)  # such a link has no price

    @cached_property
    def _array(self) -> np.ndarray:
        return self.capacity.contiguous().numpy()


@dataclass(frozen=True, eq=False, kw_only=True)
class WorstUtilisation(LinkTerm):
    """G(z) = max z / c. G*(λ) is 0 for c·λ ≤ 1, and ∞ beyond.

    A result's `utility` is 1 / G, the factor by which all demands could grow.
    """

    kind = WORST_UTILISATION
    result = Balance
    fields = ("utilisation", "lower_bound")

    @classmethod
    def prepared(
        cls, problem: Problem, capacity: Tensor, bounds: Bounds, rate_unit: Any, price_unit: Any
    ) -> Self:
        """Any finite link may be the worst, however wide it is."""
        can_bind, true_capacity = (bounds.most > 0) & (capacity < inf), capacity / rate_unit
        return cls(
            capacity=true_capacity.where(can_bind, 1),
            true_capacity=true_capacity,
            usable=torch.full_like(true_capacity, inf),
            can_bind=can_bind,
        )

    def value(self, loads: Callable[[], Tensor]) -> Tensor:
        return peak(self.utilisation(loads())).clamp_(min=0)

    def conjugate(self, prices: Tensor) -> Tensor:
        return prices.new_zeros(prices.shape[:-1])

    def supply(self, tentative: Tensor, step: Tensor, near: Tensor) -> Tensor:
        """θ·c, with the θ that leaves c·λ = 1.

        Any set of links gives a θ that is not above it, and the links with the highest thresholds
        give θ itself.
        """
        capacity = self._binding_capacity
        drop = step * capacity
        order = torch.where(drop > 0, tentative / drop, -inf).argsort(-1, descending=True)
        paid, slope = ((each * capacity).gather(-1, order).cumsum(-1) for each in (tentative, drop))
        return capacity * ((paid - 1) / slope.clamp(min=TINY)).amax(-1, keepdim=True)

    def kernel_supply(
        self, prices: np.ndarray, step: np.ndarray, old_loads: np.ndarray, loads: np.ndarray
    ) -> np.ndarray:
        from torchnum.kernels.game import simplex_level  # loads Numba

        capacity = self._binding_capacity.numpy()
        return capacity * simplex_level(prices, step, capacity, old_loads, loads)

    def admissible(self, prices: Tensor) -> Tensor:
        """The largest multiple that is admissible gives the best bound."""
        prices = prices * self.can_bind
        revenue = dot(prices, self.capacity)[..., None]
        return prices / revenue.where(((revenue - 1).abs_() > _ON_SIMPLEX) & (revenue > 0), 1)

    def first_prices(self, loads: Tensor) -> Tensor:
        used = self.utilisation(loads)
        return ((used / peak(used).clamp(min=TINY)) ** _PRICE_POWER + _LEAST_PRICE) / self.capacity

    def idle_prices(self, prices: Tensor, loads: Tensor) -> Tensor:
        return 1 / (self.can_bind.sum(-1, keepdim=True).clamp(min=1) * self.capacity)

    def free_up_to(self, loads: Tensor) -> Tensor:
        return (self.value(lambda: loads)[..., None] * self.capacity).where(self.can_bind, inf)

    def reported_value(self, value: Any) -> Any:
        return _inverse(abs(value))

    @classmethod
    def figures(cls, loads: Tensor, capacity: Tensor, dual_bound: Any) -> dict[str, Tensor]:
        worst = worst_utilisation(loads, capacity)
        return {"utilisation": worst, "lower_bound": worst.clamp(max=_inverse(dual_bound))}

    @cached_property
    def _binding_capacity(self) -> Tensor:
        return self.capacity * self.can_bind


def worst_utilisation(loads: Tensor, capacity: Tensor) -> Tensor:
    return (
        peak(torch.where(capacity > 0, loads / capacity.to(loads.dtype), 0)).double().clamp(min=0)
    )


def _inverse(value: Any) -> Any:
    return 1 / value if isinstance(value, Tensor) or value else inf
