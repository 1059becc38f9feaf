"""Compile the kernels, a part at a time, by running them on tiny inputs.

Run as a module with a part's name, this is the process that `kernels.cache` starts. Each part
imports only what it needs, so that the path search is compiled before torch could have loaded.
"""

import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from torchnum.errors import InputError
from torchnum.kernels import cache

if TYPE_CHECKING:
    from torchnum.model.problem import Problem
    from torchnum.networks.network import Network

# The solve that asked for the kernels comes first. Then come the parts that it may wait for, and
# last the large ones that it can do without.
_NICENESS, _LAST, _LAST_NICENESS = 3, ("solver", "batch"), 19


def _paths(disjoint: bool = False) -> None:
    from torchnum.kernels.paths.arrays import new_graph
    from torchnum.kernels.paths.search import search_pairs

    ends = np.array([0, 1], np.int32)
    graph = new_graph(ends, 1 - ends, np.ones(2), np.ones(2, bool), 2)
    search_pairs(graph, ends, 1 - ends, 2, disjoint, max_paths=8, max_links=8, compiled=True)


def _ecmp() -> None:
    from torchnum.networks.ecmp import split_evenly
    from torchnum.networks.forwarding import Ecmp

    network = _network()
    split_evenly(network, np.array([0]), np.array([1]), compiled=True)
    forwarding = Ecmp(network, compiled=True).after()
    forwarding.loads(np.ones((1, network.num_sessions)))
    forwarding.crossing(0)


def _limited() -> None:
    from torchnum.networks.limits import Limits

    if limits := Limits.of(_network(), slice(0, 1), 2, None, None):
        limits.search(np.array([0]), 2, False, compiled=True)


def _detours() -> None:
    from torchnum.kernels import detours

    ptr, ones = np.arange(3), np.ones(2)
    links, nothing = np.arange(2, dtype=np.uint32), np.empty(0)
    routes = detours.Routes(ptr, links, nothing, np.array([0, 2]), ones, nothing)
    detours.compiled()(routes, detours.Work.for_routes(routes, 2), ones.copy(), ones, ones, 1)


def _solver() -> None:
    from torchnum import Allocator, Problem, balance, solve

    problem = _problem()
    for method in ("primal-dual", "dual-newton"):
        solve(problem, method=method, backend="numba", tol=1e-8)
    balance(problem, backend="numba", tol=1e-8)
    allocator = Allocator(_problem(1))
    for _ in range(2):  # the second solve patches the layouts of the first
        allocator.add([[0]])
        allocator.solve(method="dual-coordinate")
    # Over long paths with a common beginning, the sessions are screened.
    alike = Problem.from_paths([range(8)] * 6000, np.ones(8), demand=1, alpha=0)
    solve(alike, method="primal-coordinate", tol=1e-16, max_iter=9)
    solve(_problem(1).replace(alpha=inf), backend="numba")
    # Over many links, the paths are laid out another way.
    solve(Problem.from_paths([[0], [1]], np.ones(100_000)), backend="numba")


def _batch() -> None:
    from torchnum import batch

    problem = _problem()
    demand = np.linspace(1, 2, 8)[:, None] * problem.demand.numpy()
    batch.solve(problem, demand=demand, backend="numba")
    batch.balance(problem, demand=demand, backend="numba")


def _flows() -> None:
    from torchnum import paths_in_use, route, solve

    problem = route(_network(), "all", alpha=4)
    capacity = problem.capacity.clone()
    capacity[0], capacity[1] = 0, inf  # to be priced, and to leave room for shorter routes
    problem = problem.replace(capacity=capacity, weight=np.logspace(0, 4, problem.num_sessions))
    paths_in_use(problem, solve(problem))


def _optimizers() -> None:
    import torch

    from torchnum import PGA, ExpNUM, barycenter
    from torchnum.optim.compiled import SMALLEST

    for kind in (ExpNUM, PGA):
        for dtype in (torch.float32, torch.float64):
            x = barycenter(SMALLEST, 1.0, dtype=dtype)
            x.grad = torch.linspace(0, 1, SMALLEST, dtype=dtype, device="cpu")
            kind([x], lr=1e-6).step()


def _parts() -> None:
    from torchnum.deploy.local_search import LocalSearch
    from torchnum.deploy.matrices import Matrices
    from torchnum.deploy.risk import Risk

    matrices = Matrices(_problem(), None, "compile")
    counts = (matrices.shortest == np.arange(matrices.num_paths)).astype(np.int64)
    LocalSearch(matrices, counts, 1, 1).lower(Risk.named("worst", 1), 0.0)


def _network() -> "Network":
    from torchnum.networks import generators

    return generators.gravity_demands(generators.erdos_renyi(nodes=8, links=28, seed=0), seed=0)


def _problem(paths: int = 3) -> "Problem":
    from torchnum import route

    return route(_network(), paths)


PARTS: dict[str, Callable[[], None]] = {
    "solver": _solver,
    "batch": _batch,
    "paths": _paths,
    "flows": _flows,
    "optimizers": _optimizers,
    "detours": _detours,
    "disjoint": partial(_paths, disjoint=True),
    "ecmp": _ecmp,
    "limited": _limited,
    "parts": _parts,
}


def compile_part(part: str, *, background: bool) -> None:
    """One process compiles a part at a time, and the others wait for it."""
    from filelock import FileLock

    if background and hasattr(os, "nice"):
        os.nice(_LAST_NICENESS if part in _LAST else _NICENESS)
    lock = FileLock(cache.require_folder() / f"{part}.lock")
    with lock, warnings.catch_warnings(action="ignore"):
        if not cache.is_ready(part):
            PARTS[part]()
            cache.mark_ready(part)


if __name__ == "__main__":
    try:
        compile_part(sys.argv[1], background="--background" in sys.argv)
    except InputError as error:
        sys.exit(f"Error: {error}")
