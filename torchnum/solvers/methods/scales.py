"""The primal-dual steps, from a guess at how far each rate and each price has yet to move.

For any positive guesses u (per path) and v (per link), t = u / Aᵀv and σ = 0.99·v / A·u make
PDHG converge, with no estimate of a norm. Every guess is made from its own neighbourhood, never
from a global sum, so that sessions whose prices differ by many decades all get fitting steps.
"""

from typing import Any

import torch
from torch import Tensor

from torchnum.kernels.guesses import (
    GROW,
    IDLE_PRICE,
    IDLE_RATE,
    PRICE_SPILL,
    RATE_SPILL,
    ROUNDING,
    SHRINK,
    TINY,
)
from torchnum.solvers.instance import Instance, Iterate, Movement, Point, Routes

_WARM = 0.03  # of its size: how far a rate or price is expected to move from a warm start
FREE_RESTARTS = 1000  # after these the changes are summable, which keeps the convergence proof


class Scales:
    """Holds the guesses u and v, and the steps t and σ that follow from them."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.passes = instance.kernels or TorchPasses(instance.routes)
        self.length = instance.path_prices(torch.ones_like(instance.capacity)).clamp_(min=TINY)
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
        self.restarts += 1
        trust = 0.5 * min(1.0, FREE_RESTARTS / self.restarts) ** 2
        movement = anchor.path_rates, point.path_rates, instance.share
        repriced = (point.prices - anchor.prices).abs_()
        worth, load_size = self._worth(point.path_rates), self._load_sizes(point)
        loads = self.passes.survey(movement, worth, self.length, point.prices, repriced)
        moved, drift, reluctance = instance.ranks.sum(loads)

        # Relative movement of the prices that a link's paths pay. Its imbalance would be a quicker
        # sign, but it keeps a dear link's v so large that its sessions ignore the cheap links.
        drift = (drift / load_size).clamp_(min=ROUNDING)
        v = repriced.addcmul_(_price_sizes(point, load_size, reluctance), drift, value=PRICE_SPILL)
        v = self._binding(_toward(self.v, v, trust))

        # Relative movement of the rates that share a path's links, the uncertain links first.
        churn = self.v * moved / load_size
        self._keep(v, *self.passes.resize(movement, self.u, self.path_step, churn, v, trust))

    def state_dict(self) -> dict[str, Any]:
        return {"u": self.u, "v": self.v, "restarts": self.restarts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.restarts = state["restarts"]
        self._set(state["u"], state["v"])

    def _set(self, u: Tensor, v: Tensor) -> None:
        v = self._binding(v)
        self._keep(v, u, *_steps(self.instance.routes, u, v))

    def _keep(self, v: Tensor, u: Tensor, path_step: Tensor, own_loads: Tensor) -> None:
        self.u, self.v, self.path_step = u, v, path_step
        self.link_step = 0.99 * v / self.instance.ranks.sum(own_loads).clamp_(min=TINY)

    def _binding(self, v: Tensor) -> Tensor:
        """A link that cannot bind must not slow its paths."""
        return v.where(self.instance.can_bind, TINY)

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
        rate_size = _rate_sizes(point.path_rates, instance.share)
        worth = self._worth(torch.maximum(point.path_rates, instance.share * 1e-3))
        reluctance = instance.loads((rate_size * self.length).div_(worth))
        price_size = _price_sizes(point, self._load_sizes(point), reluctance)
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

    def _load_sizes(self, point: Iterate) -> Tensor:
        """The loads of the `_rate_sizes`."""
        return point.loads.add(self.share_loads, alpha=IDLE_RATE).clamp_(min=TINY)


class TorchPasses:
    """A restart's work on this rank's paths: the reference for the same two in `Kernels`."""

    def __init__(self, routes: Routes) -> None:
        self.routes = routes

    def survey(
        self, movement: Movement, worth: Tensor, length: Tensor, prices: Tensor, repriced: Tensor
    ) -> Tensor:
        """The loads of the rates' movement, of their prices' drift, and of their reluctance."""
        routes, (anchor, rates, share) = self.routes, movement
        size = _rate_sizes(rates, share)
        moved = routes.loads((rates - anchor).abs_())
        paid = routes.path_prices(prices).add_(worth, alpha=IDLE_PRICE)
        drift = routes.loads(routes.path_prices(repriced).div_(paid).mul_(size))
        return torch.stack([moved, drift, routes.loads(size.mul_(length).div_(worth))])

    def resize(
        self, movement: Movement, u: Tensor, step: Tensor, churn: Tensor, v: Tensor, trust: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The next u, and its `_steps` with the next `v`."""
        anchor, rates, share = movement
        churn = self.routes.path_prices(churn).mul_(step).div_(u).clamp_(min=ROUNDING)
        guess = (rates - anchor).abs_().addcmul_(_rate_sizes(rates, share), churn, value=RATE_SPILL)
        u = _toward(u, guess, trust)
        return u, *_steps(self.routes, u, v)


def _steps(routes: Routes, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """t, and this rank's part of the A·u in σ."""
    return u / routes.path_prices(v).clamp_(min=TINY), routes.loads(u)


def _rate_sizes(path_rates: Tensor, share: Tensor) -> Tensor:
    """A positive size for each path rate."""
    return path_rates.add(share, alpha=IDLE_RATE)


def _price_sizes(point: Iterate, load_size: Tensor, reluctance: Tensor) -> Tensor:
    """A positive size for each price. The mean is harmonic, as the poorest feel it first."""
    offer = torch.where(reluctance > 0, load_size / reluctance, 1)
    return point.prices.add(offer, alpha=IDLE_PRICE)


def _toward(old: Tensor, new: Tensor, trust: float) -> Tensor:
    """A weighted geometric mean, written over `new`."""
    return new.div_(old).clamp_(SHRINK, GROW).pow_(trust).mul_(old)
