"""Backpressure, with a queue at every hop of every path."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.baselines.hops import Hops
from torchnum.solvers.methods.baselines.subgradient import SubgradientMethod

_DAMPING = 3  # a hop sends a third of its backlog difference: a half would oscillate along the path


class Backpressure(SubgradientMethod):
    """Traffic waits in a queue Q at each hop of its path. In each slot:

    - a source admits argmax [w·U(y) − y·Q/V] to its path with the least pressure Q/V;
    - a link serves the hops whose pressure most exceeds that of the next hop, up to its capacity;
    - what a hop sends joins the next queue, or leaves the network.

    The rates are the mean admissions. A link's price is the pressure difference that it levels to.

    M. J. Neely. Energy optimal control for time-varying wireless networks. IEEE Transactions on
    Information Theory, 52(7):2915–2934, 2006.

    There, a link gives the whole slot to one queue, which would make small sessions' rates erratic.
    Here it levels the largest differences as a fluid. Paths are fixed, and each has its own V,
    1/`stiffness`. Queues start filled to match the first prices, and keep their pressure when V
    changes between epochs, as if by place-holder traffic.
    """

    max_iter = 50_000
    state = (*SubgradientMethod.state, "pressure", "stiffness", "sent")

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self.hops = hops = Hops(instance, "backpressure")
        count, ptr = len(hops.link), instance.incidence.ptr
        following = torch.arange(1, count + 1, device=ptr.device)
        # Index `count` is the destination, where the pressure is 0.
        self.entrance = torch.where(ptr.diff() > 0, ptr[:-1], count)
        self.next = torch.where(following < hops.of_path(ptr[1:]), following, count)
        self.pressure = self._downstream(hops.fraction * hops.of_link(self.prices))
        self._begin_epoch()

    def _downstream(self, per_hop: Tensor) -> Tensor:
        """The sum from each hop to the destination, by doubling the stride."""
        total, ahead = pad(per_hop, (0, 1)), pad(self.next, (0, 1), value=len(per_hop))
        while (ahead < len(per_hop)).any():
            total, ahead = total + total[ahead], ahead[ahead]
        return total

    def _begin_epoch(self) -> None:
        steps = self._path_steps()
        length = self.instance.incidence.ptr.diff()
        self.stiffness = pad(self.hops.of_path(self.step / (steps * length)), (0, 1))
        self.sent = torch.zeros_like(self.hops.fraction)  # in this epoch

    def _iterate(self) -> None:
        hops, pressure = self.hops, self.pressure
        self.path_rates = self._respond(pressure.index_select(0, self.entrance))

        resistance = _DAMPING * self.stiffness[:-1]
        drop = pressure[:-1] - pressure.index_select(0, self.next)
        # The differences that keep traffic moving are this much of a path's price, too.
        give = hops.fraction / ((1 + _DAMPING * self.step) * resistance)
        sent, self.prices = hops.fit(drop / resistance, give, self.prices)
        self.sent = self.sent + sent

        growth = pad(-sent, (0, 1)).scatter_add_(0, self.next, sent)
        growth.scatter_add_(0, self.entrance, self.path_rates)
        self.pressure = pressure.addcmul(self.stiffness, growth)

    def _drift(self) -> Tensor:
        return self.hops.loads(self.hops.of_path(self.rate_sum) - self.sent) / self.age
