"""`torchnum.distributed.solve` on real processes."""

import signal
import time
import warnings
from math import inf

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchnum
from tests.processes import KILLED, attempt, die, joined, on_ranks, share
from tests.solver_parts import METHODS
from tests.support import assert_feasible, cvxpy_optimum, random_problem
from torchnum import InputError, Problem, certify, distributed, solve
from torchnum.distributed import RankError
from torchnum.solvers.backends import choice

pytestmark = pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")

CUTS = {1: [0, 12], 2: [0, 5, 12], 3: [0, 0, 9, 12]}  # of three ranks, the first has nothing
PLAIN = random_problem(1, sessions=12, demands=True)
WIDE = random_problem(
    2, sessions=12, paths=3, alpha=np.repeat([2, 0.5, 1, 0], 3), demands=True, fractional=True
)
PROBLEMS = {
    "one path": PLAIN,
    "several paths, mixed alpha": WIDE,
    "a failed link": WIDE.replace(capacity=WIDE.capacity * (torch.arange(6) != 2), alpha=2),
    "float32": PLAIN.to(torch.float32),
    "max-min": PLAIN.replace(alpha=inf),
}


def solve_all(rank, cuts):
    return {
        name: distributed.solve(share(problem, cuts, rank)) for name, problem in PROBLEMS.items()
    }


@pytest.fixture(scope="module", params=CUTS)
def solved(request):
    return on_ranks(request.param, solve_all, CUTS[request.param])


@pytest.mark.parametrize("name", PROBLEMS)
def test_ranks_reach_the_optimum_of_one_process(solved, name):
    problem, parts = PROBLEMS[name], [results[name] for results in solved]
    alone, first = solve(problem), parts[0]
    for part in parts:
        assert (part.status, part.iterations) == ("optimal", alone.iterations)
        assert (part.utility, part.gap) == (first.utility, first.gap)
        assert part.prices.equal(first.prices)
        assert part.loads.equal(first.loads)
    rates, path_rates = joined(parts), joined(parts, "path_rates")
    torch.testing.assert_close(rates, alone.rates, rtol=1e-5, atol=1e-8)
    torch.testing.assert_close(first.prices, alone.prices, rtol=1e-5, atol=1e-8)
    whole = torchnum.Solution(**vars(first) | {"rates": rates, "path_rates": path_rates})
    assert_feasible(problem, whole)
    assert certify(problem, path_rates, first.prices) <= 1e-4


def test_the_optimum_is_that_of_cvxpy(solved):
    _, rates, _ = cvxpy_optimum(PLAIN)
    np.testing.assert_allclose(joined(results["one path"] for results in solved), rates, rtol=1e-2)


def briefly(method):
    if method == "exp-num":  # each rank has a simplex of its own, so only the optimum is the same
        return {"method": method}
    return {"method": method, "max_iter": 12}


def try_methods(rank):
    local = share(PLAIN, CUTS[3], rank)
    return {method: attempt(distributed.solve, local, **briefly(method)) for method in METHODS}


def test_every_method_takes_the_steps_of_one_process_or_is_refused():
    results = on_ranks(3, try_methods)
    for method in METHODS:
        parts = [each[method] for each in results]
        if method in ("accelerated-exp-num", "dual-coordinate", "primal-coordinate"):
            assert all("one process only" in str(part) for part in parts)
        else:
            alone, rtol = solve(PLAIN, **briefly(method)), 1e-2 if method == "exp-num" else 1e-7
            assert parts[0].status == alone.status
            np.testing.assert_allclose(joined(parts), alone.rates, rtol=rtol, err_msg=method)


def solve_where_rank_0_would_not_compile(rank):
    choice._WORTH_LOADING = 1  # any session is worth it, but rank 0 has none
    return distributed.solve(share(PLAIN, CUTS[3], rank))


def test_ranks_settle_on_one_backend():
    expected = solve(PLAIN, method="primal-dual", backend="numba")  # compiles once, for all
    torch.testing.assert_close(
        joined(on_ranks(3, solve_where_rank_0_would_not_compile)), expected.rates
    )


def make_mistakes(rank, folder):
    """Each is made by the last rank alone, but for the unusable `log_dir`."""
    good = share(PLAIN, CUTS[3], rank)

    def mistake(problem=good, **options):
        if rank == 2:
            return attempt(distributed.solve, problem, **options)
        return attempt(distributed.solve, good)

    unbounded = Problem.from_paths([[]], good.capacity)
    return {
        "on rank 2: problem must be": mistake("network.gml"),
        "on rank 2: tol is -1": mistake(tol=-1),
        "on rank 2: timeout is 0": mistake(timeout=0),
        "on rank 2: session 0 is unbounded": mistake(unbounded),
        "number of links: rank 0 has 6, and rank 2 has 1": mistake(Problem.from_paths([[0]], [1])),
        "disagree on the capacities": mistake(good.replace(capacity=good.capacity.flip(0))),
        "disagree on the dtype": mistake(good.to(torch.float32)),
        "disagree on tol": mistake(tol=1e-3),
        "disagree on method": mistake(method="pga"),
        "disagree on checkpoint": mistake(checkpoint=folder / "run.ckpt"),
        "inf on some ranks": mistake(good.replace(alpha=inf)),
        "on rank 0: cannot write logs": attempt(distributed.solve, good, log_dir=__file__),
        "one process only": attempt(
            distributed.solve, share(WIDE.replace(alpha=inf), CUTS[3], rank)
        ),
    }, distributed.solve(good).status


