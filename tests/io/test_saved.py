from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchnum
from tests.io.worked_example import worked_example
from tests.support import random_problem
from torchnum.io.saved import VERSIONS
from torchnum.storage import read_archive, write_archive

FIXTURES = Path(__file__).parent / "saved"


def assert_same_problem(actual, expected):
    for name in ("capacity", "weight", "demand", "alpha", "session"):
        torch.testing.assert_close(getattr(actual, name), getattr(expected, name), rtol=0, atol=0)
    assert torch.equal(actual.incidence.to_dense(), expected.incidence.to_dense())
    assert torch.equal(actual.routes.links, expected.routes.links)


def assert_same_solution(actual, expected):
    for field in fields(expected):
        got, wanted = getattr(actual, field.name), getattr(expected, field.name)
        assert type(got) is type(wanted)
        assert torch.equal(got, wanted) if torch.is_tensor(got) else got == wanted


def round_trip(value, folder):
    torchnum.save(value, folder / "saved")
    return torchnum.load(folder / "saved")


def test_version_1_files_still_open():
    problem, solution, _ = worked_example()
    assert_same_problem(torchnum.load(FIXTURES / "problem-v1.npz"), problem)
    assert_same_solution(torchnum.load(FIXTURES / "solution-v1.npz"), solution)


@given(st.integers(0, 1000), st.booleans(), st.sampled_from([torch.float32, torch.float64]))
def test_problems_round_trip(tmp_path_factory, seed, fractional, dtype):
    problem = random_problem(seed, paths=3, demands=True, fractional=fractional).to(dtype)
    assert_same_problem(round_trip(problem, tmp_path_factory.mktemp("saved")), problem)


@pytest.mark.parametrize("paths", [[], [[2, 0, 1], []]], ids=["empty", "travel order"])
def test_odd_problems_round_trip(tmp_path, paths):
    problem = torchnum.Problem.from_paths(paths, [1, 0, np.inf], alpha=np.inf, demand=1)
    assert_same_problem(round_trip(problem, tmp_path), problem)


def test_a_solution_round_trips_and_warm_starts(tmp_path):
    problem = random_problem(1, paths=2, sessions=30)
    solution = torchnum.solve(problem)
    loaded = round_trip(solution, tmp_path)
    assert_same_solution(loaded, solution)
    assert torchnum.solve(problem, warm_start=loaded).iterations < solution.iterations


@pytest.mark.parametrize(
    ("kind", "name", "value", "fault"),
    [
        ("problem", "links", [0, 1, 0, 3], "a link is unknown"),
        ("problem", "links", [0, -1, 0, 2], "a link is unknown"),
        ("problem", "links", [0.0, 1, 0, 2], "wrong type"),
        ("problem", "ptr", [0, 3, 2, 4], "ptr"),
        ("problem", "values", [1, np.nan, 1, 1], "positive"),
        ("problem", "capacity", [1.0, -1, 1], "capacity.*negative"),
        ("problem", "session", [0, 7, 0], "num_sessions"),
        ("problem", "weight", None, "lacks 'weight'"),
        ("solution", "prices", [0.0, 1], "wrong shape"),
        ("solution", "path_rates", [np.nan, 1, 1], "NaN"),
        ("solution", "iterations", np.inf, "infinity"),
    ],
)
def test_a_tampered_file_is_refused_by_name(tmp_path, kind, name, value, fault):
    archive = read_archive(FIXTURES / f"{kind}-v1.npz", VERSIONS)
    archive.arrays.pop(name, None)
    if value is not None:
        archive.arrays[name] = np.array(value)
    write_archive(tmp_path / "bad.npz", archive)
    with pytest.raises(torchnum.InputError, match=rf"bad\.npz is not a valid {kind}.*{fault}"):
        torchnum.load(tmp_path / "bad.npz")


def test_other_things_are_neither_saved_nor_loaded(tmp_path):
    with pytest.raises(torchnum.InputError, match="Problem or a Solution"):
        torchnum.save(tmp_path / "x", worked_example()[0])
    torch.save({}, tmp_path / "pickled.pt")
    for name in ("pickled.pt", "absent.npz"):
        with pytest.raises(torchnum.InputError, match=name):
            torchnum.load(tmp_path / name)
