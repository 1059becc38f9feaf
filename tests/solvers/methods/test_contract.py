"""What every method in the registry promises."""

import io
from math import inf

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.solver_parts import LINEAR_ONLY, METHODS, SMOOTH_ONLY, find_method, presolve
from tests.support import assert_feasible, cvxpy_optimum, random_problem, reference_gap
from torchnum import Problem, solve
from torchnum.errors import NUMWarning
from torchnum.solvers.formulation.routing import Point

pytestmark = [
    pytest.mark.parametrize("method", METHODS),
    pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning"),
]

SUBGRADIENT = {"dual-subgradient", "backpressure"}  # each digit costs far more than the last

ODD = {
    "no sessions": (Problem(np.zeros((2, 0)), [1, 1]), []),
    "no links": (Problem(np.zeros((0, 2)), [], demand=[1, 2]), [1, 2]),
    "alone on a link": (Problem.from_paths([[0]], [3]), [3]),
    "unused and infinite links": (Problem.from_paths([[0, 1], [1]], [inf, 2, 5]), [1, 1]),
    "a path with no link": (Problem.from_paths([[], [0]], [2], demand=[3, inf]), [3, 2]),
    "a failed link": (Problem.from_paths([[0, 1], [1]], [0, 2]), [0, 2]),
    "nothing congested": (Problem.from_paths([[0], [0, 1]], [9, 9], demand=[1, 2]), [1, 2]),
    "links in series": (Problem.from_paths([[0, 1, 2]] * 2, [4] * 3, weight=[1, 3]), [1, 3]),
    "duplicate paths": (Problem.from_paths([[0]] * 3, [2], session=[1, 0, 1]), [1, 1]),
    "all tied": (Problem.from_paths([[0], [1]], [1, 1], session=[0, 0], alpha=0), [2]),
}


def widest(method, seed=0, **options):
    """A problem with everything that the method allows."""
    smooth = method in SMOOTH_ONLY
    alpha = np.tile([0.5, 1, 2, 1] if smooth else [0, 0.5, 1, 2], 2)
    alpha, paths = 0 if method in LINEAR_ONLY else alpha, 1 if smooth else 2
    return random_problem(seed, paths=paths, alpha=alpha, demands=True, fractional=True, **options)


def instance_for(method, **options):
    backend = "numba" if find_method(method)[1].needs_kernels else "auto"
    return presolve(widest(method, **options), backend)


def applies(method, problem):
    smooth = problem.num_paths == problem.num_sessions and (problem.alpha > 0).all()
    if method in LINEAR_ONLY:
        return not problem.alpha.any()
    return smooth or method not in SMOOTH_ONLY


def checks(method, count):
    return count * find_method(method)[1].check_every


def test_converges_to_the_optimum_of_cvxpy(method):
    problem = widest(method)
    tol = 2e-3 if method in SUBGRADIENT else 1e-4
    solution = solve(problem, method=method, tol=tol)
    optimum, rates, _ = cvxpy_optimum(problem)
    scale = float(problem.weight @ solution.rates.pow(1 - problem.alpha))

    assert (solution.status, solution.method) == ("optimal", method)
    assert_feasible(problem, solution)
    assert -1e-6 <= (optimum - solution.utility) / scale <= tol + 1e-6
    concave = (problem.alpha > 0).numpy()
    np.testing.assert_allclose(solution.rates[concave], rates[concave], rtol=100 * tol)


@settings(max_examples=6)
@given(
    seed=st.integers(0, 1000),
    alpha=st.sampled_from([1, 0, 0.1, 2, 8]),
    paths=st.integers(1, 3),
    demands=st.booleans(),
    max_iter=st.sampled_from([45, 0, 1, 7]),
)
def test_stopped_early_it_is_feasible_with_a_true_gap(
    method, seed, alpha, paths, demands, max_iter
):
    if method in SMOOTH_ONLY:
        paths, alpha = 1, alpha or 0.5
    alpha = 0 if method in LINEAR_ONLY else alpha
    problem = random_problem(seed, alpha=alpha, paths=paths, demands=demands, decades=6)
    solution = solve(problem, method=method, max_iter=max_iter)

    assert solution.iterations <= max_iter
    assert_feasible(problem, solution)
    expected = reference_gap(problem, solution.path_rates, solution.prices)
    assert solution.gap == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_stopping_early_warns(method):
    with pytest.warns(NUMWarning, match="max_iter"):
        assert solve(widest(method), method=method, max_iter=1).status == "max_iter"


