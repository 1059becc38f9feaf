"""What `solve` promises besides the optimum: odd problems, stopping, re-solving and errors."""

import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from math import inf, log, nan

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.solver_parts import presolve
from tests.support import assert_feasible, line_network, random_problem, reference_gap
from torchnum import InputError, NUMWarning, Problem, generators, solve
from torchnum.solvers.methods.primal_dual.method import PrimalDual

paths = Problem.from_paths
ODD = {
    "no sessions": (Problem(np.zeros((3, 0)), 1), []),
    "nothing at all": (Problem(np.zeros((0, 0)), 1), []),
    "no links": (Problem(np.zeros((0, 2)), 1, demand=[1, 2]), [1, 2]),
    "one link, one session": (paths([[0]], [3]), [3]),
    "unused links": (paths([[1], [1]], [1, 4, 0, inf]), [2, 2]),
    "infinite capacities": (paths([[0, 1], [0]], [inf, 2], demand=[inf, 7]), [2, 7]),
    "duplicate paths": (paths([[0]] * 3, [4], session=[0, 0, 1]), [2, 2]),
    "a link crossed twice": (paths([[0, 0], [0]], [4]), [1, 2]),
    "unsorted sessions": (paths([[0], [1], [2]], [1, 2, 4], session=[1, 0, 1]), [2, 5]),
    "nothing congested": (paths([[0], [0, 1]], [9, 9], demand=[1, 2]), [1, 2]),
    "demands just fill a link": (paths([[0], [0]], [3], demand=[1, 2]), [1, 2]),
    "everything tied": (Problem(np.ones((4, 4)), 1), [1 / 4] * 4),
    "an empty path": (paths([[], [0]], [1], demand=[5, inf]), [5, 1]),
    "a vast demand": (paths([[0], [0]], [2], demand=[1e300, 1e-30]), [2, 1e-30]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("alpha", [0, 1, 2.5])
@pytest.mark.parametrize("name", ODD)
def test_odd_problems(name, alpha, backend):
    problem, rates = ODD[name]
    problem = problem.replace(alpha=alpha)
    solution = solve(problem, backend=backend)
    assert solution.status == "optimal"
    assert_feasible(problem, solution)
    if name == "a link crossed twice":
        first = 4 / (2 + 2 ** (1 / alpha)) if alpha else 0
        rates = [first, 4 - 2 * first]
    assert float(solution.rates.sum()) == pytest.approx(sum(rates), rel=2e-3)
    if alpha:
        np.testing.assert_allclose(solution.rates, rates, rtol=0.01)


def test_sessions_that_can_get_nothing_are_counted_in_one_warning():
    problem = paths(
        [[0], [1], [1], [1]],
        [0, 2],
        session=[0, 1, 2, 4],
        demand=[1, 0, 9, 9, 9],
        weight=[1, 1, 0, 1, 1],
    )
    with pytest.warns(NUMWarning, match="4 sessions can get nothing") as caught:
        solution = solve(problem, tol=1e-9)
    assert len(caught) == 1
    assert solution.rates.tolist() == pytest.approx([0, 0, 0, 0, 2])
    assert solution.utility == pytest.approx(log(2))


def test_traffic_leaves_a_failed_link():
    problem = paths([[0], [1], [0], [1]], [4, 2], session=[0, 0, 1, 2])
    with pytest.warns(NUMWarning, match="1 session can get nothing"):
        solution = solve(problem.replace(capacity=[0, 2]), warm_start=solve(problem))
    assert solution.status == "optimal"
    np.testing.assert_allclose(solution.path_rates, [0, 1, 0, 1], rtol=0.01)
    np.testing.assert_allclose(solution.prices, [1, 1], rtol=0.01)


@pytest.mark.parametrize("alpha", [0, 1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_from_any_other_numbers_reaches_the_optimum(seed, alpha):
    problem = random_problem(seed, paths=3, alpha=alpha, demands=True)
    rng = np.random.default_rng(seed)
    other = problem.replace(
        capacity=100 * rng.random(6) * (rng.random(6) > 0.3), demand=rng.random(8), alpha=2
    )
    with warnings.catch_warnings(action="ignore"):
        start = solve(other)
    warm, cold = solve(problem, warm_start=start, max_iter=2000), solve(problem)
    assert warm.status == "optimal"
    assert warm.utility <= cold.dual_bound
    assert cold.utility <= warm.dual_bound


def test_a_warm_start_saves_iterations_after_a_small_change():
    problem = generators.random_routes(2000, seed=1).replace(demand=0.05)
    noise = np.random.default_rng(0).choice([0.99, 1.01], 2000)
    changed = problem.replace(demand=0.05 * noise)
    assert solve(changed, warm_start=solve(problem)).iterations < solve(changed).iterations


def press_ctrl_c(times):
    def callback(check):
        for _ in range(times * (check.iteration == 20)):
            signal.raise_signal(signal.SIGINT)

    return callback


@pytest.mark.parametrize(
    ("options", "status", "iterations", "cure"),
    [
        ({"max_iter": 0}, "max_iter", 0, "Raise max_iter"),
        ({"max_iter": 13}, "max_iter", 13, "Raise max_iter"),
        ({"time_limit": 0}, "time_limit", 0, "Raise time_limit"),
        ({"callback": lambda check: check.iteration == 10}, "interrupted", 10, "warm_start"),
        (
            {"callback": lambda check: np.int64(check.iteration) > 0},
            "interrupted",
            10,
            "warm_start",
        ),
        ({"callback": lambda check: 1, "max_iter": 10}, "max_iter", 10, "Raise max_iter"),
        ({"callback": press_ctrl_c(1)}, "interrupted", 20, "warm_start"),
        ({"callback": press_ctrl_c(2)}, "interrupted", 20, "warm_start"),
    ],
)
def test_stopped_early_it_gives_the_best_feasible_answer(options, status, iterations, cure):
    problem = random_problem(0, links=20, sessions=30, paths=3, demands=True, decades=3)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(NUMWarning, match=cure):
            solution = solve(problem, tol=1e-9, **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (solution.status, solution.iterations) == (status, iterations)
    assert_feasible(problem, solution)
    gap = reference_gap(problem, solution.path_rates, solution.prices)
    assert solution.gap == pytest.approx(gap, rel=1e-6)
    assert solution.utility == pytest.approx(max(check.utility for check in solution.history))


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_the_same_input_gives_the_same_output_from_any_thread(backend):
    problem = generators.random_routes(500, seed=0)
    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(lambda _: solve(problem, backend=backend), range(2))
    assert torch.equal(one.path_rates, other.path_rates)
    assert torch.equal(one.prices, other.prices)


def test_float32_is_feasible_in_float32():
    problem = random_problem(1, paths=3, demands=True, fractional=True).to(torch.float32)
    solution = solve(problem)
    assert solution.status == "optimal"
    assert solution.rates.dtype == solution.prices.dtype == torch.float32
    assert_feasible(problem, solution)


def test_a_tol_beyond_float32_is_reported_at_once():
    with pytest.warns(NUMWarning, match="limit of torch.float32.*use torch.float64"):
        solution = solve(random_problem(1).to(torch.float32), tol=1e-10)
    assert solution.status != "optimal"
    assert solution.iterations < 1000


def test_global_torch_modes_change_nothing():
    problem = random_problem(2, paths=2)
    with torch.inference_mode():
        inferred = solve(problem)
    assert torch.equal(inferred.rates, solve(problem).rates)


class Synchronisations(TorchDispatchMode):
    """Counts the operations whose result the host must wait for."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
        masked = "index" in operation.__name__ and any(
            each is not None and each.dtype == torch.bool for each in _as_list(args[1])
        )
        self.count += masked or (
            "index" not in operation.__name__ and bool(waits & {*operation.tags})
        )
        return operation(*args, **(kwargs or {}))


def _as_list(indices):
    return indices if isinstance(indices, list | tuple) else []


@pytest.mark.parametrize("alpha", [0, 1, np.resize([0, 1, 3], 8)])
def test_the_torch_path_waits_for_the_device_only_at_checks(alpha):
    problem = random_problem(0, paths=3, alpha=alpha, demands=True)
    counts = []
    for iterations in (2, 30):
        method = PrimalDual(presolve(problem, "torch"), None)
        method.advance(10)
        with Synchronisations() as mode:
            method.advance(iterations)
        counts.append(mode.count)
    assert 0 < counts[0] == counts[1] <= 2


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (paths([[0], [1]], [1, inf]), {}, "session 1 is unbounded"),
        (paths([[0], []], [1], session=[0, 0]), {}, "session 0 is unbounded"),
        (paths([[0], [1]], [1, 100], alpha=500), {}, "alpha=inf"),
        (paths([[0]], [1e10], alpha=100), {}, "alpha=inf"),
        (np.ones((2, 2)), {}, "must be a torchnum.Problem"),
        (None, {"method": "simplex"}, "choose from auto, primal-dual"),
        (None, {"backend": "cuda"}, "choose from auto, torch, numba"),
        (None, {"tol": 0}, "tol is 0"),
        (None, {"tol": nan}, "tol is nan"),
        (None, {"max_iter": -1}, "max_iter is -1"),
        (None, {"time_limit": "1s"}, "time_limit is '1s'"),
        (None, {"callback": 3}, "callback must be a function"),
        (None, {"warm_start": torch.ones(3)}, "must be a Solution"),
    ],
)
def test_a_bad_request_is_refused_by_name(problem, options, message):
    with pytest.raises(InputError, match=message):
        solve(line_network(2, 1) if problem is None else problem, **options)


def test_a_warm_start_over_other_paths_is_refused():
    with pytest.raises(InputError, match="warm_start has 4 paths and 3 links"):
        solve(line_network(2, 1), warm_start=solve(line_network(3, 1)))


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu():
    problem = random_problem(0, paths=3, demands=True)
    solution = solve(problem.to("cuda"))
    assert solution.rates.is_cuda
    torch.testing.assert_close(solution.rates.cpu(), solve(problem).rates, rtol=0.01, atol=0)
