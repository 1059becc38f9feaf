"""The least change that fits, against the whole LP."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.deploy.linear_programs import instance, least_moved, lexicographic, worst
from torchnum import InfeasibleError, InputError, NUMWarning, Problem, deploy

THREE_WAYS = Problem.from_paths([[0], [1, 2, 3], [4, 5]], 10, session=[0, 0, 0], demand=12)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0, 1), st.sampled_from([1, 4]))
def test_it_moves_the_least(seed, slack, count):
    problem, demand = instance(seed, count)
    split = problem.softmax(
        torch.tensor(np.random.default_rng(seed).normal(0, 3, problem.num_paths))
    )
    least, now = lexicographic(problem, demand, "worst")[0], worst(problem, demand, split).max()
    limit = least + slack * (now - least)
    found = deploy.reroute(problem, split, limit=limit, demand=demand)
    moved = demand.mean(0)[problem.session] @ (split - found.split).clamp(min=0).numpy()
    best = least_moved(problem, demand, split, limit)
    assert found.status == "optimal"
    assert worst(problem, demand, found.split).max() <= limit * (1 + 1e-9)
    assert np.allclose(problem.rates(found.split), 1)
    assert found.value == pytest.approx(moved) == pytest.approx(best, rel=1e-4, abs=1e-7)
    assert found.lower_bound <= best * (1 + 1e-6) + 1e-7


def test_traffic_moves_to_the_shorter_of_two_paths():
    found = deploy.reroute(THREE_WAYS, [1, 0, 0], limit=0.9)
    assert found.split.tolist() == pytest.approx([0.75, 0, 0.25])
    assert found.value == pytest.approx(3)
    assert found.utilisation <= 0.9


def test_a_split_that_fits_stays():
    found = deploy.reroute(THREE_WAYS, [0.25, 0.5, 0.25], limit=0.6)
    assert (found.split.tolist(), found.value, found.gap) == ([0.25, 0.5, 0.25], 0, 0)


@pytest.mark.parametrize(("limit", "split"), [(2, [0, 0.25, 0.75]), (0.6, [0, 0.5, 0.5])])
def test_traffic_must_leave_a_failed_link(limit, split):
    problem = THREE_WAYS.replace(capacity=[0, 10, 10, 10, 10, 10])
    found = deploy.reroute(problem, [0.5, 0.25, 0.25], limit=limit)
    assert found.split.tolist() == pytest.approx(split)
    assert found.value == pytest.approx(6)
    assert found.status == "optimal"


def test_the_least_limit_is_given_and_can_be_met():
    with pytest.raises(InfeasibleError, match=r"least limit that can be met is 0\.4\b"):
        deploy.reroute(THREE_WAYS, [1, 0, 0], limit=0.3)
    problem, demand = instance(3)
    split = problem.softmax(torch.zeros(problem.num_paths).double())
    with pytest.raises(InfeasibleError) as caught:
        deploy.reroute(problem, split, limit=1e-3, demand=demand)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.least_limit == pytest.approx(lexicographic(problem, demand, "worst")[0])
    assert error.links
    assert str(error) == str(caught.value)
    assert deploy.reroute(problem, split, limit=error.least_limit, demand=demand).gap <= 1e-3


def test_a_stop_keeps_the_best_split():
    with pytest.warns(NUMWarning, match="time_limit"):
        found = deploy.reroute(THREE_WAYS, [1, 0, 0], limit=0.9, time_limit=0)
    assert found.status == "time_limit"
    assert found.split.sum() == pytest.approx(1)
    assert found.utilisation <= 0.9 or found.gap == np.inf


@pytest.mark.parametrize(
    ("split", "limit", "message"),
    [
        ([1.5, -0.5, 0], 1, r"split\[1\] is -0.5"),
        ([0.5, 0.4, 0], 1, "session 0 in split add up to 0.9"),
        ([0, 0, 0], 1, "add up to 0"),
        ([0.5, 0.5], 1, "has 3 paths"),
        ([1, 0, 0], 0, "limit is 0"),
    ],
)
def test_bad_input_is_named(split, limit, message):
    with pytest.raises(InputError, match=message):
        deploy.reroute(THREE_WAYS, split, limit=limit)


def test_capacities_may_differ_by_many_orders():
    problem = Problem.from_paths([[0], [1]], [1, 1e-12], session=[0, 0], demand=1)
    found = deploy.reroute(problem, [0, 1], limit=1.5)
    assert found.utilisation <= 1.5 * (1 + 1e-9)
    assert found.value == pytest.approx(1)


def test_a_split_that_fits_keeps_every_digit():
    assert deploy.reroute(THREE_WAYS, [0.1, 0.7, 0.2], limit=2).split.tolist() == [0.1, 0.7, 0.2]


@pytest.mark.parametrize("limit", np.linspace(0.45, 1.1, 8))
def test_rounding_to_float32_does_not_break_the_limit(limit):
    problem = THREE_WAYS.to(torch.float32)
    found = deploy.reroute(problem, [1, 0, 0], limit=limit)
    assert found.status == "optimal"
    assert 1.2 * found.split.double().max() <= limit
    assert deploy.reroute(problem, found.split, limit=limit).value == 0


@pytest.mark.parametrize("thin", [1e-7, 1e-9, 1e-11])
def test_the_limit_holds_on_a_link_that_was_far_above_it(thin):
    problem = Problem.from_paths([[0], [1]] * 2, [1, thin], session=[0, 0, 1, 1], demand=[0.3, 0.7])
    found = deploy.reroute(problem, [0.1, 0.9, 0.3, 0.7], limit=1.5)
    each = worst(problem, problem.demand.numpy(), found.split)
    assert each <= 1.5
    assert found.utilisation.numpy() == pytest.approx(each, rel=1e-12)
    assert (found.value, found.status) == (pytest.approx(0.76), "optimal")


def test_a_stop_gives_a_range_for_the_least_limit():
    with pytest.raises(deploy.LimitError, match="is between") as caught:
        deploy.reroute(THREE_WAYS, [1, 0, 0], limit=1e-3, time_limit=0)
    assert caught.value.lower_bound < 0.4 <= caught.value.least_limit * (1 + 1e-12)


def test_a_stop_above_the_limit_says_so():
    problem = THREE_WAYS.replace(capacity=[10, 20, 20, 20, 40, 40])
    with pytest.warns(NUMWarning, match="still above the limit"):
        found = deploy.reroute(problem, [1, 0, 0], limit=12 / 70, time_limit=0)
    assert found.gap == np.inf