def test_units_do_not_matter(method):
    alpha = 0 if method in LINEAR_ONLY else 2
    problem = random_problem(1, paths=1 if method in SMOOTH_ONLY else 2, alpha=alpha, demands=True)
    in_bits = problem.replace(
        capacity=problem.capacity * 1e9, demand=problem.demand * 1e9, weight=problem.weight * 7
    )
    first, second = (
        solve(each, method=method, max_iter=checks(method, 4)) for each in (problem, in_bits)
    )
    assert (second.iterations, second.status) == (first.iterations, first.status)
    torch.testing.assert_close(second.path_rates / 1e9, first.path_rates, rtol=1e-6, atol=1e-9)
    torch.testing.assert_close(second.prices * 1e9**alpha / 7, first.prices, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("saved_after", [0, 3])
def test_state_dict_resumes_bit_for_bit(method, saved_after):
    instance, (_, kind) = instance_for(method), find_method(method)

    def run(running, count):
        for _ in range(count):
            running.advance(kind.check_every)
        return [(point.path_rates, point.prices) for point in running.candidates()]

    original, resumed, file = kind(instance, None), kind(instance, None), io.BytesIO()
    run(original, saved_after)
    torch.save(original.state_dict(), file)
    file.seek(0)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    torch.testing.assert_close(run(resumed, 3), run(original, 3), rtol=0, atol=0)


def test_candidates_are_never_overwritten(method):
    running = find_method(method)[1](instance_for(method), None)
    running.advance(running.check_every)
    offered = [tensor for point in running.candidates() for tensor in point[:2]]
    copies = [tensor.clone() for tensor in offered]
    running.advance(running.check_every)
    torch.testing.assert_close(offered, copies, rtol=0, atol=0)


def test_a_warm_start_at_the_optimum_needs_no_iteration(method):
    problem = widest(method)
    optimum = solve(problem, method="newton", tol=1e-8)
    solution = solve(problem, method=method, warm_start=optimum)
    assert (solution.status, solution.iterations) == ("optimal", 0)


def test_a_warm_start_recovers_from_a_failed_link(method):
    problem = Problem.from_paths([[0, 1], [1], [0]], [1, 2], weight=[2, 1, 1])
    problem = problem.replace(alpha=0) if method in LINEAR_ONLY else problem
    failed = solve(problem.replace(capacity=[0, 2]))
    assert (failed.rates == 0).sum() == 2
    solution = solve(problem, method=method, tol=2e-3, warm_start=failed)
    assert solution.status == "optimal"
    assert solution.utility == pytest.approx(cvxpy_optimum(problem)[0], abs=4 * 2e-3)


@pytest.mark.parametrize("name", ODD)
def test_odd_problems(method, name):
    problem, rates = ODD[name]
    if not applies(method, problem):
        with pytest.raises(ValueError, match="primal-dual"):
            solve(problem, method=method)
        return
    tol = 1e-2 if method in SUBGRADIENT else 1e-4
    solution = solve(problem, method=method, tol=tol)
    assert solution.status == "optimal"
    assert_feasible(problem, solution)
    np.testing.assert_allclose(solution.rates, rates, rtol=max(1e-2, 20 * tol))


def test_iterates_stay_finite_from_zeros_and_past_convergence(method):
    instance = instance_for(method, decades=6)
    zeros = Point(torch.zeros_like(instance.share), torch.zeros_like(instance.capacity))
    running = find_method(method)[1](instance, zeros)
    for _ in range(max(3, 120 // running.check_every)):
        running.advance(running.check_every)
    for point in running.candidates():
        values = torch.cat(point[:2])
        assert values.isfinite().all()
        assert (values >= 0).all()


def test_float32(method):
    problem = random_problem(0, alpha=0 if method in LINEAR_ONLY else 1).to(torch.float32)
    solution = solve(problem, method=method, tol=1e-2)
    assert (solution.status, solution.rates.dtype) == ("optimal", torch.float32)
    assert_feasible(problem, solution)


@pytest.mark.cuda
def test_cuda(method):
    if find_method(method)[1].needs_kernels:
        pytest.skip("runs on the CPU only")
    solution = solve(widest(method).to("cuda"), method=method, tol=1e-2)
    assert (solution.status, solution.rates.is_cuda) == ("optimal", True)
