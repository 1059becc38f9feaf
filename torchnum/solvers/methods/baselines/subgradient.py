"""What the dual subgradient method and backpressure share: greedy sources, and a falling step."""

from abc import abstractmethod

from torch import Tensor

from torchnum.solvers.formulation.axis import peak
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.baselines.epochs import EpochMethod

# Prices this close are equal. Otherwise rounding, and so the caller's units, would break ties.
_TIE = 1 + 1e-9
_FIRST_STEP, _LONGEST_STEP = 0.05, 0.3
_SHRINK, _GROW = 0.6, 1.5  # the limits on the step from one epoch to the next


class SubgradientMethod(EpochMethod):
    """The mean of n iterates at step γ is off by a drift of order 1/(γn) and a jitter of order γ.

    The drift can be measured, so the next epoch's step is set equal to it. That balances the two.
    """

    check_every = 100
    growth = 0.25
    state = (*EpochMethod.state, "step")

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self.step = _FIRST_STEP

    @property
    def step_size(self) -> float:
        return self.step

    def _respond(self, path_prices: Tensor) -> Tensor:
        """Each session's best response, split evenly over its cheapest paths."""
        instance, sessions = self.instance, self.instance.sessions
        cheapest = sessions.min(path_prices) * _TIE
        rates = instance.best_response(cheapest, self.most)
        if sessions.single:
            return rates
        chosen = (path_prices <= sessions.spread(cheapest)).to(rates.dtype)
        return chosen * sessions.spread(rates / sessions.sum(chosen))

    @abstractmethod
    def _drift(self) -> Tensor:
        """The mean load that each link's price or queues have absorbed in this epoch."""

    def _end_epoch(self) -> None:
        drift = float(peak(self._drift().abs() / self.instance.capacity))
        self.step = min(max(drift, _SHRINK * self.step), _GROW * self.step, _LONGEST_STEP)
        super()._end_epoch()
