"""One split for a series, against the whole LP."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnum
from tests.deploy.linear_programs import instance, lexicographic, risk_of, travelled, worst
from torchnum import InputError, NUMWarning, Problem, deploy
from torchnum.deploy import master

FIGRET = Path(os.environ.get("TORCHNUM_TEST_DATA", "missing"), "figret")
RISKS = st.sampled_from(["mean", "worst", 0.5, 0.7, 0.99])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), RISKS, st.sampled_from([1, 2, 7]))
def test_it_is_the_lexicographic_optimum(seed, risk, count):
    problem, demand = instance(seed, count)
    least, mean, hops = lexicographic(problem, demand, risk)
    found = deploy.robust(problem, demand, risk=risk, tol=1e-7)
    each = worst(problem, demand, found.split)
    assert found.status == "optimal"
    assert np.allclose(problem.rates(found.split), 1)
    assert found.split.min() >= 0
    assert np.allclose(found.utilisation, each)
    assert found.value == pytest.approx(risk_of(each, risk)) == pytest.approx(least)
    assert found.lower_bound <= least * (1 + 1e-9)
    assert each.mean() <= mean * (1 + 1e-5)
    assert travelled(problem, demand) @ found.split.numpy() <= hops * (1 + 1e-4)


@pytest.mark.parametrize("risk", ["mean", "worst", 0.9])
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_default_gap_holds_in_any_unit(risk, unit):
    problem, demand = instance(1, 20, sessions=30, links=12)
    least = lexicographic(problem, demand, risk)[0] * 1e-4
    found = deploy.robust(
        problem.replace(capacity=problem.capacity * unit * 1e4), demand * unit, risk=risk
    )
    assert found.lower_bound * (1 - 1e-9) <= least <= found.value * (1 + 1e-9)
    assert found.gap == pytest.approx(found.value / found.lower_bound - 1, abs=1e-12)
    assert found.gap <= 1e-3


def test_idle_sessions_take_their_shortest_working_path():
    paths, session = [[0], [1], [0, 1, 3], [2], [0, 1], [2]], [0, 0, 1, 1, 1, 2]
    problem = Problem.from_paths(paths, [1, 3, 0, np.inf], session=session, num_sessions=4)
    found = deploy.robust(problem, [[4, 0, 0, 0], [8, 0, 0, 0]])
    assert found.split.tolist() == pytest.approx([0.25, 0.75, 0, 0, 1, 1])
    assert found.value == pytest.approx(1.5)
    nothing = deploy.robust(problem, np.zeros((2, 4)))
    assert (nothing.value, nothing.gap, nothing.status) == (0, 0, "optimal")


def test_the_problem_keeps_its_paths_and_its_precision():
    problem, demand = instance(2)
    problem = problem.to(torch.float32)
    before = problem.routes.links.clone()
    assert deploy.robust(problem, torch.tensor(demand)).split.dtype == torch.float32
    assert problem.routes.links.equal(before)


@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
def test_a_stop_keeps_the_best_split(monkeypatch, status):
    problem, demand = instance(1, 20, sessions=30, links=12)
    run = master.run_highs
    monkeypatch.setattr(
        master, "run_highs", lambda lp: (run(lp), signal.raise_signal(signal.SIGINT))[0]
    )
    with pytest.warns(NUMWarning, match="best split so far"):
        found = deploy.robust(problem, demand, time_limit=0 if status == "time_limit" else None)
    assert found.status == status
    assert found.value == pytest.approx(worst(problem, demand, found.split).mean())
    assert found.lower_bound <= lexicographic(problem, demand, "mean")[0] <= found.value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demand": [[1, 2, 3]]}, r"shape \(1, 3\)"),
        ({"demand": np.empty((0, 2))}, "a row for each traffic matrix"),
        ({"demand": [[1, 0], [np.nan, 0]]}, r"demand\[1, 0\] is nan"),
        ({"demand": [[-1, 0]]}, r"demand\[0, 0\] is -1"),
        ({"demand": [[1, 1]]}, "session 1 has traffic and no path"),
        ({"risk": 95}, "risk is 95"),
        ({"risk": "max"}, "risk is 'max'"),
        ({"tol": 0}, "tol is 0"),
        ({"time_limit": "soon"}, "time_limit is 'soon'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        deploy.robust(Problem.from_paths([[0], [1]], [1, 0]), **{"demand": [[1, 0]]} | options)


def test_what_is_not_built_is_refused():
    problem, demand = instance(0)
    with pytest.raises(InputError, match=r"deploy\.robust does not support path costs"):
        deploy.robust(problem.replace(cost=1), demand)


@pytest.mark.skipif(not FIGRET.exists(), reason="needs FIGRET's GÉANT series")
def test_half_of_geant_serves_the_other_half():
    files = FIGRET / "GEANT.json", FIGRET / "7.hist"
    series = torchnum.read_series(*files, path_file=FIGRET / "tunnels.txt")
    problem, half = torchnum.route(series.network), len(series) // 2
    split = deploy.robust(problem, series.demand[:half]).split
    later = problem.utilisation(problem.spread(split, demand=series.demand[half:])).amax(1)
    assert (later.numpy() / np.loadtxt(FIGRET / "7.opt")[half:]).mean() < 1.01
