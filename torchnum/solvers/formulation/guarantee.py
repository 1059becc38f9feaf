"""A routing of the guaranteed rates, and the repair that falls back on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.solvers.formulation.axis import peak, take
from torchnum.solvers.formulation.routing import Routing, Traffic
from torchnum.solvers.solution import SourceFlows


class Guarantee(NamedTuple):
    """The proof that the minimums fit, in float64 and in the problem's order and units.

    A repair needs some slack on each link. Where the minimums leave none, `floor` is a hair below
    `minimum`; everywhere else the two are the same.
    """

    minimum: Tensor  # per session: the lower bound in the method and in the dual bound
    floor: Tensor  # per session: the lower bound in a repair
    path_rates: Tensor  # feasible, with the sums `floor`
    closed: Tensor  # the links that every such routing fills
    flows: SourceFlows | None = None  # in place of `path_rates`, as in a `Solution`

    def on(self, routing: Routing) -> "Fallback":
        traffic = routing.imported(self.floor, self.path_rates, self.flows)
        minimum, floor = (take(each, routing.kept_sessions) for each in (self.minimum, self.floor))
        return Fallback(minimum, floor, traffic.path_rates, self.closed, traffic.routing)


class Fallback(NamedTuple):
    """A `Guarantee` in the order of a routing."""

    minimum: Tensor
    floor: Tensor
    path_rates: Tensor
    closed: Tensor
    routing: Routing

    def in_unit(self, rate_unit: float | Tensor) -> "Fallback":
        minimum, floor, path_rates = (each / rate_unit for each in self[:3])
        return self._replace(minimum=minimum, floor=floor, path_rates=path_rates)

    def loads(self) -> Tensor:
        return self.routing.loads(self.path_rates)

    def blended(self, offered: Traffic, loads: Tensor, usable: Tensor) -> Traffic:
        """Traffic with the same session rates as this routing, moved towards it until it fits."""
        blend, (routing, path_rates) = _least_blend(loads, self.loads(), usable), offered
        parts = (
            Traffic(routing, path_rates * (1 - blend)),
            Traffic(self.routing, self.path_rates * blend),
        )
        return routing.combined(parts)

    def repair(self, offered: Traffic, usable: Tensor, demand: Tensor) -> Traffic:
        """Feasible traffic near this, which gives each session its floor.

        Each session's traffic is a guaranteed part and the rest. The guaranteed parts move towards
        this routing until they fit, and the rest is scaled to the slack that they leave.
        """
        (routing, path_rates), sessions = offered, self.routing.sessions
        loads = self.loads()
        if routing.multipath:
            over = (sessions.sum(path_rates) / self.floor).nan_to_num_(torch.inf, torch.inf)
            held = path_rates / sessions.spread(over.clamp(min=1))
            made_up = self.path_rates * sessions.spread((1 - over).clamp_(min=0))
            rest, own = path_rates - held, routing.loads(held) + self.routing.loads(made_up)
            blend = _least_blend(own, loads, usable)
            loads = own - blend * (own - loads)
            parts = [
                Traffic(routing, held.mul_(1 - blend)),
                Traffic(self.routing, made_up.lerp_(self.path_rates, blend)),
            ]
        else:
            rest = (path_rates - self.path_rates).clamp_(min=0)
            parts = [Traffic(self.routing, self.path_rates)]
        factor = ((usable - loads) / routing.loads(rest)).nan_to_num_(1).clamp_(0, 1)
        above = routing.cut(rest, factor, (demand - self.floor).clamp_(min=0))
        return routing.combined([above, *parts])


def _least_blend(loads: Tensor, fitting: Tensor, usable: Tensor) -> Tensor:
    """How far `loads` must move towards `fitting` to be within `usable`."""
    relief = loads - fitting
    needed = torch.where((loads > usable) & (relief > 0), (loads - usable) / relief, 0)
    return peak(needed).clamp_(0, 1)[..., None]
