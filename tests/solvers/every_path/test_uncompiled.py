"""A time limit that ends while another process still compiles the kernels."""

from contextlib import contextmanager
from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.solvers.every_path.arcs import (
    check_paths,
    greatest_utility,
    is_between,
    least_utilisation,
    random_network,
    with_capacity,
)
from torchnum import NUMWarning, balance, route, solve
from torchnum.kernels import cache
from torchnum.solvers.backends import flows

pytestmark = pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")


@contextmanager
def compiling():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "wait_for", lambda part: False)
        patch.delattr(flows, "on_lanes")  # through which every kernel is called
        with pytest.warns(NUMWarning) as caught:
            yield
    assert any("torchnum compile" in str(each.message) for each in caught)


@given(st.integers(0, 10**6), st.sampled_from(["none", "some", "all"]), st.sampled_from([0, 1]))
def test_the_answer_is_feasible_and_its_bound_is_true(seed, demands, alpha):
    network = random_network(seed, demands=demands)
    problem = route(network, "all", alpha=alpha)
    with compiling():
        solution = solve(problem, time_limit=0)
    assert (solution.status, solution.iterations) == ("time_limit", 0)
    assert (solution.loads <= problem.capacity).all()
    assert ((solution.rates > 0) & (solution.rates <= problem.demand)).all()
    check_paths(network, problem, solution)
    assert is_between(solution.utility, greatest_utility(network, alpha)[0], solution.dual_bound)


@given(st.integers(0, 10**6))
def test_balance_carries_every_demand(seed):
    network = random_network(seed, demands="all")
    problem = route(network, "all")
    with compiling():
        result = balance(problem, time_limit=0)
    assert result.rates.equal(problem.demand)
    check_paths(network, problem, result)
    assert is_between(result.lower_bound, least_utilisation(network), result.utilisation)


@given(st.integers(0, 10**6))
def test_failed_and_infinite_links_starve_the_same_sessions(seed):
    network = random_network(seed, demands="all")
    capacity = np.random.default_rng(seed).choice([0, 0, 1, 2, inf], network.num_links)
    problem = route(network, "all").replace(capacity=capacity)
    with compiling():
        solution = solve(problem, time_limit=0)
    later = solve(problem)
    assert (solution.rates > 0).equal(later.rates > 0)
    assert (solution.loads <= problem.capacity).all()
    assert is_between(solution.utility, later.utility, solution.dual_bound)
    check_paths(with_capacity(network, capacity), problem, solution)


def test_a_checkpoint_is_left_as_it_is(tmp_path):
    problem, path = route(random_network(0), "all"), tmp_path / "run.ckpt"
    solve(problem, checkpoint=path, max_iter=20)
    saved = path.read_bytes()
    with compiling():
        solve(problem, checkpoint=path, time_limit=0)
    assert path.read_bytes() == saved


def test_with_time_left_and_no_other_process_it_compiles_for_itself(monkeypatch):
    monkeypatch.setattr(cache, "wait_for", lambda part: False)
    assert solve(route(random_network(0), "all"), time_limit=200).status == "optimal"
