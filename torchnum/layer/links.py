"""How the links answer a change under a penalty, and the gradients by its own parameters.

At the optimum, a link's price is the penalty's slope at its load. So the load that the link
supplies follows its price with the elasticity 1 / g″, and at a kink it does not follow at all, like
a hard capacity. To first order, a change in the penalty or the capacity only shifts that supply.
A kink is taken to lie at a fixed share of the capacity.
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
        below, slope, above = (slope_at(loads + each * width) for each in (-1, 0, 1))
        bends = [derivative(slope_at, loads + each * width) for each in (-1, 0, 1)]
        explained = _JUMP * width * torch.stack(bends).amax(0)
        priced = used & (prices > 0) & (above > 0)
        kinked = priced & (above - below > explained + _NARROWEST * slope)
        elasticity = 1 / torch.maximum(bends[1], _LEAST_BEND * prices / loads)
        return cls(loads, slope, priced, kinked, elasticity.where(priced & ~kinked, 0))

    def shift(self, penalty: Penalty, capacity: Tensor) -> Tensor:
        """What stands for the capacity in autograd: its change is that of the supply."""
        following = self.elasticity * slopes(penalty, self.loads, capacity)
        return self._scaled(capacity) * self.kinked - following

    def surplus(self, penalty: Penalty, capacity: Tensor, loads: Tensor, prices: Tensor) -> Tensor:
        """Σ g*(λ), whose gradients are those of the optimal utility."""
        scaled = self._scaled(capacity).where(self.kinked, loads)
        return (prices * scaled - link_costs(penalty, scaled, capacity)).sum(1)

    def _scaled(self, capacity: Tensor) -> Tensor:
        capacity = capacity.where(self.kinked & capacity.isfinite(), 1)
        return self.loads * (capacity / capacity.detach())


def slopes(penalty: Penalty, loads: Tensor, capacity: Tensor) -> Tensor:
    return derivative(lambda at: link_costs(penalty, at, capacity), loads)
