"""How the links answer a change under a penalty, and the gradients by its own parameters.

At the optimum, a link's price is the penalty's slope at its load. So the load that the link
supplies follows its price with the elasticity 1 / g″, and at a kink it does not follow at all, like
a hard capacity. To first order, a change in the penalty or the capacity only shifts that supply.
A jump to infinity is a kink too. A kink is taken to lie at a fixed share of the capacity.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.layer.slopes import derivative
from torchnum.model.penalties.base import Penalty, link_costs

_NEAR = 100  # times `tol`: a load this near a kink is at it
_NARROWEST, _WIDEST = 1e-9, 1e-3
_JUMP = 4  # times what the curvature explains: a rise of the slope that is a kink
_STEEP = 0.01  # of the price: if the slope varies more near a load, the solver's load is too rough
_HALVINGS = 30
_LEAST_BEND = 1e-6  # z·g″ / g′ on a straight piece, which keeps the elasticity finite


class Supply(NamedTuple):
    """Each link's state at a batch of optima."""

    loads: Tensor  # positive, even on an idle link
    slope: Tensor
    priced: Tensor
    kinked: Tensor
    elasticity: Tensor  # 0 unless it is priced and not at a kink

    @classmethod
    @torch.no_grad()
    def at(
        cls, penalty: Penalty, loads: Tensor, prices: Tensor, capacity: Tensor, tol: float
    ) -> "Supply":
        slope_at, used = partial(slopes, penalty, capacity=capacity), loads > 0
        loads = loads.where(used, _NARROWEST * capacity.nan_to_num(posinf=1))
        width = min(max(_NEAR * tol, _NARROWEST), _WIDEST) * loads
        # Beyond a pole, slopes mean nothing. The price is then the only one known on that side.
        inside = ~_passes_pole(penalty, loads + width, capacity)
        below, above = slope_at(loads - width), slope_at(loads + width).where(inside, prices)
        bends = [derivative(slope_at, loads + each * width) for each in (-1, 0, 1)]
        bend, most = bends[1], torch.stack([*bends[:2], bends[2].where(inside, 0)]).amax(0)
        priced = used & (prices > 0) & (above > 0)
        if (steep := priced & (width * most > _STEEP * prices)).any():
            loads = _meeting(penalty, prices, capacity, loads, width).where(steep, loads)
            bend = derivative(slope_at, loads)
        slope, explained = slope_at(loads), _JUMP * width * most.maximum(bend)
        kinked = priced & (above - below > explained + _NARROWEST * slope)
        elasticity = 1 / torch.maximum(bend, _LEAST_BEND * prices / loads)
        return cls(loads, slope, priced, kinked, elasticity.where(priced & ~kinked, 0))

    def shift(self, penalty: Penalty, capacity: Tensor) -> Tensor:
        """What stands for the capacity in autograd: its change is that of the supply."""
        following = self.elasticity * slopes(penalty, self.loads, capacity)
        return self._scaled(capacity) * self.kinked - following

    def surplus(self, penalty: Penalty, capacity: Tensor, loads: Tensor, prices: Tensor) -> Tensor:
        """Σ g*(λ), whose gradients are those of the optimal utility."""
        scaled = self._scaled(capacity).where(self.priced, loads)
        return (prices * scaled - link_costs(penalty, scaled, capacity)).sum(1)

    def _scaled(self, capacity: Tensor) -> Tensor:
        capacity = capacity.where(self.kinked & capacity.isfinite(), 1)
        return self.loads * (capacity / capacity.detach())


def _meeting(
    penalty: Penalty, prices: Tensor, capacity: Tensor, loads: Tensor, width: Tensor
) -> Tensor:
    """The load within `width` of `loads` at which the slope meets the price, by bisection."""
    loads = loads - width
    for halvings in range(_HALVINGS):
        trial = loads + width / 2**halvings
        within = ~_passes_pole(penalty, trial, capacity)
        loads = trial.where(within & (slopes(penalty, trial, capacity) <= prices), loads)
    return loads


def _passes_pole(penalty: Penalty, loads: Tensor, capacity: Tensor) -> Tensor:
    """A formula such as 1 / (c − z) is finite again beyond its pole."""
    there, before = (link_costs(penalty, at, capacity) for at in (loads, loads.minimum(capacity)))
    return ~(there + before).isfinite()


def slopes(penalty: Penalty, loads: Tensor, capacity: Tensor) -> Tensor:
    return derivative(lambda at: link_costs(penalty, at, capacity), loads)
