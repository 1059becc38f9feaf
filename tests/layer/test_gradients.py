"""The gradients against closed forms, finite differences and cvxpylayers."""

from math import inf

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from experiments.benchmarks.layer import peer_layer
from tests.support import cvxpy_optimum, line_network, random_problem
from torchnum import NUMLayer, NUMWarning, Problem, solve

NAMES = ("capacity", "weight", "demand")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def inputs(problem):
    return tuple(getattr(problem, name).clone().requires_grad_() for name in NAMES)


def positional(function):
    return lambda *values: function(**dict(zip(NAMES, values, strict=True)))


def jacobians(problem, **options):
    return jacobian(positional(NUMLayer(problem, **options)), inputs(problem))


def assert_near(actual, expected):
    assert_close(actual, torch.as_tensor(expected, dtype=actual.dtype), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("alpha", [0.25, 1, 3])
def test_one_link_matches_its_closed_form(alpha):
    problem = Problem(np.ones((1, 3)), 2, weight=[1, 2, 3], demand=[0.01, 5, inf], alpha=alpha)

    def exact(capacity, weight, demand):
        claims = weight[1:] ** (1 / alpha)
        return torch.cat([demand[:1], (capacity - demand[0]) * claims / claims.sum()])

    assert_close(jacobians(problem), jacobian(exact, inputs(problem)), rtol=1e-5, atol=1e-6)


def test_the_line_network_matches_its_closed_form():
    # Differentiating 1/y = Σ 1/(cₗ − y) at y = 1/4 gives 1/12 for each link.
    by_capacity, _, _ = jacobians(line_network(3, alpha=1))
    assert_near(
        by_capacity,
        torch.cat([torch.eye(3), torch.zeros(1, 3)]) - tensor([1, 1, 1, -1])[:, None] / 12,
    )


def test_a_split_session_pools_its_links():
    # Session 0 uses both links, so all three sessions share c₀ + c₁ by weight.
    problem = Problem.from_paths(
        [[0], [1], [0], [1]], [3, 4], session=[0, 0, 1, 2], weight=[2, 1, 1]
    )
    assert_near(jacobians(problem)[0], [[0.5, 0.5], [0.25, 0.25], [0.25, 0.25]])
    by_capacity, _, by_demand = jacobians(problem.replace(demand=[2, inf, inf]))
    assert_near(by_capacity, [[0, 0], [0.5, 0.5], [0.5, 0.5]])
    assert_near(by_demand[:, 0], [1, -0.5, -0.5])


def test_a_capped_session_passes_capacity_on_to_another_link():
    # Nobody else is on link 0: more of it moves session 0 off link 1.
    problem = Problem.from_paths([[0], [1], [1]], [1, 9], session=[0, 0, 1], demand=[2, inf])
    assert_near(jacobians(problem)[0], [[0, 0], [1, 1]])


@pytest.mark.parametrize(
    ("paths", "alpha", "tol"), [(1, 2.0, 1e-8), (3, 1.0, 1e-11), (2, [0.5, 1, 2, 1], 1e-8)]
)
def test_gradcheck_passes_at_its_defaults_with_warm_starts(paths, alpha, tol):
    problem = random_problem(3, links=4, sessions=4, paths=paths, alpha=alpha, demands=True)
    problem = problem.replace(demand=problem.demand.clamp(max=5))
    assert gradcheck(positional(NUMLayer(problem, tol=tol)), inputs(problem))


@pytest.mark.parametrize("alpha", [0.0, 1.0, [0, 0.5, 2, 0]])
def test_gradcheck_passes_for_the_utility(alpha):
    problem = random_problem(4, links=4, sessions=4, paths=2, alpha=alpha, demands=True)
    problem = problem.replace(demand=problem.demand.clamp(max=5))
    assert gradcheck(positional(NUMLayer(problem).utility), inputs(problem), fast_mode=True)


@pytest.mark.parametrize("alpha", [0, 2])
def test_the_utility_and_its_gradient_are_cvxpys_optimum_and_prices(alpha):
    problem = random_problem(5, paths=2, alpha=alpha, demands=True)
    value, _, prices = cvxpy_optimum(problem)
    capacity = problem.capacity.clone().requires_grad_()
    utility = NUMLayer(problem).utility(capacity=capacity)
    utility.backward()
    assert utility.item() == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(capacity.grad, prices, rtol=1e-3, atol=1e-4)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    paths=st.sampled_from([1, 3]),
    alpha=st.sampled_from([0.5, 1.0, 2.0]),
    fractional=st.booleans(),
)
def test_every_session_is_right_on_its_own_scale_over_six_decades(seed, paths, alpha, fractional):
    problem = random_problem(
        seed, paths=paths, alpha=alpha, demands=True, decades=6, fractional=fractional
    )
    problem = problem.replace(demand=problem.demand.clamp(max=1e9))
    rng = np.random.default_rng(seed)
    values = [getattr(problem, name) for name in NAMES]
    directions = [tensor(rng.normal(size=len(value))) for value in values]
    layer = NUMLayer(problem)

    def moved(step):
        return {
            name: value * (step * direction).exp()
            for name, value, direction in zip(NAMES, values, directions, strict=True)
        }

    slopes = jacobian(lambda step: layer(**moved(step)).log(), tensor(0.0))
    up, down = (
        solve(problem.replace(**moved(step)), tol=1e-9, warm_start=layer.solutions[0]).rates.log()
        for step in (1e-4, -1e-4)
    )
    assert_close(slopes, (up - down) / 2e-4, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("rate", "worth"), [(1e9, 1.0), (1e-6, 1e6)])
