"""The penalty of the exp-NUM paper, its equation (4)."""

from math import inf
from typing import Any

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.parametric import as_parameter
from torchnum.model.penalties.base import Penalty


class Overload(Penalty):
    """μ·[z − c]₊^q: nothing up to the capacity, and a price for going beyond it.

    Args:
        mu: μ ≥ 0, one for all links or one each.
        q: The power, at least 1. With 1, and a μ above every price, the capacities hold exactly.
    """

    name = "overload"

    def __init__(self, mu: Any = 1.0, q: Any = 1.0) -> None:
        self.mu, self.q = as_parameter("mu", mu, of="links"), as_parameter("q", q, of="links")
        if (self.q < 1).any():
            raise InputError(f"q is {self.q.min():g}: the penalty is convex only for q ≥ 1")
        self._linear, self._quadratic = (bool((self.q == each).all()) for each in (1, 2))

    def parameters(self) -> dict[str, Tensor]:
        return {"mu": self.mu, "q": self.q}

    def __call__(self, loads: Tensor, capacity: Tensor) -> Tensor:
        over = loads > capacity
        return torch.where(over, self.mu * (loads - capacity).where(over, 1).pow(self.q), 0)

    def response(self, prices: Tensor, capacity: Tensor) -> Tensor:
        excess = (prices / (self.mu * self.q)).pow(1 / (self.q - 1))
        return (capacity + excess).where((self.q > 1) & (self.mu > 0) | (prices < self.mu), inf)

    def prox(self, tentative: Tensor, step: Tensor, capacity: Tensor) -> Tensor | None:
        hard = tentative.addcmul(step, capacity, value=-1).clamp_(min=0)
        if self._quadratic:
            return hard.mul_(2 * self.mu / (step + 2 * self.mu))
        return hard.minimum(self.mu) if self._linear else None
