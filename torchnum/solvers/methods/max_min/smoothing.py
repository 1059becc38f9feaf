"""Spreading the traffic over all allowed branches, so that the next LPs have little to move.

An LP's answer is a vertex, which leaves many links exactly full though they need not be. The next
level overloads them all, and where many equal paths share uneven links that takes thousands of
pivots. Iterative scaling finds the split that is nearest in relative entropy and leaves a margin:

    split ∝ prior · exp(−Aᵀλ),    λ ← [λ + η·log(load / (capacity less the margin))]₊

It proves nothing and need not converge, since the LPs correct whatever it leaves.
"""

import numpy as np

from torchnum.kernels.constants import TINY
from torchnum.solvers.methods.max_min.bundles import Array, Mask, Runs
from torchnum.solvers.methods.max_min.splits import Splits
from torchnum.solvers.methods.max_min.stopping import stop_if_late

_EVEN = 0.02  # the even split's share of the prior, through which idle branches come into use
_MARGIN = 0.1  # of a link's capacity, while its λ is 0
_MARGIN_DECAY = 10  # with λ, so that a bottleneck's margin does not overload the other links
_NEGLIGIBLE = 1e-3  # of a bundle's largest share: such a branch would only enlarge the LPs


class Smoothing:
    """The iteration, with Nesterov's momentum. The links that are `full` for good get no margin."""

    def __init__(self, splits: Splits, full: Mask) -> None:
        bundles = self.bundles = splits.bundles
        self.allowed = np.flatnonzero(splits.allowed)
        self.runs = runs = Runs.of(bundles.runs.owner[self.allowed])
        self.branches = bundles.branches[self.allowed]
        self.shares = self.prior = splits.split[self.allowed] + _EVEN / runs.sizes[runs.owner]
        self.margin = _MARGIN * ~full
        self.step = 1 / np.diff(self.branches.indptr).max(initial=1)
        self.prices = self.lookahead = np.zeros_like(bundles.capacity)
        self.iterations = 0

    def advance(self, iterations: int, stem_loads: Array, volumes: Array) -> Array:
        """Iterate under this traffic, and give the last loads."""
        runs, crossed, loads = self.runs, self.branches.T, stem_loads
        volumes = volumes[self.bundles.runs.owner[self.allowed]]
        for _ in range(iterations):
            stop_if_late()
            paid = self.branches @ self.lookahead
            weights = self.prior * np.exp(runs.min(paid).repeat(runs.sizes) - paid)
            self.shares = weights / runs.sum(weights).repeat(runs.sizes)
            loads = stem_loads + crossed @ (self.shares * volumes)
            margin = self.margin / (1 + _MARGIN_DECAY * self.lookahead.clip(min=0))
            excess = np.log(loads + TINY) - np.log(self.bundles.capacity * (1 - margin) + TINY)
            prices = (self.lookahead + self.step * excess).clip(min=0)
            momentum = self.iterations / (self.iterations + 3)
            self.lookahead, self.prices = prices + momentum * (prices - self.prices), prices
            self.iterations += 1
        return loads

    def split(self) -> Array:
        runs, split = self.runs, np.zeros(len(self.bundles.hops))
        kept = self.shares >= _NEGLIGIBLE * -runs.min(-self.shares)[runs.owner]
        split[self.allowed] = runs.shares(self.shares * kept)
        return split
