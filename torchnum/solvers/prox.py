"""The proximal step of the sessions' utilities, with a step size for each path."""

import math
from math import inf

import torch
from torch import Tensor

from torchnum.model.utility import Alpha
from torchnum.solvers.instance import Instance


class SessionProx:
    """For each session, the path rates x ≥ 0 with a sum y ≤ D that maximize

        w·U(y) − Σₚ [qₚ·xₚ + (xₚ − x̃ₚ)² / 2tₚ].

    They are xₚ = tₚ·[ν − θₚ]₊, where θₚ = qₚ − x̃ₚ/tₚ is the path's threshold, and the level ν is
    w·U′(y), lowered until y ≤ D. No step of it waits for the device.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.newton_steps = _newton_steps(instance.alpha)

    def __call__(self, path_rates: Tensor, path_prices: Tensor, step: Tensor) -> Tensor:
        sessions = self.instance.sessions
        if sessions.single:
            return self._rates(path_rates - step * path_prices, step)

        threshold = path_prices - path_rates / step
        step = step * self._in_use(threshold, step)
        # From any origin but the path with the longest step, that step would magnify rounding.
        longest = step == sessions.spread(sessions.max(step))
        origin = sessions.min(torch.where(longest, threshold, inf))
        above = threshold - sessions.spread(origin)
        total_step = sessions.sum(step)
        lag = sessions.sum(step * above)
        rates = self._rates(-(total_step * origin + lag), total_step)
        return step * (sessions.spread((rates + lag) / total_step) - above).clamp(min=0)

    def _in_use(self, threshold: Tensor, step: Tensor) -> Tensor:
        """A path is used if, at its threshold, the better paths give less than is wanted."""
        instance, spread = self.instance, self.instance.sessions.spread
        supply = torch.zeros_like(threshold)
        for paths in instance.sessions.tables:
            levels, order = threshold[paths].sort(dim=1)
            ranked = paths.gather(1, order)
            slopes = step[ranked[:, :-1]].cumsum(1)
            supply[ranked[:, 1:]] = (slopes * levels.diff(dim=1)).cumsum(1)
        alpha = spread(instance.alpha) if isinstance(instance.alpha, Tensor) else instance.alpha
        wanted = threshold * supply.pow(alpha) < spread(instance.weight)
        return (supply == 0) | (wanted & (supply < spread(instance.demand)))

    def _rates(self, offset: Tensor, step: Tensor) -> Tensor:
        """The y in [0, D] nearest to the root of y = offset + step·w·y^(−α)."""
        pull, alpha = step * self.instance.weight, self.instance.alpha
        if isinstance(alpha, Tensor):
            rates = torch.where(alpha == 0, offset + pull, self._root(offset, pull, alpha))
        elif alpha == 0:
            rates = offset + pull
        elif alpha == 1:
            larger = (offset.abs() + torch.hypot(offset, 2 * pull.sqrt())) / 2
            rates = torch.where(offset > 0, larger, pull / larger)
        else:
            rates = self._root(offset, pull, alpha)
        return torch.minimum(rates.clamp(min=0), self.instance.demand)

    def _root(self, offset: Tensor, pull: Tensor, alpha: Alpha) -> Tensor:
        """Newton's method on log(y + offset⁻) = log(offset⁺ + pull·y^(−α)), in s = log y.

        For either sign of the offset, it starts on the side from which it cannot overshoot.
        """
        log_pull, log_offset, positive = pull.log(), offset.abs().log(), offset > 0
        log_plus = torch.where(positive, log_offset, -inf)
        log_minus = torch.where(positive, -inf, log_offset)
        s = torch.maximum(log_pull / (1 + alpha), log_plus)
        s = torch.minimum(s, (log_pull - log_minus) / alpha)
        for _ in range(self.newton_steps):
            pulled = log_pull - alpha * s
            left, right = torch.logaddexp(s, log_minus), torch.logaddexp(pulled, log_plus)
            s = s - (left - right) / ((s - left).exp() + alpha * (pulled - right).exp())
        return s.exp()


def _newton_steps(alpha: Alpha) -> int:
    """Enough for full precision: the slope changes by a factor of 1 + α or 1 + 1/α."""
    alphas = torch.as_tensor(alpha, dtype=torch.float64).flatten()
    alphas = alphas[alphas > 0]
    return 4 + math.ceil(float(alphas.log().abs().max())) if len(alphas) else 0
