"""A problem's utility at a batch of rates, differentiable by the utility's own parameters."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchnum.model.problem import AnyUtility
from torchnum.model.utility import Utility


class Slopes:
    """U, U′ and the inequality aversion of any utility, unchecked, for rates with a row a problem.

    They depend on whatever the utility depends on, and on nothing else.
    """

    def __init__(self, utility: AnyUtility) -> None:
        self.utility = utility

    def value(self, rates: Tensor) -> Tensor:
        utility = self.utility
        return utility.value(rates) if isinstance(utility, Utility) else _by_row(utility, rates)

    def marginal(self, rates: Tensor) -> Tensor:
        if isinstance(self.utility, Utility):
            return self.utility.marginal(rates)
        return derivative(self.value, rates)

    def aversion(self, rates: Tensor) -> Tensor:
        if isinstance(self.utility, Utility):
            return self.utility.aversion(rates)
        return -rates * derivative(self.marginal, rates) / self.marginal(rates)


def positive(rates: Tensor) -> Tensor:
    """In place of 0, a small rate at which a utility and its gradients are finite."""
    if not rates.numel():
        return rates
    least = rates.where(rates > 0, torch.inf).amin().nan_to_num(posinf=1)
    return rates.where(rates > 0, least)


def _by_row(function: Callable[[Tensor], Tensor], rates: Tensor) -> Tensor:
    return torch.stack([function(row.clone()) for row in rates]) if len(rates) else rates


def derivative(function: Callable[[Tensor], Tensor], rates: Tensor) -> Tensor:
    """Each output depends on its own input alone, so the gradient of their sum holds them all."""
    with torch.inference_mode(False):
        return torch.func.grad(lambda at: function(at).sum())(rates.clone())
