"""A time limit or Ctrl-C ends the search in the middle of a step, and loses nothing."""

import signal
from math import inf

import highspy
import pytest
from numpy.testing import assert_allclose

from tests.solver_parts import presolve
from tests.solvers.max_min.references import highs_rates
from tests.support import assert_feasible, random_problem
from torchnum import solve
from torchnum.limits import Limit
from torchnum.solvers.methods.max_min import levels, reroute, stopping
from torchnum.solvers.methods.max_min.method import MaxMin

PROBLEM = random_problem(0, links=12, sessions=30, paths=3, alpha=inf, demands=True)
ON_THREAD = pytest.mark.parametrize("large_lp", [inf, 0], ids=["inline", "on a thread"])


class Countdown(Limit):
    """Long past once it has been consulted so many times."""

    def __init__(self, looks):
        super().__init__()
        self.looks = looks

    def seconds_left(self):
        self.looks -= 1
        return inf if self.looks >= 0 else -inf


def finished(method):
    method.advance(method.max_iter)
    return method.search.answer()


@pytest.mark.parametrize(
    ("large_lp", "hard"), [(inf, inf), (0, inf), (inf, -1)], ids=["inline", "thread", "smoothed"]
)
def test_a_search_cut_short_anywhere_resumes_bit_for_bit(monkeypatch, large_lp, hard):
    monkeypatch.setattr(levels, "_HARD", hard)
    instance = presolve(PROBLEM)
    straight = finished(MaxMin(instance, None))
    monkeypatch.setattr(stopping, "_LARGE_LP", large_lp)
    monkeypatch.setattr(reroute, "_PIECE", 20)
    counter = Countdown(10**9)
    with counter.applied():
        finished(MaxMin(instance, None))
    needed = 10**9 - counter.looks
    for looks in range(0, needed * 3 // 4, needed // 16):
        cut, resumed = MaxMin(instance, None), MaxMin(instance, None)
        with Countdown(looks).applied():
            cut.advance(cut.max_iter)
        assert not cut.search.finished
        assert (
            instance.sessions.sum(straight.path_rates) <= cut.search.ceiling() * (1 + 1e-9)
        ).all()
        resumed.load_state_dict(cut.state_dict())
        answer = finished(resumed)
        assert answer.path_rates.equal(straight.path_rates)
        assert answer.prices.equal(straight.prices)


def test_water_filling_stops_after_the_round_in_which_the_limit_passes():
    method = MaxMin(presolve(random_problem(0, links=20, sessions=50, paths=1, alpha=inf)), None)
    method.instance.backend.fill_after = inf
    with Countdown(0).applied():
        method.advance(10)
    assert (method.search.rounds, method.search.finished) == (1, False)


@ON_THREAD
def test_ctrl_c_stops_highs_itself_and_leaves_a_checkpoint(monkeypatch, tmp_path, large_lp):
    run, statuses, file = highspy.Highs.run, [], tmp_path / "checkpoint"

    def pressed_in_the_third(solver):
        if len(statuses) == 2:
            signal.raise_signal(signal.SIGINT)
            while not limit[0].reached():  # on a thread, until the main one has handled it
                pass
        run(solver)
        statuses.append(solver.getModelStatus().name)

    def run_highs(solver):
        limit[:] = [stopping.current_limit()]
        return stopping.run_highs(solver)

    limit = []
    with monkeypatch.context() as patch:
        patch.setattr(stopping, "_LARGE_LP", large_lp)
        patch.setattr(stopping, "_POLL_SECONDS", 0.2)
        patch.setattr(stopping, "STEP_GRACE", 0)
        patch.setattr(reroute, "run_highs", run_highs)
        patch.setattr(highspy.Highs, "run", pressed_in_the_third)
        with pytest.warns(UserWarning, match="on an interrupt"):
            early = solve(PROBLEM, checkpoint=file)
    assert early.status == "interrupted"
    assert statuses[2:] in ([], ["kInterrupt"])  # a thread may not have ended yet
    assert_feasible(PROBLEM, early)
    exact = highs_rates(PROBLEM)
    assert (exact <= early.rates.numpy() * (1 + early.gap)).all()
    resumed = solve(PROBLEM, checkpoint=file)
    assert resumed.path_rates.equal(solve(PROBLEM).path_rates)
    assert_allclose(resumed.rates, exact, rtol=1e-5)