def test_units_do_not_matter(rate, worth):
    problem = random_problem(7, paths=3, alpha=2, demands=True)
    scaled = problem.replace(
        capacity=rate * problem.capacity,
        weight=worth * problem.weight,
        demand=rate * problem.demand,
    )
    by_capacity, by_weight, by_demand = jacobians(scaled)
    found = by_capacity, by_weight * worth / rate, by_demand
    assert_close(found, jacobians(problem), rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("paths", [1, 3])
def test_cvxpylayers_agrees(paths):
    pytest.importorskip("cvxpylayers")
    problem = random_problem(11, paths=paths, demands=True)
    problem = problem.replace(demand=problem.demand.clamp(max=5))
    peer = peer_layer(problem, eps=1e-10, mode="dense")
    values, pull = inputs(problem), torch.linspace(-1, 2, problem.num_sessions).double()
    ours, theirs = (positional(layer)(*values) for layer in (NUMLayer(problem), peer))
    assert_near(ours, theirs)
    assert (ours > 0.999 * problem.demand).any()
    gradients = (torch.autograd.grad(rates @ pull, values) for rates in (ours, theirs))
    assert_close(*gradients, rtol=1e-3, atol=1e-4)


class TestDegenerate:
    def test_links_in_series_share_evenly_whatever_came_before(self):
        layer = NUMLayer(Problem(np.ones((2, 2)), 1))
        layer(capacity=[1, 1.5])  # leaves the whole price on the first link
        by_capacity = jacobian(lambda capacity: layer(capacity=capacity), tensor([1, 1]))
        assert_near(by_capacity, [[0.25, 0.25], [0.25, 0.25]])

    def test_a_link_that_is_nearly_full_does_not_bind(self):
        problem = Problem.from_paths([[0, 1], [0]], [1, 1], weight=[1, 1e-5])
        assert_near(jacobians(problem)[0], [[1 / (1 + 1e-5), 0], [1e-5, 0]])

    def test_duplicate_paths_change_nothing(self):
        paths, capacity = [[0], [0, 1], [1]], [1, 2]
        doubled = Problem.from_paths(paths * 2, capacity, session=[0, 1, 2] * 2)
        plain = jacobians(Problem.from_paths(paths, capacity))
        assert_close(jacobians(doubled), plain, rtol=1e-5, atol=1e-6)

    def test_a_session_exactly_at_its_demand_is_capped(self):
        by_capacity, by_weight, by_demand = jacobians(Problem(np.ones((1, 2)), 2, demand=[1, inf]))
        assert_near(by_capacity, [[0], [1]])
        assert_near(by_weight, [[0, 0], [0, 0]])
        assert_near(by_demand, [[1, 0], [-1, 0]])

    def test_demands_that_exactly_fill_a_link_take_the_gradient(self):
        by_capacity, _, by_demand = jacobians(Problem(np.ones((1, 2)), 2, demand=1))
        assert_near(by_capacity, [[0], [0]])
        assert_near(by_demand, torch.eye(2))

    def test_nothing_congested(self):
        problem = Problem.from_paths([[0], [1], []], [9, inf], session=[0, 0, 1], demand=1)
        by_capacity, by_weight, by_demand = jacobians(problem)
        assert not by_capacity.any()
        assert not by_weight.any()
        assert_near(by_demand, torch.eye(2))

    def test_infinite_failed_and_starved(self):
        # Session 0 has a failed path and a live one; 1 is cut off; 2 wants nothing; 3 weighs
        # nothing; 4 has no path.
        problem = Problem.from_paths(
            [[0], [1, 2], [0], [1], [1]],
            [0, 2, inf],
            session=[0, 0, 1, 2, 3],
            weight=[1, 1, 1, 0, 1],
            demand=[inf, inf, 0, inf, 1],
        )
        with pytest.warns(NUMWarning, match="4 sessions can get nothing"):
            by_capacity, by_weight, by_demand = jacobians(problem)
        expected = torch.zeros(5, 5)
        assert_near(by_weight, expected)
        expected[[0, 2], 2] = torch.tensor([-1.0, 1.0])  # a first unit of demand would be met
        assert_near(by_demand, expected)
        assert_near(by_capacity, [[0, 1, 0]] + [[0, 0, 0]] * 4)

        with pytest.warns(NUMWarning, match="4 sessions can get nothing"):
            slopes = jacobian(positional(NUMLayer(problem).utility), inputs(problem))
        assert_near(torch.cat(slopes), [0.5, 0.5, 0, np.log(2)] + [0] * 9)

    @pytest.mark.filterwarnings("ignore:.*can get nothing")
    @pytest.mark.parametrize(("demand", "worth"), [(inf, 4), (0, 1)])
    def test_a_failed_link_is_worth_what_linear_sessions_would_pay(self, demand, worth):
        # Session 2 needs half a unit of link 0 for each unit that it takes from session 1.
        incidence = np.array([[1, 0, 0.5], [0, 1, 1]])
        problem = Problem(incidence, [0, 2], weight=[1, 1, 3], demand=[9, 9, demand], alpha=0)
        layer = NUMLayer(problem)
        slopes = jacobian(lambda capacity: layer.utility(capacity=capacity), problem.capacity)
        assert_near(slopes, [worth, 1])
        assert_near((layer.utility(capacity=[0.1, 2]) - layer.utility()) / 0.1, worth)

    def test_no_sessions(self):
        capacity = torch.ones(2, requires_grad=True)
        NUMLayer(Problem(np.zeros((2, 0)), 1))(capacity=capacity).sum().backward()
        assert capacity.grad.tolist() == [0, 0]
