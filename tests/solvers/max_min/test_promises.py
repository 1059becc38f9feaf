"""What `solve` and `certify` promise holds at α = ∞ too."""

import io
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from math import inf
from threading import Barrier

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.solver_parts import presolve
from tests.solvers.max_min.references import exact_rates
from tests.support import assert_feasible, dense, line_network, random_problem, vectors
from torchnum import Problem, certify, solve
from torchnum.collectives import Ranks
from torchnum.errors import InputError
from torchnum.solvers.drivers.max_min import MaxMinSolver
from torchnum.solvers.methods.max_min.method import MaxMin
from torchnum.solvers.solve import Options, solve_with

PATHS = pytest.mark.parametrize("paths", [1, 3])
SEEDS = st.integers(0, 2**32)


def medium(paths, seed=0):
    return random_problem(seed, links=20, sessions=50, paths=paths, alpha=inf, demands=True)


def quietly(problem, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "stopped")
        return solve(problem, **options)


@PATHS
@given(SEEDS, st.integers(0, 15))
def test_an_early_answer_is_feasible_and_its_bounds_are_true(paths, seed, max_iter):
    problem = random_problem(seed, paths=paths, alpha=inf, demands=True, decades=3)
    solution, best = quietly(problem, max_iter=max_iter), exact_rates(problem)
    assert_feasible(problem, solution)
    assert solution.iterations <= max_iter
    assert (best <= solution.rates.numpy() * (1 + solution.gap + 1e-12)).all()
    assert solution.utility == pytest.approx(float((solution.rates / problem.weight).min()))
    assert solution.dual_bound >= (best / problem.weight.numpy()).min() * (1 - 1e-12)


@PATHS
def test_more_iterations_are_never_less_fair(paths):
    problem = medium(paths)
    answers = [quietly(problem, max_iter=n) for n in (0, 1, 2, 20, 40, 1000)]
    levels = [
        (each.rates / problem.weight).sort().values.log().round(decimals=7) for each in answers
    ]
    levels = [each.tolist() for each in levels]
    assert levels == sorted(levels)
    assert levels[0] < levels[1] < levels[-1]


@PATHS
@pytest.mark.parametrize("limit", ["max_iter", "time_limit"])
def test_a_limit_warns_and_names_itself(paths, limit):
    problem = medium(paths)
    with pytest.warns(UserWarning, match=f"0 % of the sessions are settled. Raise {limit}"):
        solution = solve(problem, **{limit: 0})
    assert solution.status == limit
    assert solution.gap > 0.1
    assert_feasible(problem, solution)


@pytest.mark.parametrize("stop", [lambda: True, lambda: signal.raise_signal(signal.SIGINT)])
def test_a_callback_or_ctrl_c_stops_with_a_feasible_answer(stop):
    problem = medium(3)
    with pytest.warns(UserWarning, match="on an interrupt"):
        solution = solve(problem, callback=lambda check: check.iteration >= 20 and stop())
    assert (solution.status, solution.iterations) == ("interrupted", 20)
    assert_feasible(problem, solution)


@PATHS
@given(SEEDS)
def test_certify_gives_the_worst_shortfall_of_any_answer(paths, seed):
    problem = random_problem(seed, paths=paths, alpha=inf, demands=True)
    other = solve(problem.replace(weight=1.0))
    shortfall = (exact_rates(problem) / other.rates.numpy()).max() - 1
    assert certify(problem, other.path_rates, other.prices) == pytest.approx(shortfall, abs=1e-9)


def test_a_finished_search_does_not_idle_through_its_iterations():
    method = MaxMin(presolve(medium(3)), None)
    method.advance(10**15)
    assert method.search.finished


def test_certify_sees_an_error_above_the_lowest_level():
    problem = Problem.from_paths([[0], [1], [1]], [1, 10], alpha=inf)
    assert certify(problem, [1, 5, 5], [0, 0]) < 1e-12
    assert certify(problem, [1, 4, 6], [1, 0.2]) == pytest.approx(0.25)
    assert certify(problem, [1, 10, 0], [1, 0.2]) == inf
    assert certify(problem, [1, 5, 15], [1, 0.2]) == pytest.approx(1)  # scaled down to fit


