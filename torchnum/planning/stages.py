"""The two questions about a stack, as stages for the driver.

Both aim at capacities a little below the true ones. A first-order method nears a constraint from
outside, so without that margin it would leave a trace of overload on every full link.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from torchnum.planning.offers import ROUNDING, Offers, fits
from torchnum.planning.stack import Cuts, Stack
from torchnum.solvers.certificate.bound import relative_gap
from torchnum.solvers.drivers.driver import Stage
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.solution import Status

LEAST_MARGIN = ROUNDING / 10
_FIRST_MARGIN = 0.5  # of the tolerance
_FIRST_PENALTY = 10  # times the highest price: what a barred edge is taken to cost
_TIDYING = 1.5  # times the iterations to reach the gap: the most to wait for a tidy answer
_PAID = 1 - 1e-6  # of its price: the link prices of an edge that is worth buying add up to more


class _OnStack(Stage):
    solver: MethodSolver
    iterations = 0

    def __init__(self, stack: Stack) -> None:
        self.stack, self.instance = stack, stack.instance

    def until_check(self) -> int:
        return self.solver.until_check()

    def advance(self, iterations: int) -> None:
        self.solver.advance(iterations)
        self.iterations += iterations


class Routed(NamedTuple):
    """What a routing of each scenario of a stack needs, and what that costs."""

    need: np.ndarray  # a row for each
    cost: float


class Cheapest(_OnStack):
    """The least cost with which all scenarios fit.

    A barred edge has an exact penalty: a price that rises until nothing is bought there. With
    `tidy`, it goes on a little for an answer that buys nothing on an edge that is not worth it.
    """

    best: Routed
    point: Point  # the latest, with prices in the unit of the offers

    def __init__(
        self,
        stack: Stack,
        offers: Offers,
        tol: float,
        start: Point | None = None,
        tidy: bool = False,
    ) -> None:
        super().__init__(stack)
        self.offers, self.tol, self._patience = offers, tol, _TIDYING if tidy else 1
        self.capacity = offers.capacity(np.zeros(len(offers.price)))
        self.best, self.bound = Routed(np.full(stack.gain.shape, inf), inf), -inf
        self.cuts = Cuts.none(len(offers.edge))  # those that prove `bound`
        self.margin, self.penalty, self._reached_at = tol * _FIRST_MARGIN, _FIRST_PENALTY, inf
        self._aim(start)

    def review(self) -> Status | None:
        solved = self.solver.review()
        for point in self.solver.method.candidates():
            self.point = point._replace(prices=point.prices * self._unit)
            need = self.stack.need(point)
            lack = self.offers.lack(need.max(0))
            found, cuts = Routed(need, self.offers.cost(lack)), self.stack.cuts(self.point.prices)
            paid = np.bincount(self.offers.edge, cuts.weight.sum(0), len(lack))
            # Rounding may leave the prices of an edge a little above its own.
            excess = np.divide(paid, self.offers.price, out=np.ones(len(paid)), where=paid > 0)
            limit = np.where(self.capacity < inf, self.capacity, 0)
            bound = (cuts.least - cuts.weight @ limit).clip(min=0).sum() / excess.max(initial=1)
            if bound >= self.bound:
                self.bound, self.cuts = float(bound), cuts
            is_tidy = (paid >= _PAID * self.offers.price)[lack > 0].all()
            if is_tidy and self._is_close(found):
                self.best = found
                return Status.OPTIMAL
            if found.cost <= self.best.cost:
                self.best = found
            if self._is_close(self.best):
                self._reached_at = min(self._reached_at, self.iterations)
                if self.iterations >= self._patience * self._reached_at:
                    return Status.OPTIMAL
            elif solved:
                self._tighten(found.cost == inf, float(cuts.weight.sum(0) @ limit))
        return None

    def _is_close(self, found: Routed) -> bool:
        return relative_gap(found.cost - self.bound, self.bound) <= self.tol

    def _tighten(self, overloads_barred: bool, worth: float) -> None:
        """The problem aimed at is solved, and the true one is not. `worth` is c·λ."""
        if overloads_barred:
            self.penalty *= 4
        affordable = self.tol / 4 * self.bound / worth if self.bound and worth else inf
        self.margin = max(
            min(self.margin / (2 if overloads_barred else 10), affordable), LEAST_MARGIN
        )
        self._aim(self.point)

    def _aim(self, start: Point | None) -> None:
        edge = np.broadcast_to(self.offers.edge, self.stack.gain.shape)
        price, capacity = (
            finite_prices(self.offers, self.penalty),
            self.capacity * (1 - self.margin),
        )
        self.solver, self._unit = self.stack.solver(
            capacity, edge.copy(), price, self.tol / 2, start
        )


class Fitting(_OnStack):
    """Whether each scenario fits within `capacity`. Each has its own copy of what can be bought.

    With `all_or_none`, it ends at the first that is proved not to.
    """

    point: Point  # the latest

    def __init__(
        self, stack: Stack, offers: Offers, capacity: np.ndarray, margin: float, all_or_none: bool
    ) -> None:
        super().__init__(stack)
        self.capacity, self._price = capacity, finite_prices(offers, _FIRST_PENALTY)[offers.edge]
        count, edge = len(stack.ids), np.arange(stack.gain.size).reshape(stack.gain.shape)
        self.solver, _ = stack.solver(capacity * (1 - margin), edge, np.tile(self._price, count), 0)
        self.need, self._overload = np.zeros(stack.gain.shape), np.full(count, inf)
        self._all_or_none = all_or_none
        self.refuted = np.zeros(count, bool)
        self.cuts = Cuts(np.zeros(stack.gain.shape), np.zeros(count), stack.ids)

    @property
    def fits(self) -> np.ndarray:
        return self._overload == 0

    def review(self) -> Status | None:
        for point in self.solver.method.candidates():
            self.point = point
            need = self.stack.need(self.point)
            overload = self.overload(need)
            better = overload < self._overload
            self.need[better], self._overload[better] = need[better], overload[better]
            if not self.fits.all():
                cuts = self.stack.cuts(self.point.prices * self.solver.instance.can_bind)
                rows = cuts.violated(self.capacity) & ~self.fits
                self.cuts.weight[rows], self.cuts.least[rows] = cuts.weight[rows], cuts.least[rows]
                self.refuted |= rows
        is_settled = (self.fits | self.refuted).all() or (self._all_or_none and self.refuted.any())
        return Status.OPTIMAL if is_settled else None

    def overload(self, need: np.ndarray) -> np.ndarray:
        """What each row would cost beyond the capacity."""
        return np.where(fits(need, self.capacity), 0, need - self.capacity) @ self._price


def finite_prices(offers: Offers, penalty: float) -> np.ndarray:
    """Positive ones, of which a barred edge has `penalty` times the highest."""
    priced = (offers.price > 0) & ~offers.barred
    highest = offers.price[priced].max() if priced.any() else 1.0
    return np.where(priced, offers.price, np.where(offers.barred, penalty, 1) * highest)
