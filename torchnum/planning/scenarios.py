"""The scenarios of a plan, and the capacity that they need.

Scenario f·T + t is state f of the network under snapshot t of the T snapshots.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchnum.batch.cases import Cases
from torchnum.networks.circuits import merge
from torchnum.networks.failures import Failure
from torchnum.networks.fixed import Reaction
from torchnum.networks.network import Network
from torchnum.planning.offers import Offers

_TIE = 1 + 1e-12  # a later scenario must need this much more to be named


@dataclass(eq=False)
class Needs:
    """For each link, a capacity that suffices in some scenarios, and the one that needs it."""

    capacity: np.ndarray
    scenario: np.ndarray

    @classmethod
    def none(cls, num_links: int) -> "Needs":
        return cls(np.zeros(num_links), np.zeros(num_links, np.int64))

    @classmethod
    def of(cls, scenarios: np.ndarray, need: np.ndarray) -> "Needs":
        return cls.none(need.shape[1]).add(scenarios, need)

    def add(self, scenarios: np.ndarray, need: np.ndarray) -> "Needs":
        """Take in a row of `need` for each of these scenarios."""
        if len(need):
            most = need.max(0)
            higher = most > self.capacity * _TIE
            self.scenario[higher] = scenarios[(need * _TIE >= most).argmax(0)[higher]]
            np.maximum(self.capacity, most, out=self.capacity)
        return self


class FixedNeeds(NamedTuple):
    needs: Needs
    cut_off: list[np.ndarray]  # for each state, the sessions that have a demand and no path


class Scenarios:
    """Holds nothing for each scenario, so there may be millions."""

    def __init__(self, cases: Cases, offers: Offers, limit: float) -> None:
        self.cases, self.offers, self.limit = cases, offers, limit
        self.states, self.num_times = cases.states, len(cases.times)
        self.network = with_candidates(cases.network, offers)
        self.peak = cases.demand.max(0)

    def __len__(self) -> int:
        return len(self.cases)

    def gains(self, states: np.ndarray) -> np.ndarray:
        """For each of these states, the load that a unit of each link's capacity may carry."""
        return np.array([self._gain(self.states[each].capacity(self.network)) for each in states])

    def describe(self, scenario: int) -> tuple[str, str]:
        """Its failure and its time. Each is empty if there is none to tell."""
        state, time = divmod(scenario, self.num_times)
        return self.states[state].name, self.cases.times[time] if self.num_times > 1 else ""

    def under(self, after: Callable[[Failure], Reaction]) -> FixedNeeds:
        """What a routing needs that is fixed in each state."""
        found, times = FixedNeeds(Needs.none(self.network.num_links), []), np.arange(self.num_times)
        for at, state in enumerate(self.states):
            reaction = after(state)
            need = per_gain(reaction.loads(self.cases.demand), self._gain(reaction.capacity))
            found.needs.add(at * self.num_times + times, need)
            found.cut_off.append(np.flatnonzero(~reaction.served & (self.peak > 0)))
        return found

    def _gain(self, left: np.ndarray) -> np.ndarray:
        whole = self.network.links.capacity
        return self.limit * np.divide(left, whole, out=(left > 0) * 1.0, where=left < whole)


def per_gain(loads: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The capacity that these loads need."""
    return np.divide(loads, gain, out=np.zeros(loads.shape), where=gain > 0)


def by_circuit(cases: Cases) -> Cases:
    """The same cases, in which each circuit is a link, and so can be bought by itself."""
    network, circuits = cases.network, cases.network.circuits
    if len(circuits.link) == network.num_links:
        return cases
    links, parted = merge(circuits, np.arange(len(circuits.link)))
    network = replace(network, links=links, paths=None, _circuits=parted)
    failures = (Failure(each.name, each.down(circuits.link)) for each in cases.failures)
    return Cases(replace(cases.series, network=network), tuple(failures))


def with_candidates(network: Network, offers: Offers) -> Network:
    """The network in which every link that could be built is there to route over."""
    closed = (offers.installed == 0) & ~offers.barred[offers.edge]
    if not closed.any():
        return network
    return with_capacity(network, np.where(closed, 1.0, offers.installed))


def with_capacity(network: Network, capacity: np.ndarray) -> Network:
    """A link's circuits keep their shares of it."""
    return replace(network, links=replace(network.links, capacity=capacity))
