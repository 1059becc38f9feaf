"""The primal-dual method on the game that `balance` solves:

    min over x  max over λ  λ·Ax,   where each session's x sums to its demand, and c·λ = 1.

With fixed rates and this link term, both of its steps are projections on simplices.
Only the start is new here.
"""

from torch import Tensor

from torchnum.kernels.constants import IDLE_PRICE, TINY
from torchnum.solvers.backends.base import Iterate
from torchnum.solvers.formulation.axis import dot, peak
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.primal_dual.method import PrimalDual
from torchnum.solvers.methods.primal_dual.steps import Scales
from torchnum.solvers.preconditioner import rate_sizes

REWEIGHTINGS = 3  # rounds of multiplicative weights, which about halve the iterations
COST_POWER, PRICE_POWER = 4, 8  # of a link's utilisation over the worst
LEAST_COST = 1e-9  # keeps a path of empty links from taking all of its session
COLD, WARM = 0.3, 0.1  # of its size: how far a rate is expected to move from the start


class GameScales(Scales):
    def begin(self, start: Point | None) -> Iterate:
        instance, capacity = self.instance, self.instance.capacity
        path_rates = self._reweighted() if start is None else instance.repair(start.path_rates)
        loads = instance.loads(path_rates)
        prices = self._costs(loads, PRICE_POWER)
        if start is not None:
            prices = start.prices.where(start.prices.any(-1, keepdim=True), prices)
        prices = prices / dot(prices, capacity).clamp(min=TINY)[..., None]
        even = IDLE_PRICE * instance.link_term.idle_prices(prices, loads)
        reach = COLD if start is None else WARM
        self._set(reach * rate_sizes(path_rates, instance.share), prices + even)
        return Iterate(path_rates, prices, loads)

    def fixed_worth(self) -> Tensor:
        """What a unit of traffic would pay on average, were the demands split evenly."""
        mean = peak(self.instance.link_term.utilisation(self.share_loads)) / self.instance.total(
            self.instance.demand
        )
        return mean.nan_to_num(0).clamp(min=TINY)[..., None]

    def _worth(self, path_rates: Tensor) -> Tensor:
        return self.fixed_worth().expand_as(path_rates)

    def _reweighted(self) -> Tensor:
        """An even split, moved a few times towards the paths whose links are least used."""
        instance, sessions = self.instance, self.instance.sessions
        path_rates, loads = instance.share, self.share_loads
        for turn in range(REWEIGHTINGS):
            loads = instance.loads(path_rates) if turn else loads
            costs = instance.charges(self._costs(loads, COST_POWER))
            if not (turn or costs.all()):  # a session with a path that loads nothing takes it
                path_rates = path_rates * (sessions.spread(sessions.min(costs) > 0) | (costs == 0))
            path_rates = instance.repair(path_rates * costs.clamp_(min=TINY).rsqrt_())
        return path_rates

    def _costs(self, loads: Tensor, power: float) -> Tensor:
        utilisation = self.instance.link_term.utilisation(loads)
        relative = utilisation / peak(utilisation).clamp(min=TINY)[..., None]
        return (relative**power + LEAST_COST) / self.instance.capacity * self.instance.can_bind


class Balancing(PrimalDual):
    check_every = 5  # runs are short, and gain from early restarts
    scales_kind = GameScales
