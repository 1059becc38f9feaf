"""The link term of capacity that is bought once, and serves several links.

    G(z) = Σₑ pₑ·yₑ,  with the least y ≥ 0 for which z ≤ c + g·yₑ on every link of edge e
    G*(λ) = c·λ if g·λ adds up to at most pₑ over the links of each edge, and ∞ beyond

In a plan, the links of an edge are its two directions in every scenario.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchnum.solvers.formulation.links import LinkTerm

_SHARPNESS = 8  # of the soft maximum by which an edge's price is first shared among its links
_ROUNDED_DOWN = 1 - 1e-14  # so that rounding never drops the last link of an edge
_UNREACHED = 1e100


@dataclass(frozen=True, eq=False, kw_only=True)
class BoughtCapacity(LinkTerm):
    """`true_capacity` is c, which may be 0 or less. `capacity` is only the size of a load."""

    edge: Tensor  # of each link
    gain: Tensor  # g > 0: the part of what is bought that a link can use
    price: Tensor  # of each edge, finite and positive

    @classmethod
    def prepared(cls, *_: Any) -> Self:
        raise NotImplementedError("a problem does not say what its capacity costs")

    def bought(self, loads: Tensor) -> Tensor:
        """y."""
        return torch.zeros_like(self.price).scatter_reduce_(0, self.edge, self._lack(loads), "amax")

    def paid(self, prices: Tensor) -> Tensor:
        """g·λ over the links of each edge."""
        return torch.zeros_like(self.price).index_add_(0, self.edge, self.gain * prices)

    def value(self, loads: Callable[[], Tensor]) -> Tensor:
        return self.price @ self.bought(loads())

    def conjugate(self, prices: Tensor) -> Tensor:
        return self.true_capacity.where(self.can_bind, 0) @ prices

    def admissible(self, prices: Tensor) -> Tensor:
        prices = prices * self.can_bind
        return prices * (self.price / self.paid(prices)).clamp_(max=1)[self.edge]

    def supply(self, tentative: Tensor, step: Tensor, near: Tensor) -> Tensor:
        return torch.from_numpy(self._supply(tentative.numpy(), step.numpy()))

    def kernel_supply(
        self, prices: np.ndarray, step: np.ndarray, old_loads: np.ndarray, loads: np.ndarray
    ) -> np.ndarray:
        return self._supply(prices + step * (2 * loads.sum(0) - old_loads), step)

    def first_prices(self, loads: Tensor) -> Tensor:
        below_worst = self._lack(loads) - self.bought(loads)[self.edge]
        weight = (below_worst * (_SHARPNESS / self.capacity)).exp_()
        return weight * (self.price / self.paid(weight).clamp_(min=1))[self.edge]

    def idle_prices(self, prices: Tensor, loads: Tensor) -> Tensor:
        return self._even_prices

    def free_up_to(self, loads: Tensor) -> Tensor:
        return self.true_capacity + self.gain * self.bought(loads)[self.edge]

    def _lack(self, loads: Tensor) -> Tensor:
        return ((loads - self.true_capacity) / self.gain).where(self.can_bind, -inf)

    def _supply(self, tentative: np.ndarray, step: np.ndarray) -> np.ndarray:
        """c + g·y, with the least y ≥ 0 that leaves admissible prices, by Michelot's algorithm."""
        capacity, edge, gain, price = self._arrays
        wanted = tentative - step * capacity
        active = np.flatnonzero(wanted > 0)
        own, group = gain[active], edge[active]
        wanted, slope = own * wanted[active], own * own * step[active]
        while True:
            excess = np.bincount(group, wanted, len(price)) - price
            slopes = np.bincount(group, slope, len(price))
            level = np.divide(excess, slopes, out=np.zeros(len(price)), where=excess > 0)
            stays = np.flatnonzero(wanted >= slope * level[group] * _ROUNDED_DOWN)
            if len(stays) == len(group):
                return capacity + gain * level[edge]
            wanted, slope, group = wanted[stays], slope[stays], group[stays]

    @cached_property
    def _even_prices(self) -> Tensor:
        return (self.price / self.paid(torch.ones_like(self.gain)))[self.edge]

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        capacity = self.true_capacity.where(self.can_bind, _UNREACHED)
        return [each.numpy() for each in (capacity, self.edge, self.gain, self.price)]
