"""Routings that no solver chooses, whose loads are linear in the demands after any failure."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchnum.model.problem import Problem
from torchnum.networks.failures import Failure
from torchnum.networks.network import Network


class Reaction(NamedTuple):
    """A fixed routing after one failure."""

    capacity: np.ndarray  # of each link
    served: np.ndarray  # whether each session has a path
    loads: Callable[[np.ndarray], np.ndarray]  # from rows of demands to rows of loads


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
        capacity, count = failure.capacity(self.network), self.problem.num_sessions
        shares, session = self.shares(capacity), self._session

        def loads(demand: np.ndarray) -> np.ndarray:
            if len(demand) == 1:
                return (self._crossing @ (shares * demand[0, session]))[None]
            splits = csr_array((shares, session, np.arange(len(shares) + 1)), (len(shares), count))
            return demand @ (self._crossing @ splits).T

        return Reaction(capacity, np.bincount(session, shares, count) > 0, loads)
