"""The two coordinate methods, whose sweeps must reach the optimum without their safeguard."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.solver_parts import presolve
from tests.support import crowded, cvxpy_optimum, random_problem
from torchnum import InputError, Problem, certify, generators, route, solve
from torchnum.kernels.coordinate import dual, primal
from torchnum.solvers.methods.coordinate import primal as linear
from torchnum.solvers.methods.coordinate.dual import LinkSweeps
from torchnum.solvers.methods.coordinate.primal import SessionSweeps

pytestmark = pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")

CASES = {"dual-coordinate": (1, 1), "primal-coordinate": (3, 0)}  # paths and α


def swept(kind, problem, checks, sweeps=5):
    """The path rates and prices of the sweeps alone, in the problem's units."""
    instance = presolve(problem, "numba")
    phase = kind(instance, None)
    for _ in range(checks):
        phase.advance(sweeps)
    path_rates, prices, _ = phase.proposal
    return instance.routing.per_path(path_rates * instance.rate_unit), prices * instance.price_unit


@given(
    seed=st.integers(0, 1000),
    alpha=st.sampled_from([1, 2, 0.5, 3.5, np.resize([0.5, 1, 2, 4], 8)]),
    demands=st.booleans(),
    fractional=st.booleans(),
)
def test_sweeps_over_the_links_close_the_gap(seed, alpha, demands, fractional):
    problem = random_problem(seed, alpha=alpha, demands=demands, fractional=fractional)
    assert certify(problem, *swept(LinkSweeps, problem, 40)) < 1e-7


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_sweeps_over_the_sessions_reach_the_optimum_of_cvxpy(seed, fractional):
    options = {"paths": 3, "alpha": 0, "demands": True, "fractional": fractional}
    problem = random_problem(seed, links=10, sessions=60, **options)
    path_rates, prices = swept(SessionSweeps, problem, 100)
    assert certify(problem, path_rates, prices) < 1e-4
    throughput = float(problem.weight @ problem.rates(path_rates))
    assert throughput == pytest.approx(cvxpy_optimum(problem)[0], rel=1e-3)


def test_a_step_that_is_small_for_most_sessions_may_be_large_for_one():
    """A one-hop session pays only its link's price, which is little beside the long paths'."""
    problem = route(generators.geometric(30), 1)
    assert certify(problem, *swept(LinkSweeps, problem, 6)) < 1e-6


def test_a_price_passes_between_links_with_nearly_the_same_sessions():
    problem = generators.random_routes(5000, seed=1)
    exact = solve(problem, method="primal-dual", tol=1e-9)
    torch.testing.assert_close(swept(LinkSweeps, problem, 8)[0], exact.rates, rtol=2e-3, atol=0)


def test_a_link_that_is_listed_twice_is_loaded_twice():
    problem = Problem.from_paths([[0, 0], [0]], [4])
    np.testing.assert_allclose(swept(LinkSweeps, problem, 10)[0], [1, 2])
    solution = solve(problem.replace(alpha=0, demand=2), method="primal-coordinate", tol=1e-8)
    np.testing.assert_allclose(solution.rates, [1, 2], rtol=1e-6)


@pytest.mark.parametrize("count", [0, 1, 2, 12, 8191, 16_385, 300_001])
def test_every_sweep_visits_each_chosen_session_once(count):
    chosen = np.arange(count, dtype=np.uint32) * 2
    ones, ptr = np.ones(2 * count), np.arange(2 * count + 1)
    columns = primal.Compressed(np.zeros_like(ptr), np.empty(0, np.uint32), np.empty(0))
    scratch = primal.Scratch(np.zeros_like(chosen), np.empty(0), np.empty(1))
    given = columns, primal.Sessions(ptr, ones, ones), primal.Links(*np.empty((5, 0)))
    for number in range(3):
        rates = np.zeros(2 * count)
        primal.sweep(*given, rates, chosen, number, np.empty(1), scratch)
        np.testing.assert_array_equal(np.sort(scratch.order), chosen)
        np.testing.assert_array_equal(np.flatnonzero(rates), chosen)


def test_screening_passes_over_no_session_that_could_gain(monkeypatch):
    monkeypatch.setattr(linear, "_WORTH_SCREENING", 0)
    instance = presolve(crowded(3, 0), "numba")
    phase, sessions = SessionSweeps(instance, None), instance.sessions
    phase.advance(4)
    rates, prices, _ = phase.proposal
    paid = instance.path_prices(prices)
    best = (instance.weight - sessions.min(paid)).clamp(min=0) * instance.loose_ceiling
    regret = best - sessions.sum((sessions.spread(instance.weight) - paid) * rates)
    chosen = phase._choose(rates.numpy(), prices.numpy(), 1)
    gainers = np.flatnonzero(regret > 1e-9 * instance.weight * instance.loose_ceiling)
    assert set(gainers) <= set(chosen)
    assert 0 < len(gainers) <= len(chosen) < len(sessions) / 2
    assert solve(crowded(3, 0)).status == "optimal"


@pytest.mark.parametrize("method", CASES)
def test_it_needs_far_fewer_iterations_than_the_primal_dual_method(method):
    problem = crowded(*CASES[method])
    solution, other = solve(problem), solve(problem, method="primal-dual")
    assert (solution.method, solution.status) == (method, "optimal")
    assert solution.iterations < other.iterations / 2
    assert other.utility <= solution.dual_bound
    assert (problem.loads(solution.path_rates) <= problem.capacity).all()


@pytest.mark.parametrize("method", CASES)
def test_sweeps_that_stall_hand_over_to_the_primal_dual_method(monkeypatch, method):
    for kernels in (dual, primal):
        monkeypatch.setattr(kernels, "sweep", lambda *given: given[-2].fill(1.0))
    solution = solve(crowded(*CASES[method]))
    assert (solution.method, solution.status) == (method, "optimal")


@pytest.mark.parametrize("max_iter", [0, 2])
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("method", CASES)
def test_its_checkpoint_goes_on_with_either_backend(tmp_path, method, backend, max_iter):
    problem, path = crowded(*CASES[method]), tmp_path / "run.ckpt"
    solve(problem, checkpoint=path, max_iter=max_iter)
    again = solve(problem, checkpoint=path, backend=backend, max_iter=max_iter)
    assert (problem.loads(again.path_rates) <= problem.capacity).all()
    resumed = solve(problem, checkpoint=path, backend=backend)
    assert (resumed.method, resumed.status) == (method, "optimal")


@pytest.mark.parametrize(("method", "alpha"), [("dual-coordinate", 0), ("primal-coordinate", 1)])
def test_its_checkpoint_of_another_problem_is_refused_as_that(tmp_path, method, alpha):
    problem, path = crowded(*CASES[method]), tmp_path / "run.ckpt"
    solve(problem, checkpoint=path, max_iter=1)
    with pytest.raises(InputError, match="belongs to another problem"):
        solve(problem.replace(alpha=alpha), checkpoint=path)


@pytest.mark.parametrize(
    ("method", "paths", "alpha", "cause"),
    [
        ("dual-coordinate", 2, 1, "one path a session"),
        ("dual-coordinate", 1, np.resize([0, 1], 8), "alpha > 0"),
        ("primal-coordinate", 2, np.resize([0, 1], 8), "alpha = 0"),
    ],
)
def test_other_problems_are_refused_by_name(method, paths, alpha, cause):
    with pytest.raises(InputError, match=f'"{method}" needs .*{cause}'):
        solve(random_problem(0, paths=paths, alpha=alpha), method=method)
