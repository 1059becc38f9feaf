"""What a rate is worth to a session: the interface, and the α-fair family."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from math import inf
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnum.internals import may_be_transformed
from torchnum.kernels.constants import ALPHA_FAIR
from torchnum.model.inputs import distinct
from torchnum.model.parametric import Parametric, as_parameter

_NEAR_LOGARITHMIC = 0.01  # with α this near 1, a difference of two utilities cancels
_NEWTON_STEPS = 4  # give full precision near α = 1; each factor of e in α takes one more


class Rescaled(NamedTuple):
    """U in another unit of rate: U(unit·z) = unit·exp(log_slope)·utility(z) + offset."""

    utility: "Utility"
    log_slope: float | Tensor
    offset: float | Tensor


class Search(NamedTuple):
    """For a proximal step with no closed form: where to start, and the range that matters."""

    near: Tensor
    least: Tensor | None
    most: Tensor


class Utility(Parametric, ABC):
    """An increasing concave function U of each session's rate, before the session's weight.

    The last dimension of every argument runs over the sessions.
    """

    family: ClassVar[int | None] = None  # its number in the kernels, if they have its formulas
    parameter_dims: ClassVar[int] = 0  # of a parameter that all sessions share

    @property
    def satiation(self) -> Tensor | None:
        """The rate beyond which a session gains nothing, or inf. None if no session has one."""
        return None

    @abstractmethod
    def value(self, rates: Tensor) -> Tensor:
        """U(y)."""

    @abstractmethod
    def marginal(self, rates: Tensor) -> Tensor:
        """U′(y), as a new tensor."""

    def log_marginal(self, rates: Tensor) -> Tensor:
        """log U′(y). A family whose slope can overflow gives a form that does not."""
        return self.marginal(rates).log()

    @abstractmethod
    def best_response(self, prices: Tensor, weight: Tensor, ceiling: Tensor) -> Tensor:
        """The rate in [0, ceiling] that maximizes w·U(y) − price·y."""

    @abstractmethod
    def prox(self, offset: Tensor, pull: Tensor, search: Search | None = None) -> Tensor:
        """The y ≥ 0 that maximizes pull·U(y) − (y − offset)²/2."""

    def scale(self, rates: Tensor) -> Tensor:
        """y·U′(y): the gain per unit of relative growth. Its weighted sum divides the gap."""
        return rates * self.marginal(rates)

    @abstractmethod
    def aversion(self, rates: Tensor) -> Tensor:
        """The inequality aversion −y·U″(y)/U′(y), which is 0 where U is linear.

        It is one number if that holds for every session and rate.
        """

    @abstractmethod
    def gain(self, rates: Tensor, better: Tensor) -> Tensor:
        """U(better) − U(rates), without cancellation."""

    @abstractmethod
    def select(self, index: Tensor) -> "Utility":
        """The utility of the sessions `index`, in that order."""

    @abstractmethod
    def rescaled(self, log_unit: float) -> Rescaled:
        """The same preferences, over rates that are measured in the unit exp(`log_unit`)."""

    def packed(self) -> Tensor:
        """The parameters as the kernels read them: by field, piece and session, or 1 for all."""
        return torch.stack([each.reshape(1, each.numel()) for each in self.parameters().values()])


class AlphaFair(Utility):
    """U(y) = y^(1−α) / (1−α), or log y at α = 1, with one α for all sessions or one each."""

    family = ALPHA_FAIR
    alpha: float | Tensor  # a float where all sessions agree, which opens the closed forms

    def __init__(self, alpha: Any) -> None:
        if not (isinstance(alpha, Tensor) and alpha.dim() == 1) or alpha.requires_grad:
            alpha = as_parameter("alpha", alpha, finite=getattr(alpha, "requires_grad", False))
        self.alpha = alpha
        if alpha.requires_grad:
            return
        if alpha.numel() == 0:
            self.alpha = 1.0
        else:
            low, high = torch.aminmax(distinct(alpha))
            self.alpha = float(low) if low == high else alpha

    def parameters(self) -> dict[str, Tensor]:
        if isinstance(self.alpha, Tensor):
            return {"alpha": self.alpha}
        return {"alpha": torch.tensor(self.alpha, dtype=torch.float64, device="cpu")}

    def value(self, rates: Tensor) -> Tensor:
        alpha = self.alpha
        if self._is(0):
            return rates
        if not isinstance(alpha, Tensor):
            return rates.log() if alpha == 1 else rates.pow(1 - alpha) / (1 - alpha)
        # Each branch sees only harmless inputs, so that neither puts NaN in the other's gradient.
        logarithmic = alpha == 1
        power = torch.where(logarithmic, 1, 1 - alpha)
        logarithm = torch.where(logarithmic, rates, 1).log()
        return torch.where(logarithmic, logarithm, rates.pow(power) / power)

    def marginal(self, rates: Tensor) -> Tensor:
        return rates.pow(-self.alpha)

    def log_marginal(self, rates: Tensor) -> Tensor:
        return -self.alpha * rates.log()

    def best_response(self, prices: Tensor, weight: Tensor, ceiling: Tensor) -> Tensor:
        if self._is(0):
            return torch.where(weight > prices, ceiling, 0)
        # Where α = 0 among others, the power is 0, 1 or inf, as it should be.
        wanted = weight / prices
        return torch.minimum(wanted if self._is(1) else wanted.pow(1 / self.alpha), ceiling)

    def prox(self, offset: Tensor, pull: Tensor, search: Search | None = None) -> Tensor:
        if self._is(0):
            return (offset + pull).clamp_(min=0)
        if self._is(1):
            larger = (offset.abs() + torch.hypot(offset, 2 * pull.sqrt())) / 2
            return torch.where(offset > 0, larger, pull / larger)
        root = self._root(offset, pull)
        if isinstance(self.alpha, Tensor):
            return torch.where(self.alpha == 0, (offset + pull).clamp_(min=0), root)
        return root

    def scale(self, rates: Tensor) -> Tensor:
        return rates.pow(1 - self.alpha)

    def aversion(self, rates: Tensor) -> Tensor:
        return torch.as_tensor(self.alpha, dtype=rates.dtype, device=rates.device)

    def gain(self, rates: Tensor, better: Tensor) -> Tensor:
        if self._is(1):
            return (better / rates).log()
        plain = self.value(better) - self.value(rates)
        if not isinstance(self.alpha, Tensor) and abs(1 - self.alpha) > _NEAR_LOGARITHMIC:
            return plain
        growth, power = (better / rates).log(), 1 - self.aversion(rates)
        precise = self.scale(rates) * (power * growth).expm1() / power
        precise = torch.where(power == 0, growth, precise)
        return torch.where((power.abs() > _NEAR_LOGARITHMIC) | (rates == 0), plain, precise)

    def select(self, index: Tensor) -> "AlphaFair":
        return AlphaFair(self.alpha[index]) if isinstance(self.alpha, Tensor) else self

    def rescaled(self, log_unit: float) -> Rescaled:
        logarithmic = self.alpha == 1
        share = logarithmic.double() if isinstance(logarithmic, Tensor) else logarithmic
        return Rescaled(self, -self.alpha * log_unit, share * log_unit)

    def smooth_value(self, rates: Tensor, floor: float | Tensor) -> Tensor:
        """U above `floor`, and its second-order Taylor expansion at `floor` below it.

        That is concave and twice differentiable everywhere, with a finite slope at zero.
        """
        if self._is(0):
            return rates
        low = rates < floor
        # On the CPU, looking costs less than the branch; elsewhere it would stall the device.
        if rates.is_cpu and not may_be_transformed() and not low.any():
            return self.value(rates)
        floor = torch.as_tensor(floor, dtype=rates.dtype, device=rates.device)
        shortfall = torch.where(low, rates / floor - 1, 0)
        extension = self.scale(floor) * shortfall * (1 - self.alpha / 2 * shortfall)
        return self.value(torch.where(low, floor, rates)) + extension

    def _is(self, alpha: float) -> bool:
        return not isinstance(self.alpha, Tensor) and self.alpha == alpha

    def _root(self, offset: Tensor, pull: Tensor) -> Tensor:
        """Newton's method on log(y + offset⁻) = log(offset⁺ + pull·y^(−α)), in s = log y.

        For either sign of the offset, it starts on the side from which it cannot overshoot.
        """
        alpha, log_pull, log_offset, positive = (
            self.alpha,
            pull.log(),
            offset.abs().log(),
            offset > 0,
        )
        log_plus = torch.where(positive, log_offset, -inf)
        log_minus = torch.where(positive, -inf, log_offset)
        s = torch.maximum(log_pull / (1 + alpha), log_plus)
        s = torch.minimum(s, (log_pull - log_minus) / alpha)
        for _ in range(self._newton_steps):
            pulled = log_pull - alpha * s
            left, right = torch.logaddexp(s, log_minus), torch.logaddexp(pulled, log_plus)
            s = s - (left - right) / ((s - left).exp() + alpha * (pulled - right).exp())
        return s.exp()

    @cached_property
    def _newton_steps(self) -> int:
        """A fixed number, so that no step waits for the device."""
        alphas = self.packed().cpu()
        return _NEWTON_STEPS + math.ceil(float(alphas[alphas > 0].log().abs().max()))
