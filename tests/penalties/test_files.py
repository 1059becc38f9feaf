"""Penalties in the command, saved files, batches and `certify`."""

import csv
import json
from pathlib import Path

import pytest
import torch
from click.testing import CliRunner

import torchnum
from tests.batch.batches import quietly
from tests.support import random_problem
from torchnum import InputError, Problem, balance, batch, solve
from torchnum.cli import main
from torchnum.penalties import Delay, FortzThorup, Overload

PROBLEM = random_problem(2, paths=3).replace(demand=0.05)


@pytest.mark.parametrize("penalty", [Delay(PROBLEM.capacity), Overload(2, 1.5), FortzThorup()])
def test_a_penalty_is_saved(penalty, tmp_path):
    problem = PROBLEM.replace(penalty=penalty)
    for value in (problem, solve(problem), balance(problem)):
        torchnum.save(value, tmp_path / "saved")
        assert repr(torchnum.load(tmp_path / "saved").penalty) == repr(value.penalty)
    with pytest.raises(InputError, match="function of your own as the penalty"):
        torchnum.save(problem.replace(penalty=lambda z, c: z), tmp_path / "saved")


def test_version_4_opens():
    problem, found, split = (
        torchnum.load(Path(__file__).with_name(f"{kind}-v4.npz"))
        for kind in ("problem", "solution", "balance")
    )
    assert repr(problem.penalty) == "Overload(mu=[1.0, 2.0], q=2.0)"
    assert split.penalty == pytest.approx(2 / 3, rel=1e-3)
    assert found.penalty == pytest.approx(solve(problem).penalty, rel=1e-2)


@pytest.mark.parametrize("time_limit", [None, 0])
@pytest.mark.parametrize(("together", "alone"), [(batch.solve, solve), (batch.balance, balance)])
def test_a_batch_agrees(together, alone, time_limit):
    problem = PROBLEM.replace(penalty=Delay(0.1))
    capacity = problem.capacity * torch.tensor([[1], [2], [3]])
    found = quietly(together, problem, capacity=capacity, time_limit=time_limit)
    best = alone(problem.replace(capacity=capacity[0]))
    assert found[0].utility <= best.dual_bound
    assert found.penalty[0] == found[0].penalty
    assert time_limit == 0 or found[0].penalty == pytest.approx(best.penalty, rel=1e-3)


def test_certify_grades_an_overload_as_it_is():
    problem = Problem.from_paths([[0]], [1], alpha=0, demand=3, penalty=Overload(2))
    assert torchnum.certify(problem, [2], [1]) == pytest.approx(
        0.5
    )  # 0 against 1, over a rate of 2


def test_a_checkpoint_knows_its_penalty(tmp_path):
    solve(PROBLEM.replace(penalty=Delay(1)), checkpoint=tmp_path / "run")
    with pytest.raises(InputError, match="penalties"):
        solve(PROBLEM.replace(penalty=Delay(2)), checkpoint=tmp_path / "run")


@pytest.mark.parametrize("command", ["solve", "balance"])
def test_the_command_shows_the_penalty(command, tmp_path):
    (tmp_path / "links.csv").write_text("source,target,capacity\nA,B,1\n")
    (tmp_path / "demands.csv").write_text("source,target,demand\nA,B,2\n")
    flags = [command, tmp_path / "links.csv", "--demands", tmp_path / "demands.csv"]
    flags += ["--out", tmp_path / "out", "--penalty"]
    result = CliRunner().invoke(main, [*map(str, flags), "overload:mu=0.1,q=2"])
    assert (result.exit_code, "Penalty" in result.output) == (0, True)
    assert json.loads((tmp_path / "out/summary.json").read_text())["penalty"] == pytest.approx(
        0.1, 0.01
    )
    links = list(csv.DictReader((tmp_path / "out/links.csv").read_text().splitlines()))
    assert [float(each["penalty"]) for each in links] == pytest.approx([0.1, 0], rel=0.01)
    assert float(links[0]["utilisation"]) == pytest.approx(2, rel=0.01)
    result = CliRunner().invoke(main, [*map(str, flags), "overload:x"])
    assert "--penalty is 'overload:x': write it as one of delay:mu=1" in result.output
