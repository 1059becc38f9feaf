"""Routings that no solver chooses, whose loads are linear in the demands after any failure."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchnum.model.incidence import Incidence
from torchnum.model.problem import Problem
from torchnum.networks.failures import Failure
from torchnum.networks.forwarding import Ecmp
from torchnum.networks.network import Network
from torchnum.networks.routing import route
from torchnum.solvers.in_use import over_paths


class Reaction(NamedTuple):
    """A fixed routing after one failure."""

    capacity: np.ndarray  # of each link: the load at which its fullest circuit is full
    served: np.ndarray  # whether each session has a path
    loads: Callable[..., np.ndarray]
    """From rows of demands to rows of loads. Those with nothing failed may follow, to save work."""


class FixedRouting(Protocol):
    def after(self, failure: Failure) -> Reaction:
        """Quick, since it need not list paths."""

    def routed(self, failure: Failure) -> Problem:
        """The same as a problem, in which a session has at most one path, which may split."""


class KeptSplits:
    """Given split ratios. After a failure each source rescales over its surviving paths."""

    def __init__(self, network: Network, problem: Problem, split: Tensor) -> None:
        self.network, self.problem = network, problem.to("cpu", torch.float64)
        self.split = split.detach().to("cpu", torch.float64)
        self._crossing = self.problem.routes.as_scipy(np.float64).T.tocsr()
        self._session = self.problem.session.numpy()

    def shares(self, capacity: np.ndarray) -> np.ndarray:
        """Each path's share of its session."""
        return self.problem.spread(self.split, demand=1.0, capacity=capacity).numpy()

    def after(self, failure: Failure) -> Reaction:
        capacity = failure.capacity(self.network)
        shares, session = self.shares(capacity), self._session

        def loads(demand: np.ndarray, intact: np.ndarray | None = None) -> np.ndarray:
            if len(demand) == 1:
                return (self._crossing @ (shares * demand[0, session]))[None]
            return demand @ (self._crossing @ self._splits(shares)).T

        served = np.bincount(session, shares, self.problem.num_sessions) > 0
        return Reaction(capacity, served, loads)

    def routed(self, failure: Failure) -> Problem:
        problem, capacity = self.problem, torch.from_numpy(failure.capacity(self.network))
        if has_no_choice(problem):
            return problem.replace(capacity=capacity)
        splits = self._splits(self.shares(capacity.numpy()))
        merged = (self._crossing @ splits).T.tocsr()
        merged.eliminate_zeros()
        served = np.flatnonzero(np.diff(merged.indptr))
        merged, cost = merged[served], (problem.cost.numpy() @ splits)[served]
        ptr, links, shares = map(torch.from_numpy, (merged.indptr, merged.indices, merged.data))
        routes = Incidence(
            ptr.long(), links.int(), len(capacity), shares, problem.routes.link_lengths
        )
        session = torch.from_numpy(served)
        return over_paths(problem, routes, session, torch.from_numpy(cost), capacity=capacity)

    def _splits(self, shares: np.ndarray) -> csr_array:
        shape = len(shares), self.problem.num_sessions
        return csr_array((shares, self._session, np.arange(len(shares) + 1)), shape)


class Reconverged:
    """ECMP, whose shortest paths are found again after a failure. `keywords` are `route`'s."""

    def __init__(self, network: Network, keywords: dict[str, Any]) -> None:
        self.network, self._keywords = network, keywords
        self._ecmp, self._link = Ecmp(network), network.circuits.link

    def after(self, failure: Failure) -> Reaction:
        forwarding = self._ecmp.after(failure.down(self._link))
        return Reaction(forwarding.capacity, forwarding.served, forwarding.loads)

    def routed(self, failure: Failure) -> Problem:
        return route(failure.applied(self.network), **self._keywords)


def has_no_choice(problem: Problem) -> bool:
    """Whether paths are listed, and no session has two."""
    return problem.num_paths > 0 and int(problem.session.bincount().max()) == 1
