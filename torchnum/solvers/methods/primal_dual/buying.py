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
_UNCROSSED, _LEAST_LOAD = 1e-4, 1e-9  # of the size of a load: by how much it is taken to move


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

    def _keep(self, v: Tensor, u: Tensor, path_step: Tensor, own_loads: Tensor) -> None:
        """A link that no path crosses may still need capacity, and so a step that is finite."""
        instance = self.instance
        own_loads = own_loads.where(instance.crossings > 0, _UNCROSSED * instance.capacity)
        super()._keep(v, u, path_step, own_loads.maximum(_LEAST_LOAD * instance.capacity))

    def _worth(self, path_rates: Tensor) -> Tensor:
        return self._mean_price.expand_as(path_rates)


class Buying(PrimalDual):
    scales_kind = BuyingScales
