"""The mean queue at each link, as in Kleinrock's model of M/M/1 queues."""

from math import inf
from typing import Any

import torch
from torch import Tensor

from torchnum.model.parametric import as_parameter
from torchnum.model.penalties.base import Penalty

_NEWTON_STEPS = 5  # give full precision from the start below, which is at most 40 % too high


class Delay(Penalty):
    """μ·z / (c − z), and infinite from the capacity on.

    By Little's law, the total over the total traffic is the mean delay of a packet.

    Args:
        mu: μ ≥ 0, one for all links or one each.
    """

    name = "delay"

    def __init__(self, mu: Any = 1.0) -> None:
        self.mu = as_parameter("mu", mu, of="links")

    def parameters(self) -> dict[str, Tensor]:
        return {"mu": self.mu}

    def __call__(self, loads: Tensor, capacity: Tensor) -> Tensor:
        inside = loads < capacity
        return torch.where(inside, self.mu * loads / (capacity - loads).where(inside, 1), inf)

    def response(self, prices: Tensor, capacity: Tensor) -> Tensor:
        return capacity * (1 - (self.mu / (prices * capacity)).nan_to_num_(0, inf).sqrt_())

    def prox(self, tentative: Tensor, step: Tensor, capacity: Tensor) -> Tensor:
        """The spare share s = 1 − z / c is the root of s²·(s − b) = p."""
        least, full = self.mu / capacity, step * capacity
        b, p = 1 - tentative / full, least / full
        cube_root, size = p.pow(1 / 3), b.abs()
        spare = torch.where(
            b > 0, b + cube_root.fmin(p / size.square()), cube_root.fmin((p / size).sqrt_())
        )
        for _ in range(_NEWTON_STEPS):
            rest = spare - b
            spare = spare - (rest * spare - p / spare).div_(spare.add(rest, alpha=2))
        price = (least / spare.square_()).maximum(least)
        return price.where(p > 0, (tentative - full).clamp_(min=0))
