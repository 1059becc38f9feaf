"""The same small problem goes in by every way, and the answers agree.

The problems have ties, fractional incidence, and weights and capacities over six decades.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.accuracy import ways
from experiments.accuracy.problems import PROMISED, leaves_wanting, worst_error
from tests.support import assert_feasible, random_problem
from torchnum import solve

pytestmark = pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")
seeds = st.integers(0, 10**6 - 1)

LISTED = ways.alone, ways.in_a_batch, ways.in_the_layer


def assert_agree(case, solutions):
    """Each bound is above every utility, and each "optimal" answer has the reference's rates."""
    best = max(each.utility for each in solutions)
    for solution in solutions:
        assert solution.dual_bound >= best - 1e-9 * abs(best)
        if solution.status == "optimal":
            assert solution.gap <= 1e-4
            assert worst_error(case.problem, solution, case.optimal) <= PROMISED
            assert not leaves_wanting(case.problem, solution)


def assert_solved_alike(case, solutions):
    assert [each.status for each in solutions] == ["optimal"] * len(solutions)
    assert_agree(case, solutions)


@settings(max_examples=8)
@given(seeds)
def test_listed_paths_with_and_without_policies_that_change_nothing(seed):
    case = ways.on_paths(seed)
    solutions = [way(each) for way in LISTED for each in (case, case.with_idle_policies())]
    solutions.append(ways.alone(case, "torch"))
    assert_solved_alike(case, solutions)
    for solution in solutions:
        assert_feasible(case.problem, solution)


@settings(max_examples=8)
@given(seeds)
def test_every_path_and_a_list_of_all_paths(seed):
    case = ways.on_a_graph(seed)
    every = [ways.over_every_path(each) for each in (case, case.with_idle_policies())]
    assert_solved_alike(case, [*every, *(way(case) for way in LISTED)])


@settings(max_examples=6)
@given(seeds)
def test_policies_that_bind(seed):
    case = ways.on_a_graph_under_policies(seed)
    solutions = [way(case) for way in (ways.over_every_path, *LISTED)]
    assert_solved_alike(case, solutions)
    for solution in solutions:
        assert (solution.rates >= case.problem.minimum).all()


@pytest.mark.parametrize(("seed", "method"), list(enumerate(ways.OTHER_METHODS)))
def test_each_method_is_right_or_says_that_it_has_not_finished(seed, method):
    case = ways.on_paths(seed)
    assert_agree(case, [ways.alone(case), solve(case.problem, method=method, max_iter=200)])


def test_the_methods_that_reach_the_default_tol_agree():
    alpha = np.resize([0.5, 1, 2], 8)
    case = ways.Case(0, random_problem(0, paths=2, alpha=alpha, demands=True, fractional=True))
    methods = set(ways.OTHER_METHODS) - {"dual-subgradient", "backpressure"}
    solutions = [solve(case.problem, method=each, backend="numba") for each in sorted(methods)]
    assert_solved_alike(case, [ways.alone(case), *solutions])
