"""The peers, each through its own interface so that no modelling layer slows it.

Each takes the scaled program, a tolerance and a thread count, and returns a function that runs the
solver from its set-up on. Only that function is timed.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from experiments.benchmarks.formulations import Answer, Arrays, Program
from experiments.benchmarks.isolation import deadline

Run = Callable[[], tuple[Any, Any]]
"""Gives the primal and the dual solution."""


def _clarabel(program: Program, tolerance: float, threads: int) -> Run:
    import clarabel

    cost, matrix, bounds, linear = program.conic()
    cone = clarabel.ExponentialConeT() if program.alpha == 1 else clarabel.SecondOrderConeT(3)
    cones = [clarabel.NonnegativeConeT(linear), *[cone] * ((len(bounds) - linear) // 3)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, threads, 10_000
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    quadratic = sparse.csc_matrix((len(cost), len(cost)))

    def run() -> tuple[Any, Any]:
        solution = clarabel.DefaultSolver(quadratic, cost, matrix, bounds, cones, settings).solve()
        return solution.x, solution.z

    return run


def _scs(program: Program, tolerance: float, threads: int) -> Run:
    import scs  # takes its threads from the environment

    cost, matrix, bounds, linear = program.conic()
    count = (len(bounds) - linear) // 3
    cones = {"l": linear} | ({"ep": count} if program.alpha == 1 else {"q": [3] * count})
    settings = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": 10**8, "verbose": False}

    def run() -> tuple[Any, Any]:
        solution = scs.solve({"A": matrix, "b": bounds, "c": cost}, cones, **settings)
        return solution["x"], solution["y"]

    return run


def _highs(method: str, program: Program, tolerance: float, threads: int) -> Run:
    import highspy

    rows, paths = program.rows.shape
    model = highspy.HighsLp()
    model.num_row_, model.num_col_, model.col_cost_ = rows, paths, program.cost
    model.col_lower_, model.col_upper_ = np.zeros(paths), np.full(paths, np.inf)
    model.row_lower_, model.row_upper_ = np.full(rows, -np.inf), np.ones(rows)
    model.a_matrix_.start_, model.a_matrix_.index_ = program.rows.indptr, program.rows.indices
    model.a_matrix_.value_ = program.rows.data
    solver = highspy.Highs()
    options: dict[str, Any] = {
        "output_flag": False,
        "threads": threads,
        "solver": method,
        "run_crossover": "off",
    }
    for kind in ("ipm_optimality", "primal_feasibility", "dual_feasibility"):
        options[f"{kind}_tolerance"] = tolerance
    for name, value in options.items():
        solver.setOptionValue(name, value)

    def run() -> tuple[Any, Any]:
        solver.passModel(model)
        solver.run()
        solution = solver.getSolution()
        return solution.col_value, np.negative(solution.row_dual)

    return run


def _pdlp(program: Program, tolerance: float, threads: int) -> Run:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    rows, paths = program.rows.shape
    model = pdlp.QuadraticProgram()
    model.objective_vector, model.constraint_matrix = program.cost, program.rows
    model.constraint_lower_bounds = np.full(rows, -np.inf)
    model.constraint_upper_bounds = np.ones(rows)
    model.variable_lower_bounds = np.zeros(paths)
    model.variable_upper_bounds = np.full(paths, np.inf)
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=threads)
    criteria = settings.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tolerance

    def run() -> tuple[Any, Any]:
        solution = pdlp.primal_dual_hybrid_gradient(model, settings)
        return solution.primal_solution, -solution.dual_solution

    return run


class Peer(NamedTuple):
    package: str
    prepare: Callable[[Program, float, int], Run]
    linear_only: bool = False


# Those likely to be quickest come first, since the best time so far is the limit for the rest.
PEERS = {
    "PDLP": Peer("ortools", _pdlp, linear_only=True),
    "HiGHS interior point": Peer("highspy", partial(_highs, "ipm"), linear_only=True),
    "HiGHS simplex": Peer("highspy", partial(_highs, "simplex"), linear_only=True),
    "Clarabel": Peer("clarabel", _clarabel),
    "SCS": Peer("scs", _scs),
}


def solve_by_peer(
    name: str, arrays: Arrays, common_unit: bool, tolerance: float, threads: int, limit: float
) -> Answer:
    """Run this in a process of its own: passing `limit` seconds (0 for none) ends it."""
    program = Program(arrays, common_unit)
    run = PEERS[name].prepare(program, tolerance, threads)
    with deadline(limit):
        started = time.perf_counter()
        primal, dual = run()
        seconds = time.perf_counter() - started
    return program.answer(np.asarray(primal), np.asarray(dual), seconds)