@PATHS
@given(SEEDS, st.booleans())
def test_each_rate_is_its_weight_over_the_dearest_link_of_its_cheapest_path(paths, seed, failure):
    problem = random_problem(seed, paths=paths, alpha=inf, demands=True, fractional=True)
    if failure:
        problem = problem.replace(capacity=problem.capacity * (torch.arange(6) > 0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*can get nothing")
        solution = solve(problem)
    (incidence, membership), (capacity, weight, demand, _) = dense(problem), vectors(problem)
    prices, rates = solution.prices.numpy(), solution.rates.numpy()
    dearest = np.where(incidence > 0, prices[:, None], 0).max(0)
    with np.errstate(divide="ignore"):
        wanted = np.minimum(demand, weight / np.where(membership > 0, dearest, inf).min(1))
    assert_allclose(rates[rates > 0], wanted[rates > 0], rtol=1e-9)
    assert_allclose(solution.loads[prices > 0], capacity[prices > 0], rtol=1e-9)


@PATHS
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(paths, unit):
    problem = medium(paths)
    scaled = problem.replace(
        capacity=problem.capacity * unit, demand=problem.demand * unit, weight=problem.weight * 50
    )
    plain, other = solve(problem), solve(scaled)
    assert other.iterations == plain.iterations
    assert_allclose(other.path_rates / unit, plain.path_rates, atol=1e-10)
    assert_allclose(other.prices * unit / 50, plain.prices, rtol=1e-9)
    assert other.utility == pytest.approx(plain.utility * unit / 50, rel=1e-9, abs=0)


@PATHS
def test_float32_is_feasible_and_reports_a_tol_out_of_reach(paths):
    problem = medium(paths).to("cpu", torch.float32)
    solution = solve(problem)
    assert (solution.status, solution.rates.dtype) == ("optimal", torch.float32)
    assert_feasible(problem, solution)
    assert_allclose(solution.rates, solve(medium(paths)).rates, rtol=1e-4)
    with pytest.warns(UserWarning, match="limit of torch.float32"):
        assert solve(problem, tol=1e-10).status == "max_iter"


def test_traffic_leaves_a_failed_link_and_those_cut_off_get_nothing():
    problem = Problem.from_paths([[0], [1], [0], [1]], [4, 2], session=[0, 0, 1, 2], alpha=inf)
    before = solve(problem)
    with pytest.warns(UserWarning, match="1 session can get nothing"):
        after = solve(problem.replace(capacity=[0, 2]), warm_start=before)
    assert_allclose(after.path_rates, [0, 1, 0, 1])
    assert (after.status, after.utility) == ("optimal", pytest.approx(1))


def test_a_problem_in_which_everyone_starves_is_still_max_min():
    with pytest.warns(UserWarning, match="3 sessions can get nothing"):
        solution = solve(line_network(2, inf).replace(capacity=0))
    assert (solution.status, solution.method, solution.utility) == ("optimal", "max-min", 0)


def test_an_early_answer_is_as_fair_as_its_warm_start():
    problem = medium(3)
    best = solve(problem)
    assert_allclose(quietly(problem, warm_start=best, max_iter=5).rates, best.rates, rtol=1e-9)


def test_a_method_for_another_alpha_is_refused():
    with pytest.raises(InputError, match='"primal-dual" needs a finite alpha'):
        solve(line_network(2, inf), method="primal-dual")
    with pytest.raises(InputError, match='"max-min" needs alpha=inf'):
        solve(line_network(2, 1.0), method="max-min")
    assert solve(line_network(2, inf), method="max-min").status == "optimal"


def test_logs_and_the_bar_follow_the_share_of_settled_sessions(tmp_path):
    solution = solve(medium(3), log_dir=tmp_path, progress=True)
    shares = [MaxMinSolver.progress(None, check, inf, 1e-4) for check in solution.history]
    assert shares == sorted(shares)
    assert shares[0] == 0 < shares[-2] < shares[-1] == 1
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("certificate/utility")[-1].value == pytest.approx(solution.utility)


@pytest.mark.parametrize(("paths", "stride"), [(1, 1), (3, 3)])
def test_a_method_resumes_bit_for_bit_from_any_saved_state(paths, stride):
    instance = presolve(medium(paths))
    straight, resumed = MaxMin(instance, None), MaxMin(instance, None)
    while not straight.search.finished:
        straight.advance(stride)
        resumed.advance(stride)
        torch.save(resumed.state_dict(), file := io.BytesIO())
        resumed = MaxMin(instance, None)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        (one,), (other,) = straight.candidates(), resumed.candidates()
        assert one.path_rates.equal(other.path_rates)
        assert one.prices.equal(other.prices)
    assert resumed.search.finished


class ThreadRanks(Ranks):
    """Ranks that are threads of this process."""

    def __init__(self, rank, barrier, board):
        self.rank, self.size, self.barrier, self.board = rank, barrier.parties, barrier, board

    def exchange(self, value):
        self.board[self.rank] = value
        self.barrier.wait()
        gathered = list(self.board)
        self.barrier.wait()
        return gathered

    def sum(self, values):
        return torch.stack(self.exchange(values)).sum(0)

    def max(self, values):
        return torch.stack(self.exchange(values)).amax(0)


def on_ranks(problems):
    barrier, board = Barrier(len(problems), timeout=60), [None] * len(problems)
    with ThreadPoolExecutor(len(problems)) as pool:
        return [
            pool.submit(solve_with, problem, Options(), ThreadRanks(rank, barrier, board))
            for rank, problem in enumerate(problems)
        ]


@pytest.mark.parametrize("guaranteed", [0, 0.9])
def test_uneven_and_empty_shares_fill_to_the_same_levels(guaranteed):
    problem = medium(1)
    minimum = guaranteed * solve(problem.replace(weight=1.0)).rates
    problem = problem.replace(minimum=minimum)
    incidence, (capacity, weight, demand, _) = dense(problem)[0], vectors(problem)
    shares = [
        Problem(
            incidence[:, part], capacity, weight=weight[part], demand=demand[part], alpha=inf
        ).replace(minimum=minimum[part])
        for part in (slice(0, 7), slice(7, 7), slice(7, None))
    ]
    whole, parts = solve(problem), [future.result() for future in on_ranks(shares)]
    assert_allclose(torch.cat([part.rates for part in parts]), whole.rates, rtol=1e-12)
    for part in parts:
        assert (part.status, part.utility) == ("optimal", pytest.approx(whole.utility))
        assert_allclose(part.prices, whole.prices, rtol=1e-12)


def test_several_paths_on_one_rank_are_refused_on_all():
    for future in on_ranks([medium(1), medium(3).replace(capacity=medium(1).capacity)]):
        with pytest.raises(InputError, match="one process"):
            future.result()
