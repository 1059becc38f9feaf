"""Every path with the loop, files and the command, and what it is refused with."""

import csv
import json
import pickle
from math import inf
from pathlib import Path

import networkx as nx
import pytest
import torch
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnum
from tests.solvers.every_path.arcs import (
    greatest_utility,
    is_between,
    least_utilisation,
    random_network,
)
from torchnum import InputError, Network, NUMWarning, balance, route, solve
from torchnum.cli import main
from torchnum.io.report.answer import Answer
from torchnum.io.report.summary import summarize
from torchnum.networks.generators import geometric

SAVED = Path(__file__).parents[2] / "io" / "saved"
EITHER = pytest.mark.parametrize("run", [solve, balance])


@pytest.fixture(scope="module")
def problem():
    return route(geometric(12, neighbours=3), "all").replace(demand=0.3)


def square():
    """A to C has two routes, of capacities 1 and 2."""
    graph = nx.DiGraph()
    graph.add_edges_from(["AB", "BC"], capacity=1.0)
    graph.add_edges_from(["AD", "DC"], capacity=2.0, weight=2.0)
    nx.add_path(graph, "ABC", weight=1.0)
    return Network.from_networkx(graph, {("A", "C"): 6.0})


@EITHER
@pytest.mark.parametrize("stop", [20, 25])
def test_a_checkpoint_resumes_bit_for_bit(problem, run, stop, tmp_path):
    whole = run(problem)
    with pytest.warns(NUMWarning, match="max_iter"):
        run(problem, max_iter=stop, checkpoint=tmp_path / "run")
    resumed = run(problem, checkpoint=tmp_path / "run")
    assert resumed.iterations == whole.iterations > stop
    assert torch.equal(resumed.loads, whole.loads)
    assert torch.equal(resumed.prices, whole.prices)
    with pytest.raises(InputError, match="another problem"):
        run(route(random_network(12, demands="all"), "all"), checkpoint=tmp_path / "run")


@EITHER
def test_it_stops_when_asked_and_logs(problem, run, tmp_path):
    with pytest.warns(NUMWarning):
        assert run(problem, time_limit=0).status == "time_limit"
    with pytest.warns(NUMWarning):
        stopped = run(problem, callback=lambda check: check.iteration > 0, log_dir=tmp_path)
    assert stopped.status == "interrupted"
    assert list(tmp_path.rglob("events*"))


@EITHER
def test_saved_files_and_pickles_give_a_warm_start(problem, run, tmp_path):
    cold = run(problem)
    for name, value in [("problem", pickle.loads(pickle.dumps(problem))), ("solution", cold)]:
        torchnum.save(value, tmp_path / name)
    warm = run(torchnum.load(tmp_path / "problem"), warm_start=torchnum.load(tmp_path / "solution"))
    assert warm.iterations < cold.iterations / 2
    assert warm.utility == pytest.approx(cold.utility, rel=1e-3)


def test_version_3_files_still_open():
    problem = torchnum.load(SAVED / "problem-v3.npz")
    for name, total in [("solution", 3), ("balance", 6)]:
        _, found = torchnum.paths_in_use(problem, torchnum.load(SAVED / f"{name}-v3.npz"))
        assert sorted(found.path_rates.tolist()) == pytest.approx([total / 3, total / 1.5], 1e-3)


@pytest.mark.parametrize(
    "use",
    [
        lambda problem: solve(problem.replace(alpha=inf)),
        lambda problem: solve(problem, method="exp-num"),
        lambda problem: solve(problem, backend="torch"),
        lambda problem: problem.loads([]),
        torchnum.NUMLayer,
        torchnum.NUMModel,
        torchnum.NUMObjective,
    ],
)
def test_what_is_not_built_is_refused_by_name(use):
    with pytest.raises(InputError, match='paths="all"'):
        use(route(square(), "all"))


def test_an_answer_over_other_paths_is_refused():
    every, few = route(square(), "all"), route(square(), 2)
    with pytest.raises(InputError, match="is over given paths, but the problem is over every"):
        solve(every, warm_start=solve(few, backend="torch"))
    with pytest.raises(InputError, match="is over every path, but the problem is over given"):
        torchnum.paths_in_use(few, solve(every))


def test_the_command_lists_the_paths_in_use(tmp_path):
    (tmp_path / "net.csv").write_text("source,target,capacity\nA,B,1\nB,C,1\nA,D,2\nD,C,2\n")
    (tmp_path / "traffic.csv").write_text("source,target,demand,weight\nA,C,6,3\nA,B,1,1\n")
    flags = [tmp_path / "net.csv", "--demands", tmp_path / "traffic.csv", "--out", tmp_path]

    def command(*words):
        result = CliRunner().invoke(main, ["solve", "--alpha", "0", *map(str, [*flags, *words])])
        assert result.exit_code == 0, result.output
        return result.output

    def table(name):
        return list(csv.DictReader((tmp_path / name).read_text().splitlines()))

    assert "--paths all" in command("--backend", "torch")
    assert json.loads(command("--paths", "all", "--json"))["paths"] == "all"
    rates = {row["route"]: float(row["rate"]) for row in table("paths.csv")}
    assert rates == pytest.approx({"A > B > C": 1, "A > D > C": 2}, rel=1e-3)
    assert [row["limited_by"] for row in table("sessions.csv")] == ["link", "link"]


@given(st.integers(0, 10**6), st.sampled_from([0, 1, 2]), st.sampled_from([1, 2, "ecmp"]))
@settings(max_examples=10)
def test_the_summary_bounds_what_other_paths_could_add(seed, alpha, paths):
    network = random_network(seed, demands="all")
    problem = route(network, paths, alpha=alpha)

    def bound(run):
        return summarize(Answer(problem, run(problem, backend="torch"), network))["every_path"]

    assert is_between(-inf, greatest_utility(network, alpha)[0], bound(solve)["dual_bound"])
    assert bound(balance)["lower_bound"] <= least_utilisation(network) + 1e-7


@EITHER
def test_that_bound_is_tight_when_no_path_is_missing(run):
    problem = route(square(), 2)
    answer = Answer(problem, run(problem, backend="torch"), square())
    assert summarize(answer)["every_path"]["gap"] <= 1e-4
