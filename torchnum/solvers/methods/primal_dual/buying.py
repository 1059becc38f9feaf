"""The primal-dual method on fixed rates and bought capacity. Only the start is new here."""

from torch import Tensor

from torchnum.kernels.constants import TINY
from torchnum.solvers.backends.base import Iterate
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.primal_dual.method import PrimalDual
from torchnum.solvers.methods.primal_dual.steps import Scales
from torchnum.solvers.preconditioner import rate_sizes

_COLD, _WARM = 1.0, 0.2  # of its size: how far a rate or price is expected to move from the start
_IDLE = 1.5  # of an even share of its edge's price: the size given to a link with no price


class BuyingScales(Scales):
    def begin(self, start: Point | None) -> Iterate:
        instance, links = self.instance, self.instance.link_term
        if start is None:
            path_rates, loads, reach = instance.share, self.share_loads, _COLD
            prices = links.first_prices(loads)
        else:
            path_rates, loads, reach = start.path_rates, instance.loads_of(start), _WARM
            prices = links.admissible(start.prices)
        idle = links.idle_prices(prices, loads)
        self._mean_price = (idle @ loads / instance.demand.sum()).nan_to_num(0).clamp(min=TINY)
        self._set(reach * rate_sizes(path_rates, instance.share), reach * (prices + _IDLE * idle))
        return Iterate(path_rates, prices, loads)

    def _worth(self, path_rates: Tensor) -> Tensor:
        return self._mean_price.expand_as(path_rates)


class Buying(PrimalDual):
    scales_kind = BuyingScales
