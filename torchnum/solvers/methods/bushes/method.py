"""Reflected Halpern PDHG on a bush for each source, renewed at every restart.

Its variables are the session rates and the inflows of the bushes' merges. The prices of the links
enforce the capacities, and a potential at each merge enforces that what enters it also leaves.
docs/algorithms.md gives the reasons.
"""

import time
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels.constants import TINY
from torchnum.kernels.flows import bushes as kernels
from torchnum.kernels.flows.records import Flows, Variables
from torchnum.limits import GRACE
from torchnum.model.capabilities import UNTIERED, Capability
from torchnum.model.utility import Search
from torchnum.solvers.backends.compiled import session_arrays
from torchnum.solvers.backends.flows import as_flows, as_tensors, over
from torchnum.solvers.formulation.flows import SourceRouting, with_cost
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point, Traffic
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.bushes.steps import Movement, Preconditioner, Scales

_FIRST_ROUND = 20  # iterations; a renewal costs about as much
_GROWTH = 0.1  # of all iterations so far, by which a round is longer than the first
_VISITS_PER_CHECK = 3e7  # of links and sessions, so that a time limit or Ctrl-C is soon heard
_TORCH_VISITS = 100  # what a session counts for, if torch takes its proximal step
_LEAST_SLACK = 0.05  # of its capacity: a fuller link counts as no fuller when paths tie


class Start(NamedTuple):
    """Traffic that need not be conserved, with rates and prices."""

    traffic: Flows
    rates: Tensor
    prices: Tensor


