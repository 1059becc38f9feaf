"""A user's own loop over `NUMModel` reaches the optimum, with and without terms of their own."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.policies.cases import Program, assert_guaranteed, random_case
from tests.solver_parts import find_method, presolve
from tests.solvers.module.loops import prepare, train
from tests.support import assert_feasible, cvxpy_optimum, dense, random_problem, reference_gap
from torchnum import NUMModel, NUMWarning, Problem, read_network, route, solve

both_methods = pytest.mark.parametrize("method", ["exp-num", "pga"])


@pytest.mark.parametrize(
    ("method", "network", "capacity", "paths", "alpha"),
    [
        ("exp-num", "sndlib/abilene", 1e5, 4, 0),
        ("exp-num", "topozoo/Abilene", 1e10, 3, 2),
        ("exp-num", "sndlib/polska", 1e-3, 1, 1),
        ("pga", "sndlib/abilene", 1e5, 4, 0.5),
        ("pga", "topozoo/Abilene", 1e-3, 1, 2),
    ],
)
def test_real_networks_in_any_units(method, network, capacity, paths, alpha):
    pytest.importorskip("topohub")
    problem = route(read_network(f"topohub:{network}", capacity=capacity), paths, alpha=alpha)
    solution = train(*prepare(problem, method), 400).solution()
    assert_feasible(problem, solution)
    assert reference_gap(problem, solution.path_rates, solution.prices) <= 1e-3
    assert (solution.gap <= 1e-3, solution.iterations, solution.method) == (True, 400, method)


@both_methods
def test_the_loop_takes_the_steps_that_solve_takes(method):
    problem = random_problem(0, paths=3, demands=True)
    instance = presolve(problem, "torch")
    solver = find_method(method)[1](instance, None)
    for _ in range(4):
        solver.advance(solver.check_every)
    model = train(*prepare(problem, method), 40)
    assert_close(model.path_rates, solver.at.path_rates * instance.rate_unit, rtol=1e-9, atol=1e-9)


def test_at_the_optimum_the_value_is_the_utility():
    problem = random_problem(1, paths=2, demands=True, alpha=[0, 0.5, 1, 2] * 2)
    utility, _, prices = cvxpy_optimum(problem)
    model = train(*prepare(problem), 300)
    assert model().item() == pytest.approx(utility, rel=1e-6)
    assert_close(model.prices, torch.tensor(prices), rtol=1e-3, atol=1e-3)
    assert model.solution().status == "optimal"


def test_paths_keep_their_order_and_a_session_that_gets_nothing_is_counted():
    problem = Problem.from_paths([[1], [0], [1], [2]], [0, 6, 1], session=[2, 1, 0, 2])
    with pytest.warns(NUMWarning, match="1 session can get nothing"):
        model, optimizer = prepare(problem.to(torch.float32))
    assert model.solution().status == "max_iter"
    train(model, optimizer, 100)
    assert model.path_rates.tolist() == pytest.approx([2.5, 0, 3.5, 1], rel=1e-3)
    assert model.rates.tolist() == pytest.approx([3.5, 0, 3.5], rel=1e-3)
    assert model.solution().rates.dtype == torch.float32


@pytest.mark.parametrize(
    ("method", "field", "strength", "unit"),
    [("exp-num", "rates", 3, 1e9), ("exp-num", "path_rates", 1e4, 1e-3), ("pga", "rates", 300, 1)],
)
def test_a_smoothness_penalty_agrees_with_cvxpy(method, field, strength, unit):
    import cvxpy as cp

    problem = random_problem(2, paths=3, demands=True)
    before = problem.replace(capacity=problem.capacity.flip(0), demand=problem.demand.flip(0))
    yesterday = getattr(solve(before), field)
    incidence, membership = dense(problem)
    x = cp.Variable(problem.num_paths, nonneg=True)
    rates = membership @ x
    change = cp.sum_squares((rates if field == "rates" else x) - yesterday.numpy())
    limits = [
        incidence @ x <= problem.capacity.numpy(),
        rates <= problem.demand.clamp(max=9).numpy(),
    ]
    utility = problem.weight.numpy() @ cp.log(rates)
    cp.Problem(cp.Maximize(utility - strength * change), limits).solve(solver=cp.CLARABEL)

    def term(model):
        return -strength * (getattr(model, field) / unit - yesterday).square().sum()

    scaled = problem.replace(capacity=problem.capacity * unit, demand=problem.demand * unit)
    solution = train(*prepare(scaled, method), 400, term).solution()
    assert_feasible(scaled, solution)
    np.testing.assert_allclose(solution.rates / unit, rates.value, rtol=3e-3)
    assert solution.gap == pytest.approx(
        reference_gap(scaled, solution.path_rates, solution.prices)
    )


@both_methods
@pytest.mark.parametrize("family", ["log", "linear"])
def test_minimums_and_costs_agree_with_cvxpy(method, family):
    case = random_case(1, family, paths=2, minimum=True, cost=True)
    utility, _ = Program(case).best(np.ones(case.problem.num_sessions, bool))
    model = train(*prepare(case.problem, method), 250)
    for solution in (model.solution(), solve(case.problem, method=method)):
        assert_feasible(case.problem, solution)
        assert_guaranteed(case.problem, solution)
        assert solution.utility == pytest.approx(utility, abs=2e-3)
    assert model().item() == pytest.approx(utility, abs=2e-3)


def test_a_warm_start_begins_at_the_answer():
    problem = random_problem(3, paths=2)
    assert NUMModel(problem, warm_start=solve(problem)).solution().gap < 1e-3
