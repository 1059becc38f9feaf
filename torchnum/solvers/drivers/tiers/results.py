"""A tier's result, and how its objective is read: a total utility, or max-min fair levels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import inf
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnum.model.utility import Utility
from torchnum.solvers.drivers.tiers.reservations import Reservations
from torchnum.solvers.formulation.axis import peak
from torchnum.solvers.solution import Tier


class Result(NamedTuple):
    """What the solve of one tier found, in the caller's units. Checkpoints store this order."""

    tier: int
    sessions: Tensor  # the indices of those that it could serve
    rates: Tensor  # theirs
    cost: float  # of their paths
    prices: Tensor
    utility: float
    dual_bound: float
    gap: float
    precise: bool  # False if float64 cannot tell whether its small sessions are right


class Objective(ABC):
    """What each tier maximizes."""

    additive: ClassVar[bool]  # whether a path's price is the sum of its links' prices

    def __init__(self, reserved: Reservations, utility: Utility) -> None:
        self.reserved, self.utility = reserved, utility

    @abstractmethod
    def price_scale(self, result: Result) -> Tensor:
        """What the error of each link's price is relative to, once the tier is reserved."""

    @abstractmethod
    def reassess(self, result: Result, path_rates: Tensor) -> tuple[float, float]:
        """The tier's utility and gap after its traffic has moved to these path rates."""

    @abstractmethod
    def total(self, values: Sequence[float]) -> float:
        """One utility, or one bound, from those of the tiers that have sessions."""

    def certificate(self, result: Result, path_rates: Tensor) -> Tier:
        utility, gap = result.utility, result.gap
        if len(result.sessions) and gap < inf:
            utility, gap = self.reassess(result, path_rates)
        return Tier(result.tier, utility, max(result.dual_bound, utility), gap, result.prices)


class TotalUtility(Objective):
    additive = True

    def price_scale(self, result: Result) -> Tensor:
        """The harmonic mean of the marginal utilities of the tier's traffic on each priced link."""
        reserved, problem = self.reserved, self.reserved.problem
        marginal = self.utility.select(result.sessions).marginal(result.rates)
        marginal = problem.weight[result.sessions] * marginal
        inverse = torch.zeros_like(problem.weight)
        inverse[result.sessions] = torch.where(marginal > 0, 1 / marginal, 0)
        inverse = inverse[problem.session]
        own = reserved.path_rates * (inverse > 0)
        mean = reserved.loads(own) / reserved.loads(own * inverse)
        known = mean.isfinite()  # elsewhere, only rerouted traffic pays the price
        return mean.where(known, mean[known].median() if known.any() else 0) * (result.prices > 0)

    def reassess(self, result: Result, path_rates: Tensor) -> tuple[float, float]:
        problem, utility = self.reserved.problem, self.utility.select(result.sessions)
        weight, now = (
            each[result.sessions] for each in (problem.weight, self.reserved.sum(path_rates))
        )
        cost = float(problem.cost @ (path_rates * (problem.tier == result.tier)[problem.session]))
        lost = utility.gain(now, result.rates).where((now != result.rates) & (weight > 0), 0)
        loss = float(weight @ lost) + cost - result.cost
        scale = float(weight @ utility.scale(result.rates))
        return result.utility - loss, max(result.gap + (loss / scale if scale else 0), 0.0)

    def total(self, values: Sequence[float]) -> float:
        return sum(values)


class MaxMinLevels(Objective):
    """A price only marks a link that has filled."""

    additive = False

    def price_scale(self, result: Result) -> Tensor:
        return torch.zeros_like(result.prices)

    def reassess(self, result: Result, path_rates: Tensor) -> tuple[float, float]:
        now = self.reserved.sum(path_rates)[result.sessions]
        shrunk = float(peak(torch.where(now < result.rates, result.rates / now, 1)))
        level = -float(peak(-now / self.reserved.problem.weight[result.sessions]))
        return level, (1 + result.gap) * shrunk - 1

    def total(self, values: Sequence[float]) -> float:
        return min(values, default=0.0)
