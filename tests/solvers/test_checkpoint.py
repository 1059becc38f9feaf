"""Checkpoints on one process. tests/distributed has those that kill it."""

import os
import shutil
import time
from math import inf
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchnum
from tests.solver_parts import METHODS
from tests.support import random_problem
from torchnum import InputError, NUMWarning, Problem, solve
from torchnum.solvers.checkpoint.files import VERSION
from torchnum.storage import read_archive, write_archive

pytestmark = pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")

FIXTURE = Path(__file__).with_name("checkpoint-v1.ckpt")  # of LINE, after 10 iterations
LINE = Problem.from_paths([[0], [1], [2], [0, 1, 2]], [1, 1, 1], weight=[1, 1, 1, 9])
SPLIT = Problem.from_paths([[0], [1], [1], [2]], [1, 2, 3], session=[0, 0, 1, 1], demand=[1, 2])
PROBLEM = random_problem(3, sessions=20, demands=True, decades=3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


def resume(problem, path, **options):
    """The solution, and the iteration that it started from."""
    seen = []
    return solve(problem, checkpoint=path, callback=seen.append, **options), seen[0].iteration


LINEAR = random_problem(3, links=40, sessions=300, paths=2, alpha=0, demands=True)
CASES = {
    **{method: (PROBLEM, method) for method in METHODS},
    "dual-coordinate": (random_problem(3, links=300, sessions=200), "dual-coordinate"),
    "primal-coordinate": (LINEAR, "primal-coordinate"),
    "float32": (PROBLEM.to(torch.float32), "auto"),
    "water-filling": (random_problem(3, links=150, sessions=400, alpha=inf), "max-min"),
    "levels": (random_problem(3, links=12, sessions=30, paths=3, alpha=inf), "max-min"),
}


@pytest.mark.parametrize(("problem", "method"), CASES.values(), ids=CASES)
def test_every_method_resumes_bit_for_bit(path, problem, method):
    stride = solve(problem, method=method, callback=lambda c: c.iteration > 0).iterations
    options = {"method": method, "tol": 1e-6, "max_iter": 5 * stride}
    unbroken = solve(problem, **options)
    stopped = solve(problem, checkpoint=path, callback=lambda c: c.iteration > 0, **options)
    resumed, start = resume(problem, path, **options)

    assert (stopped.status, start) == ("interrupted", stride)
    assert (resumed.status, resumed.iterations) == (unbroken.status, unbroken.iterations)
    assert resumed.path_rates.equal(unbroken.path_rates)
    assert resumed.prices.equal(unbroken.prices)
    assert [c.iteration for c in resumed.history] == [c.iteration for c in unbroken.history]


def test_a_finished_solve_answers_at_once_and_goes_on_to_a_finer_tol(path):
    first = solve(PROBLEM, checkpoint=path)
    again, start = resume(PROBLEM, path)
    assert (again.status, again.iterations, start) == ("optimal", *[first.iterations] * 2)
    assert again.rates.equal(first.rates)
    finer, start = resume(PROBLEM, path, tol=1e-9)
    assert (finer.status, start) == ("optimal", first.iterations)
    assert finer.gap <= 1e-9


def test_saves_follow_the_clock_and_time_limit_counts_each_call_alone(path, monkeypatch):
    now, saved = [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def a_second_a_check(check):
        now[0] += 1
        if path.exists():
            saved.append(read_archive(path, {"checkpoint": VERSION}).metadata["state"]["iteration"])

    options = {"tol": 1e-30, "checkpoint": path, "callback": a_second_a_check}
    first = solve(PROBLEM, checkpoint_every=2, time_limit=5, **options)
    assert (first.iterations, saved) == (40, [10, 10, 30])
    second = solve(PROBLEM, time_limit=3, **options)
    assert (second.status, second.iterations, second.seconds) == ("time_limit", 60, 8)


def test_the_first_format_still_resumes(path):
    shutil.copy(FIXTURE, path)
    solution, start = resume(LINE, path, tol=1e-8)
    assert (solution.status, start) == ("optimal", 10)
    assert solution.rates.tolist() == pytest.approx([0.25, 0.25, 0.25, 0.75], rel=1e-6)


def test_the_second_format_still_resumes(path):
    shutil.copy(FIXTURE.with_name("checkpoint-v2.ckpt"), path)  # of SPLIT, after 5 iterations
    seen = []
    result = torchnum.balance(SPLIT, checkpoint=path, tol=1e-8, callback=seen.append)
    assert (result.status, seen[0].iteration) == ("optimal", 5)
    assert result.utilisation == pytest.approx(0.5)


def assert_refused(path, words, problem=LINE, **options):
    before = path.read_bytes()
    with pytest.raises(InputError, match=words) as refusal:
        solve(problem, checkpoint=path, **options)
    assert str(path) in str(refusal.value)
    assert path.read_bytes() == before


def test_another_problem_or_method_is_refused_by_name(path):
    shutil.copy(FIXTURE, path)
    rerouted = Problem.from_paths([[1], [0], [2], [0, 1, 2]], [1, 1, 1], weight=LINE.weight)
    assert_refused(path, r"other paths\.", rerouted)
    assert_refused(path, r"other capacities\.", LINE.replace(capacity=[1, 1, 1 + 1e-12]))
    assert_refused(path, r"other demands, weights\.", LINE.replace(demand=5, weight=1))
    assert_refused(path, r"other alpha\.", LINE.replace(alpha=2))
    assert_refused(path, "method 'primal-dual', not 'admm'", method="admm")


def test_other_files_are_refused_and_left_alone(path):
    path.write_text("source,target\n")
    assert_refused(path, "not a torchnum checkpoint")
    torchnum.save(LINE, path)
    assert_refused(path, "holds a 'problem'")
    archive = read_archive(FIXTURE, {"checkpoint": VERSION})
    write_archive(path, archive._replace(version=VERSION + 1))
    assert_refused(path, "upgrade torchnum")
    for incomplete in (archive._replace(metadata={}), archive._replace(arrays={})):
        write_archive(path, incomplete)
        assert_refused(path, "is damaged")


@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_damage_is_refused_unless_it_changes_nothing(tmp_path_factory, place, cut):
    path, data = tmp_path_factory.mktemp("damage") / "run.ckpt", bytearray(FIXTURE.read_bytes())
    path.write_bytes(data)
    expected, at = solve(LINE, checkpoint=path, max_iter=20).rates, int(place * len(data))
    data[at] ^= 0x10
    path.write_bytes(data[:at] if cut else data)
    try:
        rates = solve(LINE, checkpoint=path, max_iter=20).rates
    except InputError:
        assert_refused(path, "damaged|expands")
    else:  # a zip file has bytes that nothing reads, such as its dates
        assert not cut
        assert rates.equal(expected)


def test_a_full_disk_warns_once_and_the_solve_goes_on(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(NUMWarning, match="cannot save the checkpoint") as caught:
        assert solve(PROBLEM, checkpoint=path, checkpoint_every=0).status == "optimal"
    assert len(caught) == 1
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"checkpoint": ""}, "name of a file"),
        ({"checkpoint": True}, "name of a file"),
        ({"checkpoint": "."}, "it is a folder"),
        ({"checkpoint": Path(__file__, "run.ckpt")}, "is not a folder"),
        ({"checkpoint_every": -1}, "checkpoint_every"),
    ],
)
def test_bad_options_are_refused_before_the_first_iteration(options, words):
    with pytest.raises(InputError, match=words):
        solve(LINE, callback=pytest.fail, **options)
