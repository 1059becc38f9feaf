"""Splits in whole parts, against enumeration and the bound of the whole LP."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnum
from tests.deploy.linear_programs import instance, lexicographic, risk_of, worst
from torchnum import InputError, NUMWarning, Problem, deploy

TWO_WAYS = Problem.from_paths([[0], [1]], [1, 2], session=[0, 0], demand=3)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 3, 16]),
    st.sampled_from([None, 1, 2]),
    st.sampled_from([(1, "mean"), (5, "mean"), (5, "worst"), (5, 0.5)]),
)
def test_the_split_is_whole_and_its_figures_are_true(seed, parts, max_paths, series):
    (problem, demand), risk = instance(seed, series[0]), series[1]
    start = deploy.robust(problem, demand, risk=risk).split
    found = deploy.quantize(
        problem, start, parts=parts, max_paths=max_paths, demand=demand, risk=risk
    )
    counts, least = found.split * parts, lexicographic(problem, demand, risk)[0]
    assert np.allclose(counts, counts.round())
    assert np.allclose(problem.rates(counts), parts)
    assert problem.rates(counts > 0).max() <= (max_paths or parts)
    assert found.value == pytest.approx(risk_of(worst(problem, demand, found.split), risk))
    assert least / (1 + 1e-3) <= found.lower_bound <= least * (1 + 1e-9)
    assert found.status == ("optimal" if found.gap <= 1e-3 else "feasible")


@pytest.mark.parametrize("seed", range(3))
def test_single_paths_are_as_good_as_the_best_of_all(seed):
    problem, demand = instance(seed, 1, sessions=6, links=5)
    choices = [np.flatnonzero(problem.session == each) for each in range(problem.num_sessions)]
    splits = np.eye(problem.num_paths)[list(product(*choices))].sum(1)
    found = deploy.quantize(problem, deploy.robust(problem, demand).split, parts=1)
    assert found.value == pytest.approx(worst(problem, demand, splits.T).min(), rel=1e-3)


@pytest.mark.parametrize("name", ["geant", "germany50", "cost266"])
def test_backbones_lose_little(name):
    pytest.importorskip("topohub")
    problem = torchnum.route(torchnum.read_network(f"topohub:sndlib/{name}", capacity=1), 4)
    split = deploy.robust(problem, problem.demand).split
    assert deploy.quantize(problem, split).gap <= 0.002
    assert deploy.quantize(problem, split, parts=8, max_paths=2).gap <= 0.01


def test_the_gap_is_from_the_unrestricted_bound():
    found = deploy.quantize(TWO_WAYS, [1 / 3, 2 / 3], parts=4)
    assert (found.split.tolist(), found.value, found.status) == ([0.25, 0.75], 1.125, "feasible")
    assert found.gap == pytest.approx(0.125, abs=1e-3)


def test_a_limit_keeps_what_fits():
    problem = Problem.from_paths([[0], [1], [2], [3]], 1, session=[0, 0, 1, 1], demand=[1.2, 0.9])
    found = deploy.quantize(problem, [1, 0, 1, 0], parts=4, limit=0.95)
    assert found.split[2:].tolist() == [1, 0]
    assert found.utilisation <= 0.95


def test_failed_links_and_needless_detours_get_no_parts():
    paths, session = [[0], [1], [2, 3], [3], [4]], [0, 0, 1, 1, 1]
    problem = Problem.from_paths(paths, [1, 0, 9, 9, 0], session=session, demand=1)
    assert deploy.quantize(problem, [0.5, 0.5, 0.5, 0, 0.5]).split.tolist() == [1, 0, 0, 1, 0]


def test_a_stop_still_gives_whole_parts():
    with pytest.warns(NUMWarning, match="time_limit"):
        found = deploy.quantize(TWO_WAYS, [0.6, 0.4], parts=4, time_limit=0)
    assert (found.split.tolist(), found.status) == ([0.5, 0.5], "time_limit")


@pytest.mark.parametrize("options", [{"parts": 0}, {"parts": 2.5}, {"max_paths": 0}, {"limit": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=f"{next(iter(options))} is"):
        deploy.quantize(TWO_WAYS, [1, 0], **options)


def test_branching_finds_what_no_single_move_does():
    pytest.importorskip("topohub")
    problem = torchnum.route(torchnum.read_network("topohub:sndlib/di-yuan", capacity=1), 4)
    found = deploy.quantize(problem, deploy.robust(problem, problem.demand).split)
    assert found.gap == pytest.approx(1 / 32, abs=1e-3)  # the optimum, by SciPy's milp
