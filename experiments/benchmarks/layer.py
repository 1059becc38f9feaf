"""Time NUMLayer forward and backward on random routes, beside cvxpylayers.

Both differentiate a random linear loss of the rates by capacity and weight, from a cold start
and at their default tolerances. Building either layer is not timed. Each gradient is checked
against central differences of `solve` along random directions.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from experiments.report import publish, table
from torchnum import NUMLayer, Problem, solve
from torchnum.networks.generators import random_routes

Layer = Callable[..., Tensor]

STEP = 1e-6


class Pass(NamedTuple):
    forward: float
    backward: float
    gradient: Tensor

    @property
    def seconds(self) -> float:
        return self.forward + self.backward


def peer_layer(problem: Problem, solver: str = "DIFFCP", **solver_args: object) -> Layer:
    """The same layer in cvxpylayers, for α = 1. Demands must be all finite or all infinite."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    csr, session, paths = problem.incidence, problem.session.numpy(), np.arange(problem.num_paths)
    parts = csr.values().numpy(), csr.col_indices().numpy(), csr.crow_indices().numpy()
    incidence = scipy.sparse.csr_array(parts, shape=csr.shape)
    membership = scipy.sparse.csr_array((np.ones(len(paths)), (session, paths)))
    path_rates, rates = cp.Variable(problem.num_paths), cp.Variable(problem.num_sessions)
    parameters = {
        "capacity": cp.Parameter(problem.num_links),
        "weight": cp.Parameter(problem.num_sessions, nonneg=True),
    }
    if np.array_equal(session, paths):
        constraints = [incidence @ rates <= parameters["capacity"]]
    else:
        constraints = [incidence @ path_rates <= parameters["capacity"]]
        constraints += [path_rates >= 0, rates == membership @ path_rates]
    if problem.demand.isfinite().all():
        parameters["demand"] = cp.Parameter(problem.num_sessions)
        constraints.append(rates <= parameters["demand"])
    program = cp.Problem(cp.Maximize(parameters["weight"] @ cp.log(rates)), constraints)
    layer = CvxpyLayer(
        program, list(parameters.values()), [rates], solver=solver, solver_args=solver_args
    )
    return lambda **given: layer(*(given[name] for name in parameters))[0]


def normal(*shape: int, seed: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def time_pass(layer: Layer, problem: Problem) -> Pass:
    capacity, weight = (x.clone().requires_grad_() for x in (problem.capacity, problem.weight))
    pull = normal(problem.num_sessions, seed=0)
    started = time.perf_counter()
    loss = layer(capacity=capacity, weight=weight) @ pull
    solved = time.perf_counter()
    gradients = torch.autograd.grad(loss, (capacity, weight))
    return Pass(solved - started, time.perf_counter() - solved, torch.cat(gradients))


def best_pass(layer: Layer, problem: Problem, repeats: int) -> Pass:
    return min((time_pass(layer, problem) for _ in range(repeats)), key=lambda each: each.seconds)


def gradient_errors(problem: Problem, passes: Sequence[Pass], count: int) -> list[float]:
    """The relative error of each pass's gradient, over `count` directions."""
    pull, values = (
        normal(problem.num_sessions, seed=0),
        torch.cat([problem.capacity, problem.weight]),
    )
    directions = values * normal(count, len(values), seed=1)

    def loss(moved: Tensor) -> Tensor:
        capacity, weight = moved.split([problem.num_links, problem.num_sessions])
        return solve(problem.replace(capacity=capacity, weight=weight), tol=1e-11).rates @ pull

    rises = [loss(values + STEP * each) - loss(values - STEP * each) for each in directions]
    slopes = torch.stack(rises) / (2 * STEP)
    return [float((directions @ each.gradient - slopes).norm() / slopes.norm()) for each in passes]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; docs/ is left alone")
    quick = parser.parse_args(argv).quick
    sizes, repeats = ((20, 200), 1) if quick else ((10**3, 10**4, 10**5), 3)

    problems = [random_routes(size) for size in sizes]
    ours = [best_pass(NUMLayer(each, warm_start=False), each, repeats) for each in problems]
    passes = [("`NUMLayer`", size, each) for size, each in zip(sizes, ours, strict=True)]
    backends = [
        name for name in ("diffcp", "moreau") if find_spec("cvxpylayers") and find_spec(name)
    ]
    peers = [
        best_pass(peer_layer(problems[0], name.upper()), problems[0], min(repeats, 2))
        for name in backends
    ]
    passes[:0] = [
        (f"cvxpylayers, {name}", sizes[0], each) for name, each in zip(backends, peers, strict=True)
    ]
    versus = "cvxpylayers was not measured: install the `layer-peer` and `moreau` extras."
    if peers:
        best = min(peers, key=lambda each: each.seconds)
        error, peer_error = gradient_errors(problems[0], [ours[0], best], 2 if quick else 8)
        versus = (
            f"At {sizes[0]:,} sessions, forward plus backward is "
            f"{best.seconds / ours[0].seconds:,.0f}× as fast as cvxpylayers at its best. "
            f"Against finite differences, its gradient is off by {error:.1e} and that of "
            f"cvxpylayers by {peer_error:.1e}."
        )

    rows = [
        (name, f"{size:,}", f"{each.forward:.3g}", f"{each.backward:.3g}")
        for name, size, each in passes
    ]
    markdown = (
        f"{table(['Layer', 'Random routes', 'Forward, s', 'Backward, s'], rows)}\n\n{versus} At "
        f"{sizes[-1]:,} sessions, backward costs {ours[-1].backward / ours[-1].forward:.2f}× "
        "forward."
    )
    print(markdown)
    if not quick:
        publish("layer", markdown)


if __name__ == "__main__":
    main()
