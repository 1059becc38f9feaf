"""Guaranteed rates: where they fit, where they barely do, and where they do not."""

import pickle
from math import inf

import numpy as np
import pytest
import torch

from tests.policies.cases import assert_guaranteed, random_case
from tests.support import assert_feasible, dense
from torchnum import InfeasibleError, InputError, NUMWarning, Problem, balance, solve
from torchnum.solvers.drivers import minimums


def test_a_minimum_holds_only_where_it_binds():
    solution = solve(Problem.from_paths([[0]] * 3, [10], minimum=[6, 1, 0]))
    assert solution.rates.tolist() == pytest.approx([6, 2, 2], 1e-3)
    assert solution.prices.item() == pytest.approx(0.5, 1e-2)


@pytest.mark.parametrize("alpha", [0, 1, 2, 3.5, inf])
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_session_of_no_weight_gets_just_its_minimum(alpha, backend):
    problem = Problem.from_paths([[0]] * 2, [10], weight=[0, 1], minimum=[4, 0], alpha=alpha)
    solution = solve(problem, backend=backend)
    assert solution.rates.tolist() == pytest.approx([4, 6], 1e-3)
    assert solution.status == "optimal"


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_minimums_may_fill_a_link_exactly(dtype):
    paths = [[0]] * 10 + [[0, 1], [1]]
    problem = Problem.from_paths(paths, [1, 5], minimum=[0.1] * 10 + [0, 0], dtype=dtype)
    with pytest.warns(NUMWarning, match="1 session can get nothing"):
        solution = solve(problem)
    assert solution.status == "optimal"
    assert torch.equal(solution.path_rates[:11], problem.minimum[:11])
    assert solution.rates[11].item() == pytest.approx(5, 1e-3)


def test_a_minimum_may_fill_all_its_paths_exactly():
    paths, session = [[0], [1], [0, 2], [2]], [0, 0, 1, 2]
    problem = Problem.from_paths(paths, [7, 13, 4], session=session, minimum=[20, 0, 1])
    with pytest.warns(NUMWarning, match="1 session can get nothing"):
        solution = solve(problem)
    assert_feasible(problem, solution)
    assert_guaranteed(problem, solution)
    assert solution.status == "optimal"
    assert solution.rates.tolist() == pytest.approx([20, 0, 4], 1e-3)


@pytest.mark.parametrize("alpha", [1, inf])
def test_the_error_names_the_links_and_the_share(alpha):
    paths, session = [[0, 3], [1], [1], [2]], [0, 0, 1, 2]
    problem = Problem.from_paths(
        paths, [2, 4, 5, 9], session=session, minimum=[5, 3, 1], alpha=alpha
    )
    with pytest.raises(InfeasibleError, match=r"links [01], [01] can carry. 7[45]") as caught:
        solve(problem, max_iter=0)
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, InputError)
    assert (sorted(error.links), error.fraction) == ([0, 1], pytest.approx(6 / 8, 1e-9))


@pytest.mark.filterwarnings("ignore:.* can get nothing")
@pytest.mark.parametrize(("seed", "paths"), [(0, 1), (2, 3), (4, 3), (6, 4)])
def test_the_share_is_the_largest_that_fits(seed, paths):
    from scipy.optimize import linprog

    problem = random_case(seed, "log", paths=paths, minimum=True).problem
    problem = problem.replace(minimum=20 * problem.minimum)
    with pytest.raises(InfeasibleError) as caught:
        solve(problem)
    incidence, membership = dense(problem)
    for links in (slice(None), caught.value.links):  # the links named are enough to prove it
        rows = np.block(
            [
                [incidence[links], 0 * incidence[links, :1]],
                [-membership, problem.minimum.numpy()[:, None]],
            ]
        )
        limits = np.append(problem.capacity[links], np.zeros(problem.num_sessions))
        largest = -linprog([0] * problem.num_paths + [-1], rows, limits).fun
        assert caught.value.fraction == pytest.approx(largest, 1e-6)
    lowered = problem.replace(minimum=caught.value.fraction * problem.minimum)
    solution = solve(lowered, max_iter=5000)
    assert_guaranteed(lowered, solution)
    assert solution.status == "optimal"


def test_a_minimum_with_no_working_path_does_not_fit():
    with pytest.raises(InfeasibleError, match=r"session 1 .* failed link \(link 1\)") as caught:
        solve(Problem.from_paths([[0], [0, 1]], [5, 0], minimum=1))
    assert (caught.value.links, caught.value.fraction) == ([1], 0)


def test_balance_meets_minimums_in_any_tier():
    problem = Problem.from_paths([[0], [0]], [4], demand=[1, 2], minimum=1, tier=[0, 1])
    assert balance(problem).utilisation == pytest.approx(0.75)
    with pytest.raises(InputError, match="balance does not support path costs"):
        balance(problem.replace(cost=1))


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"minimum": [1, 6]}, r"minimum\[1\] is 6, above that session's demand"),
        ({"minimum": inf}, "minimum is inf"),
        ({"cost": [1, -1]}, r"cost\[1\] is negative"),
        ({"cost": [1, 2, 3]}, "one per path"),
        ({"tier": [0, 0.5]}, r"tier\[1\] is 0.5: it must be a whole number"),
        ({"utility": torch.log, "alpha": 2}, "give only one"),
        ({"utility": "log"}, "utility is 'log'"),
    ],
)
def test_bad_policies_are_refused(policy, message):
    with pytest.raises(InputError, match=message):
        Problem.from_paths([[0], [0]], [9], demand=5, **policy)


def barely_fitting():
    problem = random_case(0, "log", paths=3, minimum=True).problem
    demands = problem.replace(demand=problem.minimum, minimum=0)
    scale = 0.999 / balance(demands, tol=1e-6).utilisation
    return problem.replace(minimum=problem.minimum * scale, demand=inf)


def test_a_limit_that_ends_before_the_minimums_are_routed_says_what_is_met(monkeypatch, tmp_path):
    problem, file = barely_fitting(), tmp_path / "run.ckpt"
    monkeypatch.setattr(minimums, "GRACE", 0.0)
    with pytest.warns(NUMWarning, match=r"meet only \d+ % of each minimum") as caught:
        solution = solve(problem, time_limit=0, checkpoint=file)
    share = int(str(caught[-1].message).split("only ")[1].split()[0]) / 100
    assert (solution.status, solution.gap, file.exists()) == ("time_limit", inf, False)
    assert_feasible(problem, solution)
    assert (solution.rates >= share * problem.minimum).all()


def test_the_minimums_get_a_little_more_time_than_the_limit(monkeypatch):
    problem = barely_fitting()
    monkeypatch.setattr(minimums, "GRACE", 1e3)
    with pytest.warns(NUMWarning, match="stopped at time_limit"):
        solution = solve(problem, time_limit=0)
    assert_guaranteed(problem, solution)
    assert_feasible(problem, solution)
