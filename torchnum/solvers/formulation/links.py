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
from torchnum.solvers.formulation.axis import dot, peak
from torchnum.solvers.formulation.routing import Bounds
from torchnum.solvers.solution import Balance, Solution

_ON_SIMPLEX = 1e-14  # prices whose c·λ is this near 1 need no scaling


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkTerm(ABC):
    """The links of an instance, in its units. They are the same on all ranks."""

    kind: ClassVar[int]  # its number in a batch's kernels
    result: ClassVar[type[Solution]] = Solution
    is_indicator: ClassVar[bool] = False  # whether G is 0 on all of its domain

    capacity: Tensor  # finite and positive, even where the true one is not
    true_capacity: Tensor  # with 0 and inf
    usable: Tensor  # the greatest load that an answer may have, with a margin for rounding
    can_bind: Tensor  # where it is False, the price is 0

    @classmethod
    @abstractmethod
    def prepared(cls, capacity: Tensor, bounds: Bounds, rate_unit: Any, price_unit: Any) -> Self:
        """From the caller's capacities and their bounds. In a batch, a unit is a column."""

    @abstractmethod
    def value(self, loads: Callable[[], Tensor]) -> Tensor:
        """G of loads that are within `usable`. They cost a product, so they come on request."""

    @abstractmethod
    def conjugate(self, prices: Tensor) -> Tensor:
        """G* of `admissible` prices."""

    @abstractmethod
    def supply(self, tentative: Tensor, step: Tensor) -> Tensor:
        """The loads z for which [tentative − step·z]₊ is the proximal step of G*."""

    def kernel_supply(
        self, prices: np.ndarray, step: np.ndarray, old_loads: np.ndarray, loads: np.ndarray
    ) -> np.ndarray:
        """`supply` at λ + σ·(2·A·x⁺ − A·x), where A·x⁺ is the sum of the rows of `loads`."""
        tentative = prices + step * (2 * loads.sum(0) - old_loads)
        return self.supply(torch.from_numpy(tentative), torch.from_numpy(step)).numpy()

    def utilisation(self, loads: Tensor) -> Tensor:
        return loads / self.capacity * self.can_bind

    def admissible(self, prices: Tensor) -> Tensor:
        """Prices near these at which G* is finite."""
        return prices.where(self.true_capacity < inf, 0)

    def shrinkage(self, loads: Tensor) -> Tensor:
        """The factor, at most 1, that brings each load within `usable`."""
        return (self.usable / loads).clamp_(max=1)

    @abstractmethod
    def free_up_to(self, loads: Callable[[], Tensor]) -> Tensor:
        """How far each of these loads can rise without raising G."""

    def reported_loads(self, loads: Tensor, capacity: Tensor) -> Tensor:
        """The caller's loads, without the rounding that could take them out of G's domain."""
        return loads

    def reported_value(self, value: Any) -> Any:
        """What a result calls `utility`, from the objective in the caller's units."""
        return value

    @classmethod
    def figures(cls, loads: Tensor, capacity: Tensor, dual_bound: Any) -> dict[str, Tensor]:
        """The fields that `result` has beyond a `Solution`'s, from the caller's numbers."""
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class HardCapacity(LinkTerm):
    """G(z) = 0 for z ≤ c, and ∞ beyond. G*(λ) = c·λ."""

    kind = HARD_CAPACITY
    is_indicator = True

    @classmethod
    def prepared(cls, capacity: Tensor, bounds: Bounds, rate_unit: Any, price_unit: Any) -> Self:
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

    def supply(self, tentative: Tensor, step: Tensor) -> Tensor:
        return self.capacity

    def kernel_supply(
        self, prices: np.ndarray, step: np.ndarray, old_loads: np.ndarray, loads: np.ndarray
    ) -> np.ndarray:
        return self._array

    def free_up_to(self, loads: Callable[[], Tensor]) -> Tensor:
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

    @classmethod
    def prepared(cls, capacity: Tensor, bounds: Bounds, rate_unit: Any, price_unit: Any) -> Self:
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

    def supply(self, tentative: Tensor, step: Tensor) -> Tensor:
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

    def free_up_to(self, loads: Callable[[], Tensor]) -> Tensor:
        return (self.value(loads)[..., None] * self.capacity).where(self.can_bind, inf)

    def reported_value(self, value: Any) -> Any:
        return _inverse(abs(value))

    @classmethod
    def figures(cls, loads: Tensor, capacity: Tensor, dual_bound: Any) -> dict[str, Tensor]:
        worst = peak(torch.where(capacity > 0, loads / capacity.to(loads.dtype), 0)).double()
        worst = worst.clamp(min=0)
        return {"utilisation": worst, "lower_bound": worst.clamp(max=_inverse(dual_bound))}

    @cached_property
    def _binding_capacity(self) -> Tensor:
        return self.capacity * self.can_bind


def _inverse(value: Any) -> Any:
    return 1 / value if isinstance(value, Tensor) or value else inf
