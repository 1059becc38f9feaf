"""The harness behind the comparisons: it must be fair to the peers and honest about time-outs."""

import os
import time
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from math import inf

import numpy as np
import pytest

from experiments.benchmarks import __main__ as command
from experiments.benchmarks import (
    convergence,
    iteration,
    large,
    objective,
    peers,
    results,
    routing,
    warm_start,
)
from experiments.benchmarks.dual_peer import Dual
from experiments.benchmarks.formulations import Program
from experiments.benchmarks.isolation import TIMED_OUT, Outcome, isolated
from experiments.benchmarks.peer_solvers import PEERS, Setting, solve_by_peer
from experiments.benchmarks.peers import SHORT_OF_GAP, Trial
from experiments.benchmarks.timings import as_arrays
from experiments.benchmarks.workloads import SMALL, Workload, wan
from experiments.report import DOCS, MEASURED, table
from torchnum import certify, route


@cache
def shape_of(workload):
    return as_arrays(workload.problem())


CASES = [
    (name, workload)
    for name in PEERS
    for workload in (
        Workload(SMALL, 3, 0),
        Workload(SMALL, 2, 1),
        Workload(SMALL, 1, 2),
        Workload(30),
    )
    if PEERS[name].applies(shape_of(workload))
]


@pytest.mark.parametrize(("name", "workload"), CASES, ids=str)
def test_each_peer_solves_the_same_problem(name, workload):
    if find_spec(PEERS[name].package) is None:
        pytest.skip(f"needs {PEERS[name].package}")
    problem = workload.problem()
    peer, arrays = PEERS[name], as_arrays(problem)
    iterations = peer.iterations(arrays, 1e-6) if peer.iterations else 0
    call = (name, arrays, Setting(1e-7, 1, workload.paths == 2, iterations), False, 0)
    # OR-Tools and highspy each bring a HiGHS, which another test may have loaded already.
    apart = peer.package in ("ortools", "highspy")
    answer = isolated(solve_by_peer, *call, threads=1).result() if apart else solve_by_peer(*call)
    assert certify(problem, answer.path_rates, answer.prices) < 1e-5


@pytest.mark.parametrize("workload", [Workload(SMALL, 1, 1), Workload(200, 1, 2)], ids=str)
def test_the_dual_peer_stops_as_soon_as_it_has_the_gap(workload):
    problem = workload.problem()
    dual = Dual(as_arrays(problem))
    count = dual.iterations_to(1e-4)
    sooner, then = (certify(problem, *dual.minimize(each)) for each in (count - 1, count))
    assert then <= 1e-4 < sooner


def test_the_peers_program_does_not_depend_on_units():
    arrays = as_arrays(Workload(SMALL, 2, 2).problem())
    in_bits = replace(arrays, capacity=1e9 * arrays.capacity, demand=1e9 * arrays.demand)
    np.testing.assert_allclose(Program(in_bits).rows.data, Program(arrays).rows.data)
    np.testing.assert_allclose(Program(in_bits).weight, Program(arrays).weight)


def test_a_peer_is_stopped_at_its_limit():
    arrays = as_arrays(Workload(3000).problem())
    outcome = isolated(solve_by_peer, "SCS", arrays, Setting(1e-12, 1), False, 0.01, threads=1)
    assert (outcome.value, outcome.failure) == (None, TIMED_OUT)


def test_a_child_has_its_own_threads_and_peak_and_may_fail():
    outcome = isolated(os.getenv, "OMP_NUM_THREADS", threads=3)
    assert outcome.value == "3"
    assert 1e6 < outcome.peak < 1e8  # far below this process, which holds torch
    with pytest.raises(RuntimeError, match="exit status 1"):
        isolated(time.sleep, -1, threads=1).result()


@pytest.mark.parametrize(
    ("gap_at", "tolerance", "failure"),
    [
        (lambda tolerance: 5 * tolerance, 1e-5, ""),
        (lambda tolerance: 0.0, 1e-1, ""),
        (lambda tolerance: 0.4, 1e-3, SHORT_OF_GAP),
    ],
)
def test_the_loosest_tolerance_that_reaches_the_gap_is_kept(gap_at, tolerance, failure):
    def attempt(tried):
        gap = gap_at(tried)
        if gap > 1e-4:
            return Trial("peer", inf, 1, Setting(tried, 1), gap, SHORT_OF_GAP)
        return Trial("peer", 1 / tried, 1, Setting(tried, 1), gap)

    trial = peers.loosest(attempt)
    assert (trial.setting.tolerance, trial.failure) == (pytest.approx(tolerance), failure)


@pytest.mark.parametrize(
    ("trials", "cells"),
    [
        ([(30, TIMED_OUT)], ["all > 30 s", "500 ms", "> 60×"]),
        ([(15, TIMED_OUT)], ["all > 15 s", "500 ms", "> 30×"]),
        ([(20, ""), (20, TIMED_OUT)], ["peer 20 s", "500 ms", "40×"]),
        ([(inf, SHORT_OF_GAP)], ["none reached the gap", "500 ms", ""]),
    ],
)
def test_a_time_out_is_only_a_lower_bound(trials, cells):
    ours = Trial("torchnum", 0.5, 1, None, 1e-5)
    theirs = [Trial("peer", seconds, 1, None, inf, failure) for seconds, failure in trials]
    assert peers.tabulate(Workload(10), [ours, ours, *theirs])["summary"][1:4] == cells


def test_our_time_is_not_reported_short_of_the_gap():
    ours = Trial("torchnum", 0.5, 1, None, 1e-3)
    with pytest.raises(RuntimeError, match="stopped at gap"):
        peers.tabulate(Workload(10), [ours, ours, Trial("peer", 20, 1)])


def test_the_page_shows_the_stored_rows():
    page = (DOCS / "benchmarks.md").read_text("utf-8")
    rows = results.stored_rows("peers", peers.ROWS)
    assert peers.summary_table(rows) in page
    assert peers.detail_table(rows) in (MEASURED / "benchmarks.md").read_text("utf-8")
    assert table(large.HEADER, results.stored_rows("large", large.ROWS)) in page


def test_a_row_can_be_measured_again_alone(monkeypatch, tmp_path):
    monkeypatch.setattr(results, "MEASURED", tmp_path)
    for key, row in (("b", [1]), ("a", [2]), ("b", [3])):
        results.store_row("table", key, row)
    assert results.stored_rows("table", "abc") == [[2], [3]]


def test_the_wan_workload_is_as_described():
    problem = route(wan("sndlib/germany50"))
    assert problem.num_sessions == 50 * 49
    assert set(problem.capacity.tolist()) == {10, 40, 100}
    overload = problem.routes.loads(problem.demand) / problem.capacity
    assert np.percentile(overload, 90) == pytest.approx(4)


@pytest.mark.parametrize(
    "benchmark",
    [convergence, iteration, large, objective, peers, routing, warm_start],
)
def test_quick_mode_prints_a_table(monkeypatch, capsys, benchmark):
    def in_this_process(function, *arguments, **_):
        if function is solve_by_peer:
            arguments = (*arguments[:-2], False, 0)  # no alarm, which would end the test run
        return Outcome(function(*arguments), 10**8)

    monkeypatch.setattr(benchmark, "isolated", in_this_process, raising=False)
    monkeypatch.delattr(benchmark, "publish")
    benchmark.main(["--quick"])
    assert "| --- |" in capsys.readouterr().out
    assert benchmark.__name__.rpartition(".")[2] in command.benchmarks()
    assert "workloads" not in command.benchmarks()
