"""Max-min fairness over several paths, a level at a time.

Aim at a level, and ask the dual simplex method to route it. Where it cannot, it ends on prices
that prove a limit; the aim drops to that limit, and it goes on from the same basis. Once a limit
is routed, its prices also say which sessions can rise no further, which links stay full, and
which paths stay empty in every optimum. Those are settled, and the rest aim higher.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from torchnum.solvers.instance import Instance
from torchnum.solvers.maxmin.basis import Array, Basis, Charges, Mask, Paths
from torchnum.solvers.maxmin.pivot import pivot

_ROUNDING = 4 * float(np.finfo(float).eps)
_NOISE = 1e-13  # a violation this far below its own terms is taken for rounding
_GROWTH = 1.3  # of the aim. Less takes more stages; more overshoots, and takes more pivots


class Limit(NamedTuple):
    """A level that the rising sessions cannot all exceed, and what follows if they reach it."""

    level: float
    doubt: float  # how far rounding may have lowered it
    held: Mask  # sessions
    dearer: Mask  # paths
    priced: Mask  # links


class Levels:
    """The search, on the CPU. `routed` is its last feasible routing, which reaches `floor`."""

    _NUMBERS = ("floor", "aim", "growth", "noise")
    _ARRAYS = ("most", "doubt", "rising", "allowed", "filled_at", "routed")

    def __init__(self, instance: Instance) -> None:
        self.paths = _paths(instance)
        self.capacity, self.weight = instance.capacity.cpu().numpy(), instance.weight.cpu().numpy()
        # Twice the reach: finite, but a session alone on a link must be stopped by that link.
        self.most: Array = torch.minimum(instance.demand, 2 * instance.reach).cpu().numpy()
        self.doubt = np.zeros_like(self.most)
        self.rising: Mask = np.ones(len(self.most), bool)
        self.allowed: Mask = np.ones(instance.num_paths, bool)
        self.filled_at: Array = np.full(instance.num_links, inf)
        self.routed: Array = np.zeros(instance.num_paths)

        self.floor, self.growth, self.noise = 0.0, _GROWTH, _NOISE
        self.aim = float((instance.sessions.sum(instance.share) / instance.weight).min())
        self.limit: Limit | None = None
        cheapest = np.lexsort((self.paths.cost, self.paths.owner))[self.paths.starts]
        self.basis = Basis(self.paths, cheapest, cheapest[:0], cheapest[:0])

    def step(self) -> None:
        """One pivot, or one change of aim."""
        rates = np.minimum(self.most, self.weight * self.aim)
        path_rates, violation = self.basis.route(rates, self.capacity, self.noise)
        if violation is None:
            self.routed = path_rates.clip(min=0)
            self._settle(rates)
            return
        self.growth = _GROWTH
        charges, sealed = self.paths.charges(violation.prices), self.filled_at < inf
        if (sealed | (violation.prices >= 0)).all():
            limit = self._limit(violation.prices, charges)
            if limit and limit.level + limit.doubt < self.aim:
                self.limit, self.aim = limit, limit.level
                return
        if basis := pivot(self.basis, violation, charges, rates, self.allowed, sealed):
            self.basis = basis
        else:  # neither a cure nor a limit: it was rounding after all
            self.noise *= 2

    def state_dict(self) -> dict[str, Any]:
        basis, limit = self.basis, self.limit
        return {
            **{name: getattr(self, name) for name in self._NUMBERS},
            **{name: torch.tensor(getattr(self, name)) for name in self._ARRAYS},
            "basis": [torch.tensor(each) for each in (basis.key, basis.extra, basis.tight)],
            "limit": limit and [*limit[:2], *map(torch.tensor, limit[2:])],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self._NUMBERS})
        vars(self).update({name: state[name].cpu().numpy() for name in self._ARRAYS})
        self.basis = Basis(self.paths, *(each.cpu().numpy() for each in state["basis"]))
        limit = state["limit"]
        self.limit = limit and Limit._make([*limit[:2], *(x.cpu().numpy() for x in limit[2:])])

    def _limit(self, prices: Array, charges: Charges) -> Limit | None:
        """The level t at which Σ (a session's cheapest charge)·(its rate at t) = prices·capacity."""
        paths = self.paths
        cheapest = np.minimum.reduceat(np.where(self.allowed, charges.paid, inf), paths.starts)
        held = self.rising & (cheapest > 0)
        spare = prices @ self.capacity - cheapest @ np.where(self.rising, 0, self.most)
        slope, most = (cheapest * self.weight)[held], (cheapest * self.most)[held]

        level, met = self.floor, most <= slope * self.floor
        while not met.all():  # Newton's method on a concave, piecewise linear function
            speed = slope[~met].sum()
            level = max(level, float((spare - most[met].sum()) / speed))
            before, met = met, most <= slope * level
            if np.array_equal(before, met):
                doubt = float(_ROUNDING * (np.abs(prices) @ self.capacity) / speed)
                margin = np.maximum.reduceat(charges.rounding, paths.starts)
                dearer = charges.paid > (cheapest + margin)[paths.owner]
                return Limit(level, doubt, held, dearer, prices > 0)
        return None

    def _settle(self, rates: Array) -> None:
        if limit := self.limit:
            self.doubt = np.where(limit.held, self.weight * limit.doubt, self.doubt)
            self.most = np.where(limit.held, rates, self.most)
            self.allowed = self.allowed & ~limit.dearer
            self.filled_at = np.minimum(self.filled_at, np.where(limit.priced, self.aim, inf))
        self.rising = self.rising & (rates < self.most)
        self.floor, self.limit = self.aim, None
        self.aim *= self.growth
        self.growth = min(self.growth**2, 10)


def _paths(instance: Instance) -> Paths:
    by_path = instance.incidence.csr(torch.float64)[1]
    ptr, links, values = (each.cpu().numpy() for each in by_path)
    matrix = csr_array((values, links, ptr), shape=(instance.num_paths, instance.num_links))
    # Any costs give the same rates. These prefer few hops, and never tie, which could cycle.
    cost = matrix.sum(1) + 0.1 * np.random.default_rng(0).random(instance.num_paths)
    owner, starts = instance.sessions.of_path, instance.sessions.ptr[:-1]
    return Paths(matrix, owner.cpu().numpy(), starts.cpu().numpy(), cost)
