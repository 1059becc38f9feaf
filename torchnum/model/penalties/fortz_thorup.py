"""The link cost of Fortz and Thorup (INFOCOM 2000)."""

from math import inf
from typing import Any

import torch
from torch import Tensor

from torchnum.model.parametric import as_parameter
from torchnum.model.penalties.base import Penalty

_KINKS = (1 / 3, 2 / 3, 9 / 10, 1, 11 / 10)  # utilisations
_SLOPES = (1, 3, 10, 70, 500, 5000)


class FortzThorup(Penalty):
    """A piecewise-linear cost of the load, with slopes μ·(1, 3, 10, 70, 500, 5000).

    The slope rises at the utilisations 1/3, 2/3, 9/10, 1 and 11/10.

    Args:
        mu: μ ≥ 0, one for all links or one each.
    """

    name = "fortz-thorup"

    def __init__(self, mu: Any = 1.0) -> None:
        self.mu = as_parameter("mu", mu, of="links")

    def parameters(self) -> dict[str, Tensor]:
        return {"mu": self.mu}

    def __call__(self, loads: Tensor, capacity: Tensor) -> Tensor:
        beyond = (loads[..., None] - capacity[..., None] * loads.new_tensor(_KINKS)).relu()
        return self.mu * (loads + beyond @ loads.new_tensor(_SLOPES).diff())

    def response(self, prices: Tensor, capacity: Tensor) -> Tensor:
        paid = (prices[..., None] >= self.mu[..., None] * prices.new_tensor(_SLOPES)).sum(-1)
        return capacity * prices.new_tensor([-inf, *_KINKS, inf])[paid]

    def prox(self, tentative: Tensor, step: Tensor, capacity: Tensor) -> Tensor:
        at_kinks = tentative[..., None] - (step * capacity)[..., None] * step.new_tensor(_KINKS)
        slopes = self.mu[..., None] * step.new_tensor(_SLOPES[1:])
        return torch.minimum(at_kinks, slopes).amax(-1).maximum(self.mu)
