"""The default method against closed forms, CVXPY and its own symmetries."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import (
    assert_feasible,
    cvxpy_optimum,
    dense,
    line_network,
    random_problem,
    reference_gap,
    vectors,
)
from torchnum import Problem, certify, generators, read_network, route, solve

BACKENDS = ["torch", "numba"]
seeds = st.integers(0, 10**6)


def problems(alphas, decades):
    return st.builds(
        random_problem,
        seeds,
        links=st.integers(1, 10),
        paths=st.integers(1, 4),
        alpha=st.sampled_from(alphas),
        demands=st.booleans(),
        decades=st.just(decades),
        fractional=st.booleans(),
    )


MIXED = np.resize([0, 1, 2, 0.5], 8)
wide = problems([0, 0.1, 0.5, 1, 2, 4, MIXED], decades=6)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("alpha", [0, 0.25, 0.5, 1, 1.001, 2, 3, 8, 30])
def test_line_network(alpha, backend):
    links = 5
    long = 1 / (1 + links ** (1 / alpha)) if alpha else 0
    solution = solve(line_network(links, alpha), tol=1e-9, backend=backend)
    assert solution.status == "optimal"
    np.testing.assert_allclose(solution.rates, [1 - long] * links + [long], rtol=1e-7, atol=1e-9)
    if alpha:
        np.testing.assert_allclose(solution.prices, (1 - long) ** -alpha, rtol=1e-6)


def test_example_1_of_the_paper():
    solution = solve(Problem([[1, 1, 0], [1, 0, 1]], 1, alpha=0), tol=1e-9)
    np.testing.assert_allclose(solution.rates, [0, 1, 1], atol=1e-8)


@given(problems([0, 0.5, 1, 2, MIXED], decades=1))
def test_agrees_with_cvxpy(problem):
    utility, rates, _ = cvxpy_optimum(problem)
    solution, concave = solve(problem), problem.alpha.numpy() > 0
    slack = 1e-6 * (1 + abs(utility))  # Clarabel's own accuracy
    assert solution.utility - slack <= utility <= solution.dual_bound + slack
    np.testing.assert_allclose(solution.rates[concave], rates[concave], rtol=0.01, atol=1e-5)


@given(wide, st.sampled_from(BACKENDS), st.sampled_from([1e-4, 1e-9]))
def test_over_six_decades_it_is_feasible_with_a_true_gap(problem, backend, tol):
    solution = solve(problem, tol=tol, backend=backend)
    assert solution.status == "optimal"
    assert solution.gap <= tol
    assert_feasible(problem, solution)
    answer = solution.path_rates, solution.prices
    assert reference_gap(problem, *answer) == pytest.approx(solution.gap, abs=1e-11)
    assert certify(problem, *answer) == pytest.approx(solution.gap, abs=1e-11)


def by_bisection(problem):
    """Optimal single-path rates: each link in turn finds the price that fills it."""
    incidence, _ = dense(problem)
    capacity, weight, demand, alpha = vectors(problem)
    prices = np.ones(problem.num_links)

    def rates():
        with np.errstate(divide="ignore", over="ignore"):
            return np.minimum(demand, (weight / (prices @ incidence)) ** (1 / alpha)).clip(max=1e9)

    def excess(log_price, link):
        prices[link] = np.exp(log_price)
        return incidence[link] @ rates() - capacity[link]

    for _ in range(2000):
        before = rates()
        for link in range(problem.num_links):
            if excess(-np.inf, link) > 0:
                excess(scipy.optimize.brentq(excess, -700, 700, (link,), xtol=1e-13), link)
        full = incidence @ rates() / capacity
        if np.allclose(before, rates(), 1e-9, 0) and np.allclose(full[prices > 0], 1, 1e-9, 0):
            return rates()
    return None


@pytest.mark.parametrize("alpha", [0.5, 1, 4, 8])
def test_every_session_is_within_one_percent_however_small_its_weight(alpha):
    compared = 0
    for seed in range(8):
        problem = random_problem(seed, links=4, alpha=alpha, demands=seed % 2, decades=6)
        if (expected := by_bisection(problem)) is not None:
            np.testing.assert_allclose(solve(problem).rates, expected, rtol=0.01)
            compared += 1
    assert compared >= 6


@pytest.mark.parametrize("alpha", [0.5, 1, 2, 8])
def test_one_link_is_split_by_the_weights(alpha):
    weight = np.logspace(-9, 3, 13)
    shares = weight ** (1 / alpha)
    solution = solve(Problem(np.ones((1, 13)), 40, weight=weight, alpha=alpha))
    np.testing.assert_allclose(solution.rates, 40 * shares / shares.sum(), rtol=0.01)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_demand_is_met_when_one_path_is_far_cheaper_than_the_sessions_worth(backend):
    problem = Problem.from_paths(
        [[0], [1], [2], [1, 2]],
        [1e3, 200, 1e3],
        weight=[0.01, 100, 0.1],
        demand=[0.01, np.inf, 0.13],
        alpha=8,
        session=[0, 1, 2, 2],
    )
    solution = solve(problem, backend=backend)
    assert solution.status == "optimal"
    np.testing.assert_allclose(solution.rates, [0.01, 200, 0.13], rtol=0.01)


@given(problems([0, 0.5, 1, 2, 4], decades=6), st.integers(-12, 12), st.integers(-9, 9))
def test_units_do_not_matter(problem, rate_decade, weight_decade):
    unit = 10.0**rate_decade
    rescaled = problem.replace(
        capacity=unit * problem.capacity,
        demand=unit * problem.demand,
        weight=10.0**weight_decade * problem.weight,
    )
    one, other = solve(problem), solve(rescaled)
    assert one.iterations == other.iterations
    torch.testing.assert_close(other.rates / unit, one.rates, rtol=1e-5, atol=1e-9)


@given(problems([0.5, 1, 2, 4], decades=6), seeds)
def test_the_order_of_paths_and_links_does_not_matter(problem, seed):
    rng = np.random.default_rng(seed)
    links, paths = rng.permutation(problem.num_links), rng.permutation(problem.num_paths)
    capacity, weight, demand, alpha = vectors(problem)
    shuffled = Problem(
        dense(problem)[0][links][:, paths],
        capacity[links],
        weight=weight,
        demand=demand,
        alpha=alpha,
        session=problem.session[paths],
    )
    solution = solve(shuffled)
    assert_feasible(shuffled, solution)
    assert solution.status == "optimal"
    torch.testing.assert_close(solution.rates, solve(problem).rates, rtol=1e-3, atol=0)


def test_a_price_is_the_utility_of_one_more_unit():
    problem = random_problem(4, paths=2, demands=True)
    solution, nudge = solve(problem, tol=1e-11), 1e-5
    for link, step in enumerate(nudge * torch.eye(problem.num_links, dtype=torch.float64)):
        wider = solve(problem.replace(capacity=problem.capacity + step), tol=1e-11)
        slope = (wider.utility - solution.utility) / nudge
        assert slope == pytest.approx(float(solution.prices[link]), rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("alpha", [4, 8])
def test_dear_sessions_make_way_for_cheap_ones_on_a_real_network(alpha):
    problem = route(read_network("topohub:sndlib/germany50", capacity=40), 4, alpha=alpha)
    solution = solve(problem, backend="numba", max_iter=4000)
    assert solution.status == "optimal"
    reference = solve(problem, method="newton", tol=1e-7)
    torch.testing.assert_close(solution.rates, reference.rates, rtol=0.01, atol=0)


def test_random_routes_take_few_iterations():
    solution = solve(generators.random_routes(10**4, seed=7))
    assert solution.status == "optimal"
    assert solution.iterations <= 150
