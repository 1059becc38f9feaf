"""Series and failures, from the command line and from Python."""

import json
import os
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import torchnum
from tests.batch.batches import least_utilisation
from tests.processes import on_ranks
from torchnum import InputError, batch
from torchnum.cli import main

# A triangle, and D on a spur. Two paths from A reach C, and two reach D.
LINKS = "source,target,capacity\nA,B,4\nB,C,4\nA,C,6\nC,D,10\n"
DEMANDS = "source,target,demand\nA,C,5\nA,D,2\n"
SERIES = "time,source,target,demand\nmon,A,C,5\nmon,A,D,2\n=tue,A,C,12\n=tue,A,D,3\nwed,A,D,1\n"
ONE, MANY = (["links.csv", "--demands", name, "--paths", "2"] for name in ("one.csv", "many.csv"))


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"links.csv": LINKS, "one.csv": DEMANDS, "many.csv": SERIES}.items():
        Path(name).write_text(text)


@pytest.fixture
def network():
    return torchnum.read_network("links.csv", "one.csv")


def run(*arguments, code=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def near(expected):
    return pytest.approx(expected, rel=2e-4, abs=1e-3)


def test_balance_on_a_series():
    printed = run("balance", *MANY, "--out", "out", "--plot", "series.svg")
    table, summary = pd.read_csv("out/series.csv"), json.loads(Path("out/summary.json").read_text())
    assert table.time.tolist() == ["mon", "'=tue", "wed"]
    assert table.utilisation.tolist() == near([0.7, 1.5, 0.1])
    assert summary["utilisation"] == near(1.5)
    expected = {"median": 0.7, "percentile_95": 1.42, "worst": 1.5, "worst_snapshot": 1}
    assert summary["over_time"]["utilisation"].pop("worst_time") == "=tue"
    assert summary["over_time"]["utilisation"] == near(expected)
    assert "=tue (snapshot 1)" in printed.stdout
    assert not printed.stderr
    assert "at =tue" in Path("series.svg").read_text()


def test_solve_on_a_series():
    summary = json.loads(run("solve", *MANY, "--json", "--out", "out", "--plot", "s.svg").stdout)
    assert pd.read_csv("out/series.csv").throughput.tolist() == near([7, 10, 1])
    assert summary["over_time"]["demand_unmet"]["worst"] == near(1 / 3)
    assert json.loads(run("solve", *MANY, "--at", "wed", "--json").stdout)["throughput"] == near(1)


def test_a_snapshot_that_is_refused_is_a_row_of_its_own():
    Path("links.csv").write_text(LINKS + "E,F,1\n")
    Path("many.csv").write_text(SERIES + "thu,A,E,1\n")
    assert "snapshot 'thu': not solved" in run("balance", *MANY, "--out", "out", code=1).stderr
    table = pd.read_csv("out/series.csv")
    assert table.status.tolist() == ["optimal"] * 3 + ["invalid"]
    assert np.isnan(table.utilisation[3])


def test_a_run_that_is_stopped_still_reports():
    printed = run("solve", *MANY, "--time-limit", "0", "--out", "out", "--plot", "s.svg", code=1)
    assert "before 3 of the snapshots had begun" in printed.stderr
    assert set(pd.read_csv("out/series.csv").status) == {"time_limit"}


def test_figrets_optima_are_reproduced(shared_data):
    folder = shared_data / "figret"
    files = ["--demands", f"{folder}/7.hist", "--path-file", f"{folder}/tunnels.txt"]
    run("balance", f"{folder}/GEANT.json", *files, "--out", "out")
    found = pd.read_csv("out/series.csv").utilisation
    np.testing.assert_allclose(found, np.loadtxt(folder / "7.opt"), rtol=1e-4)


def test_failures_are_ranked_by_traffic_lost():
    printed = run("solve", *ONE, "--fail", "links", "--out", "out", "--plot", "map.svg")
    table = pd.read_csv("out/failures.csv")
    assert table.failure.tolist()[:2] == ["A - C", "C - D"]
    assert table.lost.tolist() == near([3, 2, 1, 1])
    assert table.throughput.tolist() == near([4, 5, 6, 6])
    assert table.cut_off.fillna("").tolist() == ["", "A -> D", "", ""]
    assert pd.read_csv("out/cut_off.csv").values.tolist() == [["C - D", 1, "A", "D", 2]]
    assert "A -> D" in printed.stdout
    assert "1. A - C" in Path("map.svg").read_text()


def test_demands_that_are_cut_off_do_not_stop_balance():
    summary = json.loads(run("balance", *ONE, "--fail", "nodes", "--json").stdout)
    worst = {each["failure"]: each["utilisation"] for each in summary["worst"]}
    assert worst == near({"B": 7 / 6, "D": 0.5, "A": 0, "C": 0})
    assert (summary["utilisation"], summary["failures_that_cut_off"]) == (near(7 / 6), 3)


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        (1, [7 / 6, 7 / 6, 0, 5 / 6]),
        ("ecmp", [7 / 6, 7 / 6, 7 / 4, 5 / 6]),
        ("all", [7 / 6, 7 / 6, 7 / 4, 0.5]),
    ],
)
def test_given_paths_stay_and_others_are_found_again(network, paths, expected):
    report = batch.failures(network, paths=paths, balance=True)
    assert report.figures["utilisation"] == near(expected)
    assert [each.tolist() for each in report.cut_off[2:]] == [[0, 1] if paths == 1 else [], [1]]


