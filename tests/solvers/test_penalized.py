"""Methods "exp-num", "pga" and "accelerated-exp-num"."""

import io
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.solver_parts import find_method, presolve
from tests.support import assert_feasible, cvxpy_optimum, line_network, random_problem
from torchnum import Problem, read_network, route, solve

pytestmark = pytest.mark.filterwarnings("error::torchnum.NUMWarning")
every_method = pytest.mark.parametrize("method", ["exp-num", "pga", "accelerated-exp-num"])


def running(method, problem):
    return find_method(method)[1](presolve(problem, "torch"), None)


@every_method
def test_example_1(method):
    problem = Problem.from_paths([[0], [1], [0, 1]], [1, 2], weight=[1, 1, 3], alpha=0)
    solution = solve(problem, method=method)
    np.testing.assert_allclose(solution.rates, [0, 1, 1], atol=1e-3)
    np.testing.assert_allclose(solution.prices, [2, 1], atol=1e-2)


@every_method
@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.0, "paths": 3, "demands": True},
        {"alpha": 0.5, "paths": 2, "fractional": True},
        {"alpha": 1.0, "paths": 3, "demands": True, "decades": 3},
        {"alpha": 2.0, "demands": True},
        {"alpha": [0.0, 1, 2, 0.5] * 2, "paths": 2, "demands": True},
    ],
)
def test_optima_agree_with_cvxpy(method, options):
    problem = random_problem(1, **options)
    utility, rates, _ = cvxpy_optimum(problem)
    solution = solve(problem, method=method)
    assert_feasible(problem, solution)
    assert solution.utility - 1e-6 <= utility <= solution.dual_bound + 1e-6
    concave = (problem.alpha > 0).numpy()
    np.testing.assert_allclose(solution.rates[concave], rates[concave], rtol=1e-2)


@every_method
def test_a_tight_tolerance_meets_the_closed_form(method):
    solution = solve(line_network(4, alpha=4.0), method=method, tol=1e-9)
    assert solution.rates[-1].item() == pytest.approx(1 / (1 + 4**0.25), rel=1e-6)


@every_method
def test_units_do_not_matter(method):
    problem = random_problem(2, paths=2, demands=True, alpha=2.0)
    scaled = problem.replace(
        capacity=problem.capacity * 1e9, demand=problem.demand * 1e9, weight=problem.weight * 1e-3
    )
    plain, other = solve(problem, method=method), solve(scaled, method=method)
    assert plain.iterations == other.iterations
    torch.testing.assert_close(other.rates / 1e9, plain.rates, rtol=1e-6, atol=0)


@every_method
@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_paths_that_nothing_congests(method, alpha):
    paths, capacity = [[], [0], [1], [1]], [math.inf, 1, 5]
    problem = Problem.from_paths(paths, capacity, demand=[2, 3, 0.1, math.inf], alpha=alpha)
    solution = solve(problem, method=method)
    assert solution.rates.sum().item() == pytest.approx(6, rel=1e-3)


@every_method
@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_a_warm_start_revives_what_a_failed_link_had_cut_off(method, alpha):
    problem = random_problem(3, paths=2, demands=True, alpha=alpha)
    capacity = problem.capacity.clone()
    capacity[:2] = 0
    with pytest.warns(UserWarning, match="can get nothing"):
        failed = solve(problem.replace(capacity=capacity), method=method)
    cold = solve(problem, method=method)
    warm = solve(problem, method=method, warm_start=failed)
    assert warm.utility == pytest.approx(cold.utility, abs=5e-3)
    assert solve(problem, method=method, warm_start=cold).iterations < cold.iterations / 2


@every_method
def test_a_saved_state_resumes_bit_for_bit(method):
    problem, file = random_problem(4, paths=3, demands=True), io.BytesIO()
    original, resumed = running(method, problem), running(method, problem)
    for _ in range(6):
        original.advance(5)
    torch.save(original.state_dict(), file)
    file.seek(0)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    for _ in range(6):
        original.advance(5)
        resumed.advance(5)
    torch.testing.assert_close(resumed.state_dict(), original.state_dict(), rtol=0, atol=0)


@every_method
def test_iterations_do_not_read_scalars_back(method):
    class Reads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.count += func is torch.ops.aten._local_scalar_dense.default
            return func(*args, **(kwargs or {}))

    counts = []
    for iterations in (2, 8):
        solver = running(method, random_problem(5, paths=2, demands=True))
        with Reads() as reads:
            solver.advance(iterations)
        counts.append(reads.count)
    assert counts[0] == counts[1]


def test_exp_num_certifies_a_congested_germany50():
    pytest.importorskip("topohub")
    problem = route(read_network("topohub:sndlib/germany50", capacity=60), paths=4)
    solution = solve(problem, method="exp-num", tol=1e-3, max_iter=5000)
    assert solution.gap <= 1e-3
    assert solution.rates.sum() < 0.95 * problem.demand.sum()
    assert_feasible(problem, solution)


@pytest.mark.parametrize("method", ["exp-num", "pga"])
def test_optimal_is_within_one_percent_though_paths_nearly_tie(method):
    problem = route(read_network("topohub:sndlib/geant", capacity=5e4), 3, alpha=2)
    solution = solve(problem, method=method)
    assert solution.status == "optimal"
    torch.testing.assert_close(solution.rates, solve(problem, tol=1e-10).rates, rtol=0.01, atol=0)


@pytest.mark.parametrize("method", ["exp-num", "pga"])
def test_a_price_moves_between_links_in_series_for_a_session_of_a_millionth_the_weight(method):
    # Only the light session tells links 0 and 1 apart, and at the optimum link 0 has all the price.
    paths, weight = [[0, 1], [0, 2], [2], [2, 3], [3]], [1e6, 1, 1e6, 1e3, 1]
    problem = Problem.from_paths(paths, [40, 40, 100, 10], weight=weight)
    solution = solve(problem, method=method, max_iter=2000)
    np.testing.assert_allclose(solution.rates, solve(problem, method="newton").rates, rtol=1e-2)
    assert solution.prices[1] < 0.01 * solution.prices[0]


def test_solve_does_not_import_the_compiler():
    program = (
        "import sys, torchnum; problem = torchnum.Problem([[1, 2]], 1);"
        "torchnum.solve(problem, method='exp-num'); assert 'torch._dynamo' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
