"""The proximal step of the sessions' utilities, with a step size for each path."""

from math import inf

import torch
from torch import Tensor

from torchnum.model.utility import Search
from torchnum.solvers.backends.base import Terms
from torchnum.solvers.backends.layouts import quickest_layout
from torchnum.solvers.backends.sessions import Sessions


class SessionProx:
    """For each session, the path rates x ≥ 0 with a sum y from its minimum to D that maximize

        w·U(y) − Σₚ [qₚ·xₚ + (xₚ − x̃ₚ)² / 2tₚ].

    They are xₚ = tₚ·[ν − θₚ]₊, where θₚ = qₚ − x̃ₚ/tₚ is the path's threshold, and the level ν is
    w·U′(y), moved until y is in range. No step of it waits for the device.
    """

    def __init__(self, sessions: Sessions, terms: Terms) -> None:
        self.sessions, self.terms = sessions, terms
        self.utility, self.weight, self.demand = terms.utility, terms.weight, terms.demand
        if not sessions.single:
            self.layout = quickest_layout(sessions)
            self.path_utility = self.layout.per_path(self.utility)

    def __call__(self, path_rates: Tensor, path_prices: Tensor, step: Tensor) -> Tensor:
        if self.sessions.single:
            return self._rates(path_rates - step * path_prices, step, path_rates)

        layout = self.layout
        threshold = layout.arrange(path_prices.addcdiv(path_rates, step, value=-1))
        step = layout.arrange(step, amount=True)
        step = step * self._in_use(threshold, step)
        # From any origin but the path with the longest step, that step would magnify rounding.
        longest = step == layout.spread(layout.max(step))
        origin = layout.min(torch.where(longest, threshold, inf))
        above = threshold.sub_(layout.spread(origin))
        total_step = layout.sum(step)
        lag = layout.sum(step * above)
        near = self.sessions.sum(path_rates) if self.utility.family is None else None
        rates = self._rates(-(total_step * origin + lag), total_step, near)
        level = layout.spread((rates + lag) / total_step)
        return layout.restore(torch.sub(level, above, out=above).clamp_(min=0).mul_(step))

    def _in_use(self, threshold: Tensor, step: Tensor) -> Tensor:
        """A path is used if, at its threshold, the better paths give less than is wanted."""
        spread, supply = self.layout.spread, self.layout.supply(threshold, step)
        wanted = threshold < self.path_utility.marginal(supply).mul_(spread(self.weight))
        if self.terms.minimum is not None:
            wanted |= supply < spread(self.terms.minimum)
        return (supply == 0) | (wanted & (supply < spread(self.demand)))

    def _rates(self, offset: Tensor, step: Tensor, near: Tensor | None) -> Tensor:
        search = None if near is None else Search(near, self.terms.minimum, self.demand)
        rates = self.utility.prox(offset, step * self.weight, search)
        return self.terms.at_least_minimum(torch.minimum(rates, self.demand))
