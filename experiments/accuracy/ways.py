"""The ways into the solver. Each gets the same case, and must find the same rates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

import torchnum
from experiments.accuracy.problems import (
    hard_network,
    hard_problem,
    with_link_policies,
    with_policies,
)
from experiments.accuracy.reference import optimal_rates
from torchnum import Problem, Solution

# Those that take any problem over listed paths, beside the default.
OTHER_METHODS = (
    "dual-newton",
    "newton",
    "admm",
    "virtual-queues",
    "exp-num",
    "pga",
    "accelerated-exp-num",
    "dual-subgradient",
    "backpressure",
)
_MOST_ITERATIONS = 500  # for those, most of which would not finish a hard problem anyway


@dataclass
class Case:
    """A problem over listed paths, and the same over every path if it is on a graph."""

    seed: int
    problem: Problem
    every_path: Problem | None = None

    @cached_property
    def optimal(self) -> np.ndarray:
        return optimal_rates(self.problem)

    def with_idle_policies(self) -> "Case":
        """With minimums that the optimum meets anyway.

        For every other seed, a linear session's listed paths get a cost that its weight repays.
        """
        problem, linear = self.problem, self.problem.alpha == 0
        parts = np.random.default_rng([self.seed, 2]).choice([0, 0.5, 0.9], len(self.optimal))
        minimum = self.optimal * parts * ~linear.numpy()
        refund = problem.weight * linear * (self.seed % 2)
        cost = problem.cost + refund[problem.session]
        listed = problem.replace(minimum=minimum, weight=problem.weight + refund, cost=cost)
        return Case(self.seed, listed, self.every_path and self.every_path.replace(minimum=minimum))


def on_paths(seed: int) -> Case:
    return Case(seed, hard_problem(seed, fractional=seed % 4 == 3))


def on_a_graph(seed: int) -> Case:
    return Case(seed, *hard_network(seed))


def under_policies(seed: int) -> Case:
    return Case(seed, with_policies(on_paths(seed).problem, seed))


def on_a_graph_under_policies(seed: int) -> Case:
    return Case(seed, *with_link_policies(*hard_network(seed), seed))


def alone(case: Case, backend: str = "numba") -> Solution:
    return torchnum.solve(case.problem, backend=backend)


def by_another_method(case: Case) -> Solution:
    method = OTHER_METHODS[np.random.default_rng([case.seed, 4]).integers(len(OTHER_METHODS))]
    return torchnum.solve(case.problem, method=method, max_iter=_MOST_ITERATIONS, backend="numba")


def in_a_batch(case: Case) -> Solution:
    """Beside two problems with other weights, since fewer would be solved one at a time."""
    weight = case.problem.weight
    weights = torch.stack([weight.flip(0), weight, weight.roll(1)])
    return torchnum.batch.solve(case.problem, weight=weights, backend="numba")[1]


def in_the_layer(case: Case) -> Solution:
    layer = torchnum.NUMLayer(case.problem)
    layer.utility()
    return layer.solutions[0]


def over_every_path(case: Case) -> Solution:
    assert case.every_path is not None
    return torchnum.solve(case.every_path)


def with_idle_policies(solve: Callable[[Case], Solution]) -> Callable[[Case], Solution]:
    return lambda case: solve(case.with_idle_policies())


class Way(NamedTuple):
    title: str
    case: Callable[[int], Case]
    solve: Callable[[Case], Solution]


WAYS = {
    "numba": Way("`solve` on Numba", on_paths, alone),
    "torch": Way("`solve` on torch", on_paths, partial(alone, backend="torch")),
    "methods": Way("Another method, for 500 iterations", on_paths, by_another_method),
    "batch": Way("A batch", on_paths, in_a_batch),
    "layer": Way("The layer", on_paths, in_the_layer),
    "idle": Way("Minimums and costs that change nothing", on_paths, with_idle_policies(alone)),
    "policies": Way("Minimums and costs that bind", under_policies, alone),
    "batch-policies": Way("The same in a batch", under_policies, in_a_batch),
    "every-path": Way("Every path", on_a_graph, over_every_path),
    "every-path-idle": Way(
        "Every path, with minimums that change nothing",
        on_a_graph,
        with_idle_policies(over_every_path),
    ),
    "every-path-policies": Way(
        "Every path, with minimums and costs that bind", on_a_graph_under_policies, over_every_path
    ),
}
