"""The primal-dual method for fixed rates under a penalty. Only the sizes of its prices are new."""

from torch import Tensor

from torchnum.kernels.constants import IDLE_PRICE, TINY
from torchnum.solvers.backends.base import Iterate
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.primal_dual.balancing import COLD, WARM
from torchnum.solvers.methods.primal_dual.method import PrimalDual
from torchnum.solvers.methods.primal_dual.steps import Scales
from torchnum.solvers.preconditioner import rate_sizes


class PenaltyScales(Scales):
    """With no utility to say what a rate is worth, the mean price of a link does."""

    hop_worth: Tensor

    def begin(self, start: Point | None) -> Iterate:
        instance, links = self.instance, self.instance.link_term
        path_rates = instance.repair(instance.share if start is None else start.path_rates)
        loads = instance.loads(path_rates)
        prices = links.first_prices(loads) if start is None else links.admissible(start.prices)
        reach, idle = COLD if start is None else WARM, links.idle_prices(prices, loads)
        self._set(
            reach * rate_sizes(path_rates, instance.share), reach * (prices + IDLE_PRICE * idle)
        )
        return Iterate(path_rates, prices * instance.can_bind, loads)

    def adapt(self, anchor: Iterate, point: Iterate) -> None:
        self.hop_worth = self.instance.link_term.idle_prices(point.prices, point.loads)
        super().adapt(anchor, point)

    def _worth(self, path_rates: Tensor) -> Tensor:
        return self.instance.path_prices(self.hop_worth).clamp_(min=TINY)


class LeastPenaltyMethod(PrimalDual):
    scales_kind = PenaltyScales
