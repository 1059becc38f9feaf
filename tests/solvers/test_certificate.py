from math import inf, log, nan

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import cvxpy_optimum, line_network, random_problem, reference_gap
from torchnum import InputError, Problem, certify

ALPHAS = [0, 0.5, 0.999, 1, 2, 4, np.resize([0, 1, 2, 0.5], 8)]


@given(seed=st.integers(0, 10**6), alpha=st.sampled_from(ALPHAS), paths=st.integers(1, 3))
def test_the_gap_of_any_answer_is_as_defined(seed, alpha, paths):
    problem = random_problem(seed, paths=paths, alpha=alpha, demands=True, fractional=True)
    rng = np.random.default_rng(seed)
    answer = rng.exponential(size=problem.num_paths), rng.exponential(size=problem.num_links)
    assert certify(problem, *answer) == pytest.approx(reference_gap(problem, *answer), rel=1e-9)


def test_by_hand():
    # (2, 6) is scaled to (1/2, 3/2). At price 1 each would take 1, so the dual is 2 − 2.
    assert certify(Problem([[1, 1]], 2), [2, 6], [1]) == pytest.approx(-log(3 / 4) / 2)


def test_the_optimum_has_no_gap_and_a_starved_session_an_infinite_one():
    problem = line_network(3, 1)
    assert certify(problem, [3 / 4] * 3 + [1 / 4], [4 / 3] * 3) < 1e-14
    assert certify(problem, [1, 1, 1, 0], [4 / 3] * 3) == inf


@pytest.mark.parametrize("alpha", [0, 1, 2])
def test_another_solvers_answer_is_certified(alpha):
    problem = random_problem(5, alpha=alpha, demands=True)
    _, rates, prices = cvxpy_optimum(problem)
    assert certify(problem, rates, prices) < 1e-4
    assert certify(problem, 0.9 * rates, prices) == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize(
    ("rates", "prices", "message"),
    [
        ([1, 1, 1], [1], r"path_rates has shape \(3,\)"),
        ([1, 1], [], "prices has shape"),
        ([1, nan], [1], r"path_rates\[1\] is nan"),
        ([1, 1], [inf], r"prices\[0\] is inf"),
    ],
)
def test_a_malformed_answer_is_refused(rates, prices, message):
    with pytest.raises(InputError, match=message):
        certify(Problem([[1, 1]], 2), rates, prices)
