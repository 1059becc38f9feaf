"""A logarithm whose slope at rate 0 is finite."""

import math
from typing import Any

import torch
from torch import Tensor

from torchnum.kernels.constants import SHIFTED_LOG
from torchnum.model.parametric import as_parameter
from torchnum.model.utility import Rescaled, Search, Utility


class ShiftedLog(Utility):
    """U(y) = log(y + shift): about linear below the rate `shift`, and logarithmic above it.

    Unlike proportional fairness, it gives a session nothing where the price is above w / shift.

    Args:
        shift: A rate ≥ 0, one for all sessions or one each.
    """

    family = SHIFTED_LOG

    def __init__(self, shift: Any) -> None:
        self.shift = as_parameter("shift", shift)

    def parameters(self) -> dict[str, Tensor]:
        return {"shift": self.shift}

    def value(self, rates: Tensor) -> Tensor:
        return (rates + self.shift).log()

    def marginal(self, rates: Tensor) -> Tensor:
        return (rates + self.shift).reciprocal()

    def best_response(self, prices: Tensor, weight: Tensor, ceiling: Tensor) -> Tensor:
        return torch.minimum((weight / prices - self.shift).clamp_(min=0), ceiling)

    def prox(self, offset: Tensor, pull: Tensor, search: Search | None = None) -> Tensor:
        # The root of y² − linear·y − constant, in the form that does not cancel.
        linear, constant = offset - self.shift, offset * self.shift + pull
        larger = (linear.abs() + torch.hypot(offset + self.shift, 2 * pull.sqrt())) / 2
        return torch.where(linear > 0, larger, constant / larger).clamp_(min=0)

    def scale(self, rates: Tensor) -> Tensor:
        return torch.where(self.shift > 0, rates / (rates + self.shift), 1)

    def aversion(self, rates: Tensor) -> Tensor:
        return self.scale(rates)

    def gain(self, rates: Tensor, better: Tensor) -> Tensor:
        growth = (better - rates) / (rates + self.shift)
        far = ((better + self.shift) / (rates + self.shift)).log()
        return torch.where(growth.abs() < 0.5, growth.log1p(), far)

    def select(self, index: Tensor) -> "ShiftedLog":
        return ShiftedLog(self.shift[index]) if self.shift.dim() else self

    def rescaled(self, log_unit: float) -> Rescaled:
        return Rescaled(ShiftedLog(self.shift / math.exp(log_unit)), -log_unit, log_unit)
