"""The paper's problem (NUM), the instances of its Table III, and its step sizes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchnum import Network, NUMObjective, Problem, barycenter, bounds, generators, route

TOPOLOGIES: dict[str, Callable[..., Network]] = {
    "Erdős–Rényi": generators.erdos_renyi,
    "Barabási–Albert": generators.barabasi_albert,
    "Watts–Strogatz": generators.watts_strogatz,
}
PRINTED, CONGESTED = "C = max c", "C = Σc"
CAPS: dict[str, Callable[[Tensor], Tensor]] = {PRINTED: torch.max, CONGESTED: torch.sum}


@dataclass(frozen=True, eq=False)
class Setting:
    """Maximize Σ w·U(y) − μ·Σ [A·x − c]₊^q over x ≥ 0, Σx ≤ cap, with α ≤ 2 and q ≤ 2 whole."""

    problem: Problem
    cap: float
    mu: float = 0.1
    q: int = 1

    @property
    def alpha(self) -> int:
        return int(self.problem.alpha[0])

    @property
    def dimension(self) -> int:
        return self.problem.num_paths

    @property
    def start(self) -> Tensor:
        return barycenter(self.dimension, self.cap, dtype=torch.float64)

    @property
    def floor(self) -> float:
        """The rate below which U is continued as a parabola, so that its slope stays finite."""
        return 1e-9 * float(self.problem.capacity.min())

    @cached_property
    def objective(self) -> NUMObjective:
        return NUMObjective(self.problem, mu=self.mu, q=self.q, floor=self.floor)

    @cached_property
    def matrix(self) -> scipy.sparse.csr_array:
        incidence = self.problem.incidence
        parts = incidence.values(), incidence.col_indices(), incidence.crow_indices()
        return scipy.sparse.csr_array(tuple(part.numpy() for part in parts), incidence.shape)

    @cached_property
    def hops(self) -> tuple[np.ndarray, np.ndarray]:
        """The path and the link of each entry of the incidence, path by path."""
        entries = self.matrix.tocsc().tocoo()
        return entries.col.astype(np.uint32), entries.row.astype(np.uint32)

    @cached_property
    def lipschitz(self) -> float:
        """L: the steepest that the utility or the penalty can make V at the barycenter.

        At α = 0 and q = 1 this holds everywhere, as the paper assumes. At α > 0 nothing does.
        """
        problem, start = self.problem, self.start.numpy()
        session = problem.session.numpy()
        marginal = (problem.weight.numpy() / np.bincount(session, start) ** self.alpha)[session]
        excess = (self.matrix @ start - problem.capacity.numpy()).clip(min=0)
        penalty = self.matrix.T @ (self.mu * self.q * excess ** (self.q - 1))
        return float(max(marginal.max(), (penalty - marginal).max()))

    def value(self, path_rates: Tensor) -> float:
        return float(self.objective(path_rates.detach()))

    def step_for_horizon(self, method: str, steps: int) -> float:
        """The step size with the best bound after `steps` iterations."""
        dimension, lipschitz = self.dimension, self.lipschitz
        if method == "exp-num":
            return bounds.exp_num_lr(dimension=dimension, steps=steps, lipschitz=lipschitz)
        return bounds.pga_lr(dimension=dimension, steps=steps, lipschitz=lipschitz, cap=self.cap)

    def step_for_accuracy(self, method: str, error: float) -> float:
        """The step size whose bound reaches `error` soonest: ε/(CL²) or ε/(dL²)."""
        size = self.cap if method == "exp-num" else self.dimension
        return error / (size * self.lipschitz**2)

    def bound(self, method: str, steps: int, lr: float | None = None) -> float:
        """Theorem 2's or Proposition 1's bound on the error of the average."""
        error = bounds.exp_num_error if method == "exp-num" else bounds.pga_error
        return error(
            dimension=self.dimension, steps=steps, lipschitz=self.lipschitz, cap=self.cap, lr=lr
        )


def table_three(
    *,
    alpha: int,
    cap: str = PRINTED,
    topology: str = "Erdős–Rényi",
    sessions: int = 1000,
    paths: int = 1,
    mu: float = 0.1,
    q: int = 1,
    seed: int = 0,
) -> Setting:
    """An instance of Table III, but for what the arguments change."""
    problem = route(TOPOLOGIES[topology](sessions=sessions, seed=seed), paths, alpha=alpha)
    return Setting(problem, float(CAPS[cap](problem.capacity)), mu, q)


def enforced(*, alpha: int, sessions: int = 1000, **instance: Any) -> Setting:
    """Table III with C = Σc and a μ above every price, so that V* is the hard-capacity optimum."""
    mu = sessions / 10 if alpha else 1.0
    return table_three(alpha=alpha, cap=CONGESTED, sessions=sessions, mu=mu, **instance)


REGIMES: dict[str, Callable[..., Setting]] = {
    "α = 0, Table III": partial(table_three, alpha=0),
    "α = 0, capacities enforced": partial(enforced, alpha=0),
    "α = 1, Table III": partial(table_three, alpha=1),
    "α = 1, capacities enforced": partial(enforced, alpha=1),
}