def test_one_ranks_mistake_is_the_same_error_on_all_and_the_group_lives_on(tmp_path):
    errors, statuses = zip(*on_ranks(3, make_mistakes, tmp_path), strict=True)
    for words, error in errors[0].items():
        assert words in str(error)
        assert {(type(each[words]), str(each[words])) for each in errors} == {
            (InputError, str(error))
        }
    assert statuses == ("optimal",) * 3


def stop_from_rank_1(rank):
    def at_10(action, **options):
        def callback(check):
            return action() if check.iteration == 10 else None

        local, own = share(WIDE, CUTS[2], rank), callback if rank == 1 else None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", torchnum.NUMWarning)
            return attempt(distributed.solve, local, callback=own, **options), len(caught)

    def run_late():
        clock = time.perf_counter
        time.perf_counter = lambda: clock() + 1000

    return [
        at_10(lambda: 1 / 0),
        at_10(lambda: True),
        at_10(lambda: signal.raise_signal(signal.SIGINT)),
        at_10(run_late, time_limit=500),
    ]


def test_one_rank_stops_all_and_only_rank_0_warns():
    ((told, _), *first), ((own, _), *second) = on_ranks(2, stop_from_rank_1)
    assert isinstance(own, ZeroDivisionError)
    assert isinstance(told, RankError)
    assert "on rank 1: ZeroDivisionError" in str(told)
    for outcomes, warned in [(first, 1), (second, 0)]:
        assert [(solution.status, solution.iterations, count) for solution, count in outcomes] == [
            (status, 10, warned) for status in ("interrupted", "interrupted", "time_limit")
        ]


def lose_rank_1(rank, marker):
    """Rank 1 dies, or with a `marker` stays alive and silent until rank 0 has given up."""

    def vanish(check):
        while marker and not marker.exists():
            time.sleep(0.05)
        die()

    local = share(WIDE, CUTS[2], rank)
    distributed.solve(local, max_iter=0)  # the imports are not to count as silence
    try:
        distributed.solve(local, timeout=2 if marker else 3600, callback=vanish if rank else None)
    finally:
        if marker:
            marker.touch()


@pytest.mark.parametrize("silent", [False, True])
def test_a_lost_rank_fails_the_others(tmp_path, silent):
    error, lost = on_ranks(2, lose_rank_1, tmp_path / "gave up" if silent else None)
    assert lost == KILLED
    assert isinstance(error, RankError)
    assert "rank 0 lost the others" in str(error)


def solve_in_a_subgroup_then_warm(rank):
    group = dist.new_group([1, 2])
    if rank == 0:
        return distributed.solve(PLAIN, process_group=group)
    local = share(PLAIN, CUTS[2], rank - 1)
    cold = distributed.solve(local, process_group=group)
    return cold, distributed.solve(local, process_group=group, warm_start=cold)


def test_a_subgroup_solves_and_warm_starts():
    outsider, *members = on_ranks(3, solve_in_a_subgroup_then_warm)
    cold, warm = zip(*members, strict=True)
    assert "a group that this rank belongs to" in str(outsider)
    torch.testing.assert_close(joined(cold), solve(PLAIN).rates)
    assert warm[0].status == "optimal"
    assert warm[0].iterations < cold[0].iterations


def log(rank, folder):
    return distributed.solve(share(WIDE, CUTS[3], rank), log_dir=folder)


def test_one_log_covers_the_sessions_of_all_ranks(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    parts = on_ranks(3, log, tmp_path)
    assert len(list(tmp_path.rglob("*"))) == 1
    events = EventAccumulator(str(tmp_path), {"histograms": 0}).Reload()
    assert events.Scalars("certificate/utility")[-1].value == pytest.approx(parts[0].utility)
    histograms = [event.histogram_value for event in events.Histograms("distribution/rates")]
    assert {histogram.num for histogram in histograms} == {12}
    assert histograms[-1].sum == pytest.approx(float(joined(parts).sum()))


def test_without_a_process_group_it_says_how_to_get_one(monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(InputError, match="torchrun"):
        torchnum.distributed.solve(PLAIN)


@pytest.mark.parametrize("wrong", [(2, 2), (-1, 2), (0, 0), 1, (0.0, 2)])
def test_route_refuses_a_share_that_does_not_exist(wrong):
    with pytest.raises(InputError, match="share must be"):
        torchnum.route(None, share=wrong)