class BushMethod(Method):
    supports = UNTIERED | {Capability.ALL_PATHS, Capability.PENALTY}
    max_iter = 1_000_000
    hands_over = True

    moved: Movement | None  # in the last round, until the preconditioner has taken it in

    def __new__(cls, instance: Instance, start: Point | None) -> Any:
        return super().__new__(cls) if instance.backend.has_kernels else Unstarted(instance, start)

    def __init__(self, instance: Instance, start: Point | None) -> None:
        self.instance, self.routing = instance, cast(SourceRouting, instance.routing)
        self.backend, self.elastic = self.routing.backend, instance.session_term.elastic
        self.iterations = 0  # of the rounds that are over
        self.in_torch = instance.utility.family is None
        self.utilities = session_arrays(instance, instance.sessions)
        self.scales = Scales(instance)
        first = self._cold_start() if start is None else self._warm_start(start)
        self._renew(first, torch.zeros_like(instance.capacity))
        self.preconditioner = Preconditioner(self.scales, self.offer, warm=start is not None)

    def until_check(self) -> int:
        sessions = len(self.instance.demand) * (_TORCH_VISITS if self.in_torch else 1)
        visits = len(self.renewed.shares.links) + sessions + 1
        return min(self._round - self.age, max(int(_VISITS_PER_CHECK / visits), 1))

    @property
    def check_weight(self) -> int:
        return 0 if self.age else self._round // _FIRST_ROUND

    def advance(self, iterations: int) -> None:
        if self.age == 0:  # put off until now, so that the last check does not pay for it
            self._begin_round()
        instance, backend, bushes = self.instance, self.backend, self.renewed.bushes
        cuts = backend.bush_cuts(bushes)
        loads, idle = np.empty((len(cuts) - 1, backend.num_links)), np.zeros(backend.num_links)
        prices, anchor, step = (
            each.numpy() for each in (self.prices, self.start.prices, self.steps.prices)
        )
        shared = *backend.layout(bushes), self.utilities
        state = self.point, self.anchor, self.steps.variables
        cost = None if instance.cost is None else instance.cost.numpy()
        given = np.empty(0) if self.elastic else instance.demand.contiguous().numpy()
        for _ in range(iterations):
            self.age += 1
            blend = self.age / (self.age + 1) if self.age < self._round else 0.0
            charges = prices if cost is None else prices + cost
            if self.in_torch:
                given = self._next_rates(torch.from_numpy(charges)).numpy()
            over(cuts, kernels.iterate, *shared, given, *state, charges, blend, rows=loads)
            supply = instance.link_term.kernel_supply(prices, step, idle, loads)
            kernels.reprice(prices, anchor, step, supply, loads, blend)
        if self.age == self._round:
            self._end_round()

    def candidates(self) -> Iterable[Point]:
        """Between rounds only."""
        return [] if self.age else [self.offer]

    @property
    def step_size(self) -> float:
        """The fraction of the links' loads that is expected to move."""
        return float(self.preconditioner.churn.mean()) if self.backend.num_links else 0.0

    def state_dict(self) -> dict[str, Any]:
        """The start of the round, from which the rest is computed again."""
        traffic, rates, prices = self.start
        return {
            "start": [as_tensors(traffic), rates, prices, self.start_loads],
            "guesses": self.preconditioner.state_dict(),
            "moved": self.moved,
            "iterations": self.iterations,
            "age": self.age,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        traffic, rates, prices, loads = state["start"]
        self.iterations = state["iterations"]
        self._renew(Start(as_flows(traffic, self.backend), rates, prices), loads)
        self.preconditioner.load_state_dict(state["guesses"])
        self.moved = state["moved"] and Movement(*state["moved"])
        if state["age"]:
            self.advance(state["age"])

    @property
    def _round(self) -> int:
        return _FIRST_ROUND + int(_GROWTH * self.iterations)

    def _cold_start(self) -> Start:
        instance, routing, rates = self.instance, self.routing, self.instance.share
        if (guarantee := instance.guarantee) is not None:
            held = torch.minimum(guarantee.path_rates, rates)
            parts = Traffic(guarantee.routing, held), Traffic(routing, rates - held)
            routing = cast(SourceRouting, routing.combined(parts).routing)
        traffic, loads = self.backend.traffic(routing.shares, rates)
        if not self.elastic:
            return Start(traffic, rates, instance.link_term.first_prices(loads))
        fill = instance.link_term.utilisation(loads)
        worth = self.scales.hop_worth(Point(rates, torch.zeros_like(loads), loads, routing))
        return Start(traffic, rates, worth * fill)

    def _warm_start(self, start: Point) -> Start:
        instance, prices = self.instance, start.prices
        rates = instance.at_least_minimum(torch.minimum(start.path_rates, instance.demand))
        if not (self.elastic or prices.any()):
            prices = instance.link_term.first_prices(instance.loads_of(start))
        shares = cast(SourceRouting, instance.routing_of(start)).shares
        return Start(self.backend.traffic(shares, start.path_rates)[0], rates, prices)

    def _renew(self, start: Start, loads: Tensor) -> None:
        """Of equally cheap paths, those with more slack under `loads` join the bushes."""
        instance, capacity, (traffic, rates, prices) = self.instance, self.scales.capacity, start
        prices = instance.link_term.admissible(prices)  # so that a check needs no other search
        slack = torch.maximum(capacity - loads, _LEAST_SLACK * capacity)
        charges = with_cost(prices, instance.cost)
        self.renewed = self.backend.renew(traffic, rates, charges, slack.reciprocal_())
        routing = self.routing.at(self.renewed.shares)
        self.offer = Point(rates, prices, routing.loads(rates), routing)
        self.start, self.start_loads, self.age = Start(traffic, rates, prices), loads, 0
        self.moved = None

    def _begin_round(self) -> None:
        renewed, (_, rates, prices) = self.renewed, self.start
        if self.moved is not None:
            self.preconditioner.adapt(self.offer, renewed.cheapest, self.moved)
            self.moved = None
        charges = with_cost(prices, self.instance.cost)
        potentials = self.backend.mean_sums(renewed.shares, charges, renewed.merges)
        self.steps = self.preconditioner.steps(renewed, charges, potentials)
        anchor = rates.contiguous(), renewed.inflows, potentials
        self.anchor = Variables(*(each.numpy() for each in anchor))
        self.point = Variables(*(each.copy() for each in self.anchor))
        self.prices = prices.clone()

    def _next_rates(self, charges: Tensor) -> Tensor:
        """The sessions' proximal step, for a utility that the kernels have no formula for."""
        instance, step = self.instance, torch.from_numpy(self.steps.variables.rates)
        rates, _, potentials = map(torch.from_numpy, self.point)
        paid = self.backend.price_sums(self.renewed.bushes, charges, potentials)[0]
        search = Search(rates.clamp(min=0), instance.minimum, instance.demand)
        wanted = instance.utility.prox(rates - step * paid, step * instance.weight, search)
        return instance.at_least_minimum(torch.minimum(wanted, instance.demand))

    def _end_round(self) -> None:
        backend, bushes = self.backend, self.renewed.bushes
        rates, inflows, _ = map(torch.from_numpy, self.point)
        pairs = zip(self.point, self.anchor, strict=True)
        moves = [torch.from_numpy(new - old).abs_() for new, old in pairs]
        moves.append((self.prices - self.start.prices).abs_())
        steps = [*map(torch.from_numpy, self.steps.variables), self.steps.prices]
        norms = [float(m @ (m / s.clamp(min=TINY))) for m, s in zip(moves, steps, strict=True)]
        primal, dual = sum(norms[:2]), sum(norms[2:])
        moved = Movement(
            rates=moves[0],
            prices=moves[3],
            loads=backend.traffic_sums(bushes, moves[0], moves[1])[0],
            imbalance=(primal / dual) ** 0.5 if primal and dual else 1.0,
        )
        traffic, loads = backend.bush_traffic(bushes, rates, inflows)
        self.iterations += self.age
        self._renew(Start(traffic, rates, self.prices), loads)
        self.moved = moved


class Unstarted(Method):
    """Stands in for `BushMethod` once the limit is reached, if its kernels are still compiling."""

    step_size = 0.0

    def advance(self, iterations: int) -> None:
        time.sleep(GRACE / 10)  # only a stage that may overrun the limit gets here

    def candidates(self) -> Iterable[Point]:
        return []
