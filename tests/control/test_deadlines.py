"""A warm start that is stopped at once, from `solve` and from an allocator."""

import signal
import warnings
from math import inf

import numpy as np
import pytest
import torch

from experiments.control.traffic import Backbone
from tests.support import alpha_fair, assert_feasible, crowded, dense, random_problem, vectors
from torchnum import Allocator, NUMWarning, Problem, certify, solve
from torchnum.solvers.drivers import pace
from torchnum.solvers.methods.primal_dual.method import PrimalDual

pytestmark = pytest.mark.filterwarnings("ignore:.* can get nothing", "ignore:stopped at")


def before_and_after(paths, alpha, **options):
    """5 of 200 sessions leave, and 5 arrive."""
    full = random_problem(0, links=12, sessions=200, paths=paths, alpha=alpha).replace(**options)
    return [
        full.replace(demand=full.demand.index_fill(0, absent, 0))
        for absent in (torch.arange(5), torch.arange(5, 10))
    ]


def utility_made_to_fit(problem, old):
    (incidence, membership), (capacity, weight, demand, alpha) = dense(problem), vectors(problem)
    rates = old.path_rates.numpy() * (demand > 0)[problem.session]
    fits = capacity / np.maximum(incidence @ rates, capacity)
    room = np.where(incidence > 0, fits[:, None], 1).min(0)
    return weight[demand > 0] @ alpha_fair(membership @ (rates * room), alpha)[demand > 0]


@pytest.mark.parametrize("paths", [1, 3])
@pytest.mark.parametrize("alpha", [0, 0.5, 1, 2, inf])
def test_it_is_no_worse_than_the_old_answer_made_to_fit(paths, alpha):
    before, after = before_and_after(paths, alpha)
    after = after.replace(capacity=after.capacity * torch.linspace(0.97, 1.03, 12))
    old, best = solve(before, tol=1e-3), solve(after, tol=1e-3)
    found = solve(after, warm_start=old, time_limit=0)
    assert_feasible(after, found)
    assert found.dual_bound >= best.utility - 1e-9
    assert alpha >= 1 or found.utility >= utility_made_to_fit(after, old) - 1e-9
    assert found.rates.sum() > 0.85 * best.rates.sum()
    if alpha >= 1:
        assert ((found.rates / best.rates)[:5] > (0.1 if alpha == inf else 0.4)).all()


def test_a_newcomer_on_links_without_a_price_does_not_push_the_others_out():
    allocator = Allocator(Problem.from_paths([[0]] * 9, [10.0], demand=1))
    allocator.solve()
    allocator.add([[0]] * 3)
    rates = allocator.solve(max_iter=0).rates
    assert ((rates > 0.7) & (rates < 1.2)).all()  # the optimum is 10 / 12


def test_a_session_whose_link_fails_moves_to_its_other_path_at_once():
    problem = Problem.from_paths([[0], [1], *[[1]] * 9], [5.0, 1.0], session=[0, *range(10)])
    allocator = Allocator(problem)
    assert allocator.solve().path_rates[1] < 1e-3
    allocator.set(links=0, capacity=0)
    assert allocator.solve(max_iter=0).rates.tolist() == pytest.approx([0.1] * 10, rel=0.15)


def test_tiers_that_a_stop_leaves_waiting_keep_their_old_rates():
    first = torch.arange(200) % 2 == 0
    before, after = before_and_after(2, 1.0, tier=~first, demand=np.where(first, 0.01, inf))
    old = solve(before, tol=1e-3)
    for _ in range(2):
        found = solve(after, warm_start=old, time_limit=0)
        assert_feasible(after, found)
        assert (found.rates[~first][5:] > 0.7 * old.rates[~first][5:]).all()
        old = found


@pytest.mark.parametrize("paths", [1, 3])
def test_a_few_iterations_a_tick_add_up(paths):
    allocator = Allocator(random_problem(1, links=12, sessions=200, paths=paths))
    gaps = [allocator.solve(max_iter=2, backend="numba").gap for _ in range(60)]
    assert gaps[-1] < 1e-3 < gaps[0]


