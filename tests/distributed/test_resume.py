"""Checkpoints under `kill -9`, on one process and on several."""

import itertools
import os
import shutil
from pathlib import Path

import pytest

from tests.processes import KILLED, die, joined, on_ranks, share
from tests.support import random_problem
from torchnum import InputError, distributed, solve
from torchnum.distributed import RankError

PROBLEM = random_problem(2, sessions=12, paths=3, demands=True, decades=2)
CUTS = {1: [0, 12], 2: [0, 5, 12], 3: [0, 9, 9, 12]}


def run(rank, size, path, victim=None, moment=None, problem=PROBLEM):
    """Save at every check. The victim dies at a `moment` of its third save."""
    if rank == victim:
        replace, saves = Path.replace, itertools.count(1)

        def replace_or_die(draft, target):
            if next(saves) < 3:
                return replace(draft, target)
            if moment == "half written":
                os.truncate(draft, draft.stat().st_size // 2)
            else:
                replace(draft, target)
            return die()

        Path.replace = replace_or_die
    seen, local = [], share(problem, CUTS[size], rank)
    solver = solve if size == 1 else distributed.solve
    solution = solver(local, checkpoint=path, checkpoint_every=0, callback=seen.append)
    return solution, seen[0].iteration


@pytest.fixture(scope="module")
def unbroken():
    return {size: [each for each, _ in on_ranks(size, run, size, None)] for size in CUTS}


@pytest.mark.parametrize(
    ("size", "victim", "moment", "resumes_at"),
    [
        (1, 0, "half written", 10),
        (1, 0, "in place", 20),
        (2, 0, "half written", 10),  # when the other rank has already written its part
        (2, 0, "in place", 20),
        (2, 1, "half written", 10),
        (3, 2, "in place", 10),
    ],
)
def test_after_a_kill_the_same_call_reaches_the_same_answer(
    unbroken, tmp_path, size, victim, moment, resumes_at
):
    path = tmp_path / "run.ckpt"
    outcomes = on_ranks(size, run, size, path, victim, moment)
    assert outcomes.pop(victim) == KILLED
    assert all(isinstance(outcome, RankError) for outcome in outcomes)

    parts, starts = zip(*on_ranks(size, run, size, path), strict=True)
    expected = unbroken[size]
    assert set(starts) == {resumes_at}
    assert (parts[0].status, parts[0].iterations) == ("optimal", expected[0].iterations)
    assert joined(parts, "path_rates").equal(joined(expected, "path_rates"))
    assert parts[0].prices.equal(expected[0].prices)
    assert len(list(tmp_path.iterdir())) == size  # no draft and no old part is left


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_set_that_does_not_fit_is_refused_on_all_ranks_and_left_alone(tmp_path):
    path, other = tmp_path / "one" / "run.ckpt", tmp_path / "other" / "run.ckpt"
    for each in (path, other):
        on_ranks(2, run, 2, each)
    (part,) = path.parent.glob("*.rank1?")

    def refused(words, size=2, problem=PROBLEM):
        before = contents(path.parent)
        errors = on_ranks(size, run, size, path, None, None, problem)
        assert {(type(error), str(error)) for error in errors} == {(InputError, str(errors[0]))}
        assert words in str(errors[0])
        assert str(path) in str(errors[0])
        assert contents(path.parent) == before

    refused("saved by 2 processes, not 3", size=3)
    refused("saved by 2 processes, not 1", size=1)
    weight = PROBLEM.weight.clone()
    weight[-1] *= 2
    refused("another problem, with other weights", problem=PROBLEM.replace(weight=weight))
    shutil.copy(other.with_name(part.name), part)
    refused("not saved together")
    os.truncate(part, 1000)
    refused(f"{part} is damaged")
    part.unlink()
    refused(f"lacks its part {part}")


def fill_the_disk_of_rank_1(rank, path):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    def callback(check):
        if rank == 1 and check.iteration == 20:
            os.fsync = full

    local = share(PROBLEM, CUTS[2], rank)
    return distributed.solve(local, checkpoint=path, checkpoint_every=0, callback=callback).status


def test_one_full_disk_costs_neither_the_solve_nor_the_last_checkpoint(tmp_path):
    path = tmp_path / "run.ckpt"
    assert on_ranks(2, fill_the_disk_of_rank_1, path) == ["optimal"] * 2
    assert [start for _, start in on_ranks(2, run, 2, path)] == [10, 10]
