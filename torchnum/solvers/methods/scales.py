"""The primal-dual steps, from a guess at how far each rate and each price has yet to move.

For any positive guesses u (per path) and v (per link), t = u / Aᵀv and σ = 0.99·v / A·u make
PDHG converge, with no estimate of a norm. Every guess is made from its own neighbourhood, never
from a global sum, so that sessions whose prices differ by many decades all get fitting steps.
"""

from typing import Any

import torch
from torch import Tensor

from torchnum.solvers.instance import Instance, Iterate, Point

_TINY = 1e-150  # stands in for the zero length of a path that crosses no link
_ROUNDING = 1e-15
_IDLE_RATE = 0.03  # of its even share: the size given to a path that carries nothing
_IDLE_PRICE = 0.1  # of what its sessions would pay: the size given to a link with no price
_WARM = 0.03  # of its size: how far a rate or price is expected to move from a warm start
_CHANGE = (0.03, 1e12)  # per restart; guesses that shrink any faster make linear problems cycle
FREE_RESTARTS = 1000  # after these the changes are summable, which keeps the convergence proof


class Scales:
    """Holds the guesses u and v, and the steps t and σ that follow from them."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.length = instance.path_prices(torch.ones_like(instance.capacity)).clamp_(min=_TINY)
        self.share_loads = instance.loads(instance.share)
        self.restarts = 0

    def begin(self, start: Point | None) -> Iterate:
        """Make the first guesses, and return the first point, with its loads."""
        instance = self.instance
        if start is None:
            self._set(instance.share, self._first_prices())
            fill = (self.share_loads / instance.capacity).clamp(max=1)
            return Iterate(instance.share, self.v * fill * instance.can_bind, self.share_loads)
        path_rates = self._follow_demands(start)
        point = Iterate(path_rates, start.prices, instance.loads(path_rates))
        self._set(*self._warm_guesses(point))
        return point

    def adapt(self, anchor: Iterate, point: Iterate) -> None:
        """Blend in new guesses: the last movement, plus a share of the neighbours' movement."""
        instance = self.instance
        moved = (point.path_rates - anchor.path_rates).abs_()
        repriced = (point.prices - anchor.prices).abs_()
        rate_size, load_size = self._rate_sizes(point)
        worth = self._worth(point.path_rates)

        # Relative movement of the rates that share a path's links, the uncertain links first.
        churn = instance.path_prices(self.v * instance.loads(moved) / load_size)
        churn = churn.mul_(self.path_step).div_(self.u).clamp_(min=_ROUNDING)
        u = moved.addcmul_(rate_size, churn, value=0.15)

        # Relative movement of the prices that a link's paths pay. Its imbalance would be a quicker
        # sign, but it keeps a dear link's v so large that its sessions ignore the cheap links.
        paid = instance.path_prices(point.prices).add_(worth, alpha=_IDLE_PRICE)
        drift = instance.loads(instance.path_prices(repriced).div_(paid).mul_(rate_size))
        drift = (drift / load_size).clamp_(min=_ROUNDING)
        price_size = self._price_sizes(point, worth, rate_size, load_size)
        v = repriced.addcmul_(price_size, drift, value=0.4)

        self.restarts += 1
        trust = 0.5 * min(1.0, FREE_RESTARTS / self.restarts) ** 2
        self._set(_toward(self.u, u, trust), _toward(self.v, v, trust))

    def state_dict(self) -> dict[str, Any]:
        return {"u": self.u, "v": self.v, "restarts": self.restarts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.restarts = state["restarts"]
        self._set(state["u"], state["v"])

    def _set(self, u: Tensor, v: Tensor) -> None:
        v = v.where(self.instance.can_bind, _TINY)  # such a link must not slow its paths
        self.u, self.v = u, v
        self.path_step = u / self.instance.path_prices(v).clamp_(min=_TINY)
        self.link_step = 0.99 * v / self.instance.loads(u).clamp_(min=_TINY)

    def _follow_demands(self, start: Point) -> Tensor:
        """Give each session the demand that it has now, if the old prices clearly allow it."""
        instance, sessions = self.instance, self.instance.sessions
        rates = sessions.sum(start.path_rates)
        cheapest = sessions.min(instance.path_prices(start.prices))
        demand = instance.demand
        satisfied = (instance.marginal(demand) > 1.02 * cheapest) & (demand < 2 * rates)
        follows = satisfied | (demand < rates)
        return start.path_rates * sessions.spread(torch.where(follows, demand / rates, 1))

    def _warm_guesses(self, point: Iterate) -> tuple[Tensor, Tensor]:
        instance, sessions = self.instance, self.instance.sessions
        rate_size, load_size = self._rate_sizes(point)
        worth = self._worth(torch.maximum(point.path_rates, instance.share * 1e-3))
        price_size = self._price_sizes(point, worth, rate_size, load_size)
        # A session at its demand hardly moves, and leaves its links' room to those that do.
        elastic = sessions.spread(sessions.sum(point.path_rates) < 0.95 * instance.demand)
        return _WARM * rate_size * (elastic + 0.2), _WARM * price_size

    def _first_prices(self) -> Tensor:
        """What a link's sessions would pay it at an even share, split evenly along their paths.

        A power mean, or at a large α the smallest session alone would set it.
        """
        instance = self.instance
        alpha = torch.as_tensor(instance.alpha, dtype=torch.float64, device=self.length.device)
        power = 2 * max(1.0, float(instance.largest(alpha.flatten())))
        offers = (self._worth(instance.share) / self.length).pow_(1 / power).mul_(instance.share)
        mean = instance.loads(offers) / self.share_loads
        return torch.where(self.share_loads > 0, mean.pow(power), 1)

    def _worth(self, path_rates: Tensor) -> Tensor:
        """Per path, the marginal utility of its session."""
        sessions = self.instance.sessions
        return sessions.spread(self.instance.marginal(sessions.sum(path_rates).clamp(min=1e-300)))

    def _rate_sizes(self, point: Iterate) -> tuple[Tensor, Tensor]:
        """A positive size for each path rate, and the loads of those."""
        loads = point.loads.add(self.share_loads, alpha=_IDLE_RATE).clamp_(min=_TINY)
        return point.path_rates.add(self.instance.share, alpha=_IDLE_RATE), loads

    def _price_sizes(self, point: Iterate, worth: Tensor, rates: Tensor, loads: Tensor) -> Tensor:
        """A positive size for each price. The mean is harmonic, as the poorest feel it first."""
        reluctance = self.instance.loads((rates * self.length).div_(worth))
        offer = torch.where(reluctance > 0, loads / reluctance, 1)
        return point.prices.add(offer, alpha=_IDLE_PRICE)


def _toward(old: Tensor, new: Tensor, trust: float) -> Tensor:
    """A weighted geometric mean, written over `new`."""
    return new.div_(old).clamp_(*_CHANGE).pow_(trust).mul_(old)
