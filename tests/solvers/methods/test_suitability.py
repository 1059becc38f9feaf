"""Which method "auto" means."""

from math import inf

import numpy as np
import pytest

from tests.support import crowded, random_problem
from torchnum import Problem, batch, generators, solve

pytestmark = pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")


@pytest.mark.parametrize(
    ("paths", "changes", "method"),
    [
        (1, {"alpha": 1}, "dual-coordinate"),
        (1, {"alpha": 8, "demand": inf}, "dual-coordinate"),
        (1, {"alpha": 0}, "primal-coordinate"),
        (3, {"alpha": 0}, "primal-coordinate"),
        (1, {"alpha": 0.2}, "dual-newton"),
        (3, {"alpha": 1}, "dual-newton"),
        (3, {"alpha": np.resize([0, 1], 8000)}, "dual-newton"),
        (1, {"alpha": 12}, "primal-dual"),
        (3, {"alpha": 4}, "primal-dual"),
        (3, {"alpha": 0, "demand": inf}, "primal-dual"),
        (1, {"cost": 0.1}, "primal-dual"),
    ],
)
def test_it_follows_the_paths_and_the_utilities(paths, changes, method):
    assert solve(crowded(paths, 1).replace(**changes), max_iter=0).method == method


def test_many_long_paths_over_few_links_go_to_newton():
    problem = Problem(np.ones((40, 30_000)), 1.0)
    assert solve(problem, max_iter=0).method == "dual-newton"


def test_linear_sessions_that_fill_links_alone_go_to_the_primal_dual_method():
    problem = generators.random_routes(2000, alpha=0).replace(demand=1.0)
    assert solve(problem, max_iter=0).method == "primal-dual"


@pytest.mark.parametrize("problem", [crowded(1, 1), crowded(3, 0), random_problem(0)])
def test_without_the_kernels_it_is_the_primal_dual_method(problem):
    assert solve(problem, max_iter=0, backend="torch").method == "primal-dual"


@pytest.mark.parametrize(
    ("paths", "alpha", "method"),
    [(1, 1, "dual-coordinate"), (3, 0, "primal-coordinate"), (3, 1, "primal-dual")],
)
def test_a_batch_leaves_large_problems_to_the_coordinate_methods(monkeypatch, paths, alpha, method):
    monkeypatch.setattr("torchnum.solvers.batch.choice._LARGEST_SWEPT", 20_000)
    problem = crowded(paths, alpha)
    results = batch.solve(problem, capacity=np.outer([1, 2, 3], problem.capacity))
    assert {(each.method, each.status) for each in results} == {(method, "optimal")}
