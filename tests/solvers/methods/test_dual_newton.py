"""The dual Newton method: its derivatives, its linear solver, and its safeguard."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from tests.solver_parts import presolve
from tests.support import crowded, random_problem
from torchnum import InputError, certify, solve
from torchnum.kernels.newton import bounded_step
from torchnum.solvers.methods.dual_newton import dual, steps
from torchnum.solvers.methods.dual_newton.method import DualNewton

pytestmark = pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")


def newton_phase(problem):
    method = DualNewton(presolve(problem, "numba"), None)
    method.advance(10)
    method.advance(2)
    return method.phase


@given(
    seed=st.integers(0, 1000),
    paths=st.integers(1, 4),
    alpha=st.sampled_from([0, 0.5, 1, 2, np.resize([0, 1, 2, 0.4], 8)]),
    fractional=st.booleans(),
)
def test_the_hessian_is_the_derivative_of_the_loads(seed, paths, alpha, fractional):
    problem = random_problem(seed, paths=paths, alpha=alpha, demands=True, fractional=fractional)
    phase = newton_phase(problem)
    smoothed, smoothing = phase.dual, phase.smoothing
    links = np.flatnonzero(phase.instance.can_bind)
    rng = np.random.default_rng(seed)
    prices, direction = phase.response.prices.numpy().copy(), np.zeros(problem.num_links)
    prices[links] += 0.02 * rng.random(len(links))
    direction[links] = rng.normal(size=len(links))

    below, at, above = (
        smoothed.respond(smoothing, prices + h * direction) for h in (-1e-7, 0, 1e-7)
    )
    slope = ((below.loads - above.loads) / 2e-7).numpy()[links]
    product = smoothed.hessian(smoothing, at, links, 0) @ direction[links]
    np.testing.assert_allclose(product, slope, rtol=1e-4, atol=1e-5)


def test_sampled_hessians_average_to_the_whole(monkeypatch):
    phase = newton_phase(crowded(3, 1))
    given = phase.smoothing, phase.response, np.flatnonzero(phase.instance.can_bind)
    samples = [phase.dual.hessian(*given, draw) for draw in range(40)]
    monkeypatch.setattr(dual, "_SAMPLE_SHARE", 1)
    whole = phase.dual.hessian(*given, 0)
    errors = [np.linalg.norm(each - whole) for each in (samples[0], np.mean(samples, 0))]
    assert 0 < errors[1] < errors[0] / 2 < 0.1 * np.linalg.norm(whole)


@given(seed=st.integers(0, 1000), size=st.integers(1, 20))
def test_the_bounded_step_gains_what_least_squares_does(seed, size):
    rng = np.random.default_rng(seed)
    matrix, target, lowest = (
        rng.normal(size=(3 * size, size)),
        rng.normal(size=3 * size),
        -rng.random(size),
    )
    hessian, gradient = matrix.T @ matrix, -matrix.T @ target
    best = lowest + nnls(matrix, target - matrix @ lowest)[0]
    left = gradient.copy()
    step = bounded_step(hessian, left, lowest, 200)

    assert (step >= lowest).all()
    np.testing.assert_allclose(left, gradient + hessian @ step, atol=1e-10)
    reached, least = (gradient @ each + each @ hessian @ each / 2 for each in (step, best))
    assert least - 1e-12 <= reached <= 0.98 * least


@pytest.mark.parametrize(("paths", "alpha"), [(1, 0), (1, 1), (1, 2), (3, 0), (3, 0.5), (3, 1)])
def test_where_links_are_few_it_needs_fewer_steps(paths, alpha):
    problem = crowded(paths, alpha)
    solution = solve(problem, method="dual-newton")
    other = solve(problem, method="primal-dual", tol=1e-6)

    assert solution.status == "optimal"
    assert solution.iterations < other.iterations
    assert (problem.loads(solution.path_rates) <= problem.capacity).all()
    assert (solution.rates <= problem.demand).all()
    assert other.utility <= solution.dual_bound
    assert certify(problem, solution.path_rates, solution.prices) <= 1e-4
    if alpha:
        torch.testing.assert_close(solution.rates, other.rates, rtol=1e-2, atol=0)


def test_a_tight_tolerance_and_a_warm_start():
    problem = crowded(3, 1)
    solution = solve(problem, tol=1e-9)
    assert solution.status == "optimal"
    assert certify(problem, solution.path_rates, solution.prices) <= 1e-9
    changed = problem.replace(demand=problem.demand * 1.01)
    warm, cold = solve(changed, warm_start=solution), solve(changed)
    assert warm.status == "optimal"
    assert warm.iterations <= cold.iterations


def test_steps_that_stall_hand_back_to_the_primal_dual_method(monkeypatch):
    monkeypatch.setattr(steps, "bounded_step", lambda _, gradient, *rest: np.zeros_like(gradient))
    solution = solve(crowded(1, 1), method="dual-newton")
    assert (solution.method, solution.status) == ("dual-newton", "optimal")


@pytest.mark.parametrize("method", ["primal-dual", "dual-newton"])
def test_auto_resumes_the_method_that_saved_the_checkpoint(tmp_path, method):
    problem, path = crowded(3, 0.5), tmp_path / "run.ckpt"
    solve(problem, method=method, checkpoint=path, callback=lambda check: check.iteration > 10)
    resumed, unbroken = solve(problem, checkpoint=path), solve(problem, method=method)
    assert resumed.method == method
    assert resumed.path_rates.equal(unbroken.path_rates)


def test_its_checkpoint_goes_on_without_the_kernels(tmp_path):
    problem, path = crowded(1, 1), tmp_path / "run.ckpt"
    stopped = solve(problem, method="dual-newton", checkpoint=path, max_iter=13)
    resumed = solve(problem, checkpoint=path, backend="torch")
    assert (stopped.status, resumed.status) == ("max_iter", "optimal")
    assert resumed.iterations > 13


def test_the_torch_backend_is_refused_by_name():
    with pytest.raises(InputError, match='"dual-newton" runs on the CPU with backend "numba"'):
        solve(random_problem(0), method="dual-newton", backend="torch")