def test_ticks_without_an_iteration_do_not_wear_the_rates_down():
    rng = np.random.default_rng(0)

    def draw(count):
        return rng.integers(0, 4, (count, 3)) + 4 * np.arange(3)

    allocator = Allocator(Problem.from_paths(draw(400), np.ones(12)))
    allocator.solve()
    for _ in range(40):
        allocator.remove(rng.choice(allocator.ids, 8, replace=False))
        allocator.add(draw(8))
        throughput = allocator.solve(max_iter=0).rates.sum()
    assert throughput > 0.8 * solve(allocator.problem).rates.sum()


@pytest.mark.filterwarnings("error")
def test_it_takes_no_iteration_that_would_end_after_the_limit(monkeypatch):
    """On a clock that only the iterations move, each by 1 ms."""
    now, advance = [0.0], PrimalDual.advance

    def slowly(method, iterations):
        now[0] += 1e-3 * iterations
        advance(method, iterations)

    allocator = Allocator(random_problem(1, links=12, sessions=200, paths=3))
    monkeypatch.setattr(pace.time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(PrimalDual, "advance", slowly)
    found = allocator.solve(time_limit=0.0255, tol=1e-9)
    assert found.status == "time_limit"
    assert 23 <= found.iterations <= 25


@pytest.mark.parametrize("alpha", [1, 2, inf])
def test_with_no_newcomer_it_is_no_worse_either(alpha):
    allocator = Allocator(random_problem(0, links=12, sessions=200, paths=3, alpha=alpha))
    old = allocator.solve(max_iter=15)
    assert allocator.solve(max_iter=0).utility >= old.utility - 1e-9


@pytest.mark.parametrize(
    ("method", "paths", "alpha"),
    [("dual-coordinate", 1, 1), ("dual-newton", 3, 1), ("primal-coordinate", 3, 0), ("auto", 3, 2)],
)
def test_each_method_goes_on_from_its_memory_through_small_and_large_changes(method, paths, alpha):
    problem = crowded(paths, alpha)
    allocator, rng = Allocator(problem), np.random.default_rng(0)
    cold = allocator.solve(method=method, tol=1e-3)
    for capacity in (1, 1, torch.arange(30) > 0, 0.1):
        allocator.remove(rng.choice(allocator.ids, 40, replace=False))
        allocator.add(rng.integers(0, 30, (40, 2)), demand=1e-3)
        allocator.set(capacity=problem.capacity * capacity)
        found = allocator.solve(method=method, tol=1e-3)
        assert found.status == "optimal"
        assert certify(allocator.problem, found.path_rates, found.prices) <= 1e-3
        if isinstance(capacity, int):
            assert found.iterations <= cold.iterations


def test_only_ctrl_c_gives_a_warning_and_the_next_solve_goes_on():
    allocator = Allocator(random_problem(1, links=12, sessions=200, paths=3))
    with warnings.catch_warnings(action="error"):
        assert allocator.solve(callback=lambda check: True).status == "interrupted"
        assert allocator.solve(max_iter=1).status == "max_iter"
    with pytest.warns(NUMWarning, match="on an interrupt"):
        stopped = allocator.solve(callback=lambda check: signal.raise_signal(signal.SIGINT))
    assert stopped.status == "interrupted"
    assert allocator.solve().status == "optimal"


def test_a_warm_start_at_alpha_0_takes_fewer_iterations_than_a_cold_one():
    traffic, rng = Backbone(40, 4, seed=5), np.random.default_rng(5)
    problem = Problem(capacity=traffic.capacity, alpha=0, **traffic.draw(1000))
    old, warm, cold = solve(problem, tol=1e-3), 0, 0
    for _ in range(4):
        changed = problem.replace(weight=problem.weight.numpy() * rng.uniform(0.95, 1.05, 1000))
        warm += solve(changed, tol=1e-3, warm_start=old).iterations
        cold += solve(changed, tol=1e-3).iterations
    assert warm < cold
