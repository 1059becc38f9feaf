"""Some scenarios as one instance of the solver, and what its points say about each."""

from dataclasses import replace
from math import inf
from typing import NamedTuple, cast

import numpy as np
import torch

from torchnum.collectives import Ranks
from torchnum.model.problem import Problem
from torchnum.planning.blocks import FlowStacker, Stacker
from torchnum.planning.offers import ROUNDING
from torchnum.planning.scenarios import Scenarios, per_gain
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.formulation.bought import BoughtCapacity
from torchnum.solvers.formulation.presolve import BALANCING, presolve
from torchnum.solvers.formulation.routing import Point

# A session with no demand now keeps this part of its peak, so that it has a split for other times.
_TRACE = 1e-30


class Cuts(NamedTuple):
    """Metric inequalities: capacities C carry `scenario[i]` only if `weight[i]`·C ≥ `least[i]`.

    Under any link prices, the traffic pays at least its cheapest paths, and at most for full links.
    """

    weight: np.ndarray
    least: np.ndarray
    scenario: np.ndarray

    @classmethod
    def none(cls, num_links: int) -> "Cuts":
        return cls(np.empty((0, num_links)), np.empty(0), np.empty(0, np.int64))

    def joined(self, *others: "Cuts") -> "Cuts":
        """Without those that say nothing."""
        both = Cuts(*map(np.concatenate, zip(self, *others, strict=True)))
        return both.take(both.least > 0)

    def violated(self, capacity: np.ndarray) -> np.ndarray:
        """A cut has no weight on a link without a limit."""
        return self.weight @ np.where(capacity < inf, capacity, 0) * (1 + ROUNDING) < self.least

    def take(self, rows: np.ndarray) -> "Cuts":
        return Cuts(*(each[rows] for each in self))


class Stack:
    """What it takes and gives is in the network's units, with a row for each of its scenarios."""

    def __init__(self, scenarios: Scenarios, stacker: Stacker, ids: np.ndarray) -> None:
        self.ids, self.stacker, self._demand = ids, stacker, scenarios.cases.demand
        states, times = np.divmod(ids, scenarios.num_times)
        self.gain = scenarios.gains(states)
        routes, session, block, commodity, self._demands = stacker.blocks(
            self.gain == 0, scenarios.peak
        )
        demand = np.maximum(self._demand[times], _TRACE * scenarios.peak)
        demand, self._fixed = self._demands(np.arange(len(ids)), demand)
        self._trace = 2 * _TRACE * scenarios.peak.sum()
        problem = Problem(
            routes,
            torch.from_numpy(np.sign(self.gain).ravel()),
            demand=torch.from_numpy(demand[block, commodity]),
            session=torch.from_numpy(session),
            num_sessions=len(block),
        )
        self.instance = instance = presolve(BALANCING, problem, "auto", Ranks())
        kept = instance.routing.kept_sessions
        order = slice(None) if kept is None else kept.numpy()
        self._block, self._commodity = block[order], commodity[order]
        loads = instance.loads(instance.share).numpy().reshape(self.gain.shape).mean(0)
        self._size = np.tile(np.maximum(loads, loads.mean() or 1.0), len(ids))

    def solver(
        self,
        capacity: np.ndarray,
        edge: np.ndarray,
        price: np.ndarray,
        tol: float,
        start: Point | None = None,
    ) -> tuple[MethodSolver, float]:
        """For the least cost beyond `capacity`, and what a link price of 1 is in its points.

        `edge` has a row for each scenario, and `price` an entry for each edge. The prices of
        `start` are in the unit of `price`.
        """
        limited = (self.gain > 0) & (capacity < inf)
        room = (self.gain * np.where(limited, capacity, 0) - self._fixed) / self.instance.rate_unit
        size = np.zeros(len(price))
        size[edge.ravel()] = self._size
        unit = float(price @ size)
        true_capacity = torch.from_numpy(np.where(limited, room, inf).ravel())
        links = BoughtCapacity(
            capacity=torch.from_numpy(self._size),
            true_capacity=true_capacity,
            usable=torch.full_like(true_capacity, inf),
            can_bind=torch.from_numpy(limited.ravel()),
            edge=torch.from_numpy(edge.ravel()),
            gain=torch.from_numpy(np.where(limited, self.gain, 1).ravel()),
            price=torch.from_numpy(price / unit),
        )
        instance = replace(self.instance, link_term=links)
        if start is not None:
            start = start._replace(prices=start.prices / unit)
        return MethodSolver(instance).follow(self.stacker.method(instance, start), tol), unit

    def resumed(self, old: "Stack", point: Point) -> Point:
        """A start, in which the scenarios that `old` has too go on from its `point`."""
        instance, (_, rows, old_rows) = self.instance, np.intersect1d(self.ids, old.ids, True, True)
        moved, prices = np.full(len(old.ids), -1), np.zeros(self.gain.shape)
        moved[old_rows], prices[rows] = rows, point.prices.numpy().reshape(old.gain.shape)[old_rows]
        factor = old.instance.rate_unit / instance.rate_unit
        path_rates, flows = old.instance.routing_of(point).exported(point.path_rates * factor)
        if flows is None:  # a scenario has the same paths in any stack, in the same order
            old_block, block = (
                np.repeat(s._block, s.instance.sessions.counts) for s in (old, self)
            )
            kept, path_rates = path_rates[moved[old_block] >= 0], instance.share.clone()
            path_rates[torch.from_numpy(np.isin(block, rows))] = kept
        else:
            flows = cast(FlowStacker, self.stacker).moved(flows, moved)
        rates = instance.routing.per_session(instance.demand)
        routing, path_rates = instance.routing.imported(rates, path_rates, flows)
        return Point(path_rates, torch.from_numpy(prices.ravel()), None, routing)

    def need(self, point: Point) -> np.ndarray:
        """The capacity that this routing needs."""
        return self._need(self.instance.loads_of(point), slice(None), self._fixed)

    def need_at(self, point: Point, time: int, rows: np.ndarray) -> np.ndarray:
        """The same for some rows, if they keep their splits under the demands of another time."""
        instance = self.instance
        demand = np.zeros((len(self.ids), self._commodity.max(initial=-1) + 1))
        own, fixed = self._demands(rows, self._demand[time])
        demand[rows] = own[:, : demand.shape[1]]
        rates = torch.from_numpy(demand[self._block, self._commodity] / instance.rate_unit)
        path_rates = point.path_rates * instance.sessions.spread(rates.div_(instance.demand))
        return self._need(instance.routing_of(point).loads(path_rates), rows, fixed)

    def cuts(self, prices: torch.Tensor) -> Cuts:
        """One for each scenario, from any link prices."""
        instance, by_row = self.instance, prices.numpy().reshape(self.gain.shape)
        paid = (instance.demand * instance.cheapest(prices)).numpy() * instance.rate_unit
        least = np.bincount(self._block, paid, len(self.ids)) + (by_row * self._fixed).sum(1)
        return Cuts(by_row * self.gain, least - self._trace * by_row.sum(1), self.ids)

    def _need(self, loads: torch.Tensor, rows: np.ndarray | slice, fixed: np.ndarray) -> np.ndarray:
        total = loads.numpy().reshape(self.gain.shape)[rows] * self.instance.rate_unit + fixed
        return per_gain(np.where(total > self._trace, total, 0), self.gain[rows])
