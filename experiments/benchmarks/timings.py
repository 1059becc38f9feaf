"""torchnum's side of the benchmarks, as functions to run in a process of their own."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import scipy.sparse

from experiments.benchmarks.formulations import Arrays
from experiments.benchmarks.isolation import median_seconds
from experiments.benchmarks.workloads import SMALL, TATA, Workload, wan
from torchnum import NUMWarning, Problem, Solution, certify, route, solve

T = TypeVar("T")
GAP = 1e-4


class Solved(NamedTuple):
    seconds: float
    iterations: int
    gap: float


class Routed(NamedTuple):
    sessions: int
    paths: int
    route_seconds: float
    solve_seconds: float
    iterations: int
    gap: float


def timed(function: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def fastest(function: Callable[[], object], runs: int) -> float:
    """The least time of several runs, after one that warms up."""
    function()
    return min(timed(function)[1] for _ in range(runs))


def iterations_to_gap(solution: Solution) -> int:
    return next(check.iteration for check in solution.history if check.gap <= GAP)


def as_arrays(problem: Problem) -> Arrays:
    routes = problem.routes
    parts = routes.links.new_ones(routes.num_entries).double(), routes.links, routes.ptr
    return Arrays(
        scipy.sparse.csc_array(
            tuple(part.numpy().copy() for part in parts), (problem.num_links, problem.num_paths)
        ),
        problem.capacity.numpy(),
        problem.demand.numpy(),
        problem.session.numpy(),
        float(problem.alpha[0]),
    )


def time_solve(arrays: Arrays, warm_up: bool, gap_only: bool = False) -> Solved:
    """The median time to build the problem and solve it.

    With `gap_only` it stops at the gap, as the peers do, and not when every session has settled.
    """
    stop = (lambda check: check.gap <= GAP) if gap_only else None

    def build_and_solve() -> tuple[Problem, Solution]:
        problem = Problem(
            arrays.incidence,
            arrays.capacity,
            demand=arrays.demand,
            alpha=arrays.alpha,
            session=arrays.session,
        )
        with warnings.catch_warnings(action="ignore", category=NUMWarning):
            return problem, solve(problem, tol=GAP, callback=stop)

    if warm_up:
        _load_kernels()
    (problem, solution), first = timed(build_and_solve)
    gap, iterations = certify(problem, solution.path_rates, solution.prices), solution.iterations
    del problem, solution
    return Solved(median_seconds(build_and_solve, first), iterations, gap)


def time_route_and_solve(workload: Workload, warm_up: bool) -> Routed:
    if warm_up:
        _load_kernels()
    network = wan(str(workload.source))
    problem, routing = timed(lambda: route(network, workload.paths, alpha=workload.alpha))
    solution, solving = timed(lambda: solve(problem, tol=GAP))
    sizes = problem.num_sessions, problem.num_paths
    return Routed(*sizes, routing, solving, solution.iterations, solution.gap)


def _load_kernels() -> None:
    """Keep the loading of compiled code, which has a benchmark of its own, out of the others."""
    for workload in (Workload(200), Workload(SMALL), Workload(SMALL, paths=4)):
        for method in ("primal-dual", "dual-newton"):
            solve(workload.problem(), method=method, backend="numba")
    solve(Workload(SMALL).problem(), method="dual-coordinate")
    solve(Workload(TATA, paths=2, alpha=0).problem(), method="primal-coordinate")