def test_rerouting_respects_one_way_links():
    graph = nx.DiGraph([(0, 1), (1, 2), (0, 2), (2, 3), (3, 1)])
    network = torchnum.Network.from_networkx(graph, {(0, 3): 1, (3, 2): 1, (3, 0): 1}, capacity=5.0)
    with pytest.warns(torchnum.NUMWarning, match="1 session can get nothing"):
        report = batch.failures(network, paths="ecmp")
    cut_off = {name: each.tolist() for name, each in zip(report.names, report.cut_off, strict=True)}
    assert cut_off == {"0 - 1": [], "0 - 2": [], "1 - 2": [1], "2 - 3": [0], "3 - 1": [1]}


def test_every_failure_agrees_with_highs():
    graph = nx.petersen_graph()
    demands = np.random.default_rng(0).uniform(0, 1, (10, 10))
    network = torchnum.Network.from_networkx(graph, demands, capacity=9.0)
    report = batch.failures(network, paths=2, balance=True)
    for row, failure in enumerate(report.failures):
        capacity, demand = report.problem.capacity.clone(), report.problem.demand.clone()
        capacity[failure.links] = demand[report.cut_off[row]] = 0
        expected = least_utilisation(report.problem.replace(capacity=capacity, demand=demand))
        assert report.figures["utilisation"][row] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "duct: A-B, C-A\nspur: C-D\n",
        "# shared risks\nduct: B-A-C\n\nspur: D -> C\n",
        "duct: A-B A-C\nspur: C D\n",
        "\ufeffSRLG;From;To\r\nduct;A;B\r\nspur;C;D\r\nduct;C;A\r\n",
        "source,target,group\nA,B,duct\nA,C,duct\nC,D,spur\n",
        "duct,A,B\nduct,A,C\nspur,C,D\n",
        "duct A B\nduct A C\nspur C D\n",
    ],
)
def test_groups_from_a_file(network, text):
    Path("groups.txt").write_text(text, newline="")
    report = batch.failures(network, "groups.txt", paths=2)
    assert report.names == ("duct", "spur")
    assert [each.links.tolist() for each in report.failures] == [[0, 1, 4, 5], [6, 7]]


def test_groups_from_a_dict(network):
    report = batch.failures(network, {"both ways": [("C", "A")], "back only": [5]}, paths=2)
    assert report.figures["lost"] == near([3, 0])
    with pytest.raises(InputError, match=r"fail\['x'\] has \('A', 'D'\)"):
        batch.failures(network, {"x": [("A", "D")]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# none", "lists no links"),
        ("ok: A-B\nduct: A-D", "line 2: the network has no link between 'A' and 'D'"),
        ("duct: A-Q", "line 1: unknown node 'Q'"),
        ("duct", "line 1: 'duct' is not a group"),
        ("source,target\nA,B", "no column that names the groups"),
        ("group,source,target\nduct,A", "line 2: a group, source or target is missing"),
    ],
)
def test_bad_groups(network, text, message):
    Path("groups.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        batch.failures(network, "groups.txt")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*MANY, "--save-solution", "s.npz"], "a series does not support --save-solution"),
        ([*ONE, "--fail", "links", "--checkpoint", "c"], "--fail does not support --checkpoint"),
        ([*ONE, "--fail", "edges"], "give links, nodes, or a file"),
        ([*ONE, "--fail", "failures.csv", "--out", "."], "failures.csv"),
    ],
)
def test_refusals(arguments, message):
    Path("failures.csv").write_text("duct,A,B\n")
    assert message in run("solve", *arguments, code=2).stderr
    assert Path("failures.csv").read_text() == "duct,A,B\n"


def on_one_rank(rank, folder):
    os.chdir(folder)
    os.environ |= {"TORCHELASTIC_RUN_ID": "test", "WORLD_SIZE": "2", "RANK": str(rank)}
    commands = [*MANY, "--out", "series"], [*ONE, "--fail", "links", "--out", "failures"]
    return [run("balance", *each).stdout for each in commands]


def test_ranks_share_the_cases_and_the_first_reports(tmp_path):
    first, second = on_ranks(2, on_one_rank, tmp_path)
    assert all(first)
    assert not any(second)
    assert pd.read_csv("series/series.csv").utilisation.tolist() == near([0.7, 1.5, 0.1])
    assert pd.read_csv("failures/failures.csv").utilisation.tolist()[:2] == near([0.5, 7 / 4])
