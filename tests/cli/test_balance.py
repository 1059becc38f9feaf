import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import torchnum
from torchnum.cli import main

TRIANGLE = ["links.csv", "--demands", "demands.csv", "--paths", "2"]


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """A sends 20 to B, directly over 10 or by way of C over 30."""
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text("source,target,capacity\nA,B,10\nA,C,30\nC,B,60\n")
    Path("demands.csv").write_text("source,target,demand\nA,B,20\n")


def run(*arguments, code=0):
    result = CliRunner().invoke(main, ["balance", *arguments], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_the_summary_gives_the_worst_the_room_and_the_limiting_links():
    text = run(*TRIANGLE, "--tol", "1e-9").stdout
    assert "50.00% (lower bound 50.00%)" in text
    assert "100.00%: all demands fit 2 times over" in text
    assert "A -> B" in text
    assert "A -> C" in text
    assert "C -> B" not in text


def test_demands_that_do_not_fit_are_a_result():
    text = run(*TRIANGLE, "--capacity", "4", "--tol", "1e-9").stdout
    assert "250.00%" in text
    assert "the demands do not fit, but 40.00% of each does" in text


def test_the_tables_the_plot_and_the_saved_result():
    files = "--out", "out", "--plot", "map.svg", "--save-solution", "saved.npz"
    summary = json.loads(run(*TRIANGLE, "--tol", "1e-9", "--json", *files).stdout)
    assert summary == json.loads(Path("out/summary.json").read_text())
    assert (summary["utilisation"], summary["growth"]) == pytest.approx((0.5, 2))
    with Path("out/paths.csv").open() as file:
        splits = {row["route"]: float(row["split_ratio"]) for row in csv.DictReader(file)}
    assert splits == pytest.approx({"A > B": 0.25, "A > C > B": 0.75})
    assert "50.00% at worst, limited by 2 of 6 links" in Path("map.svg").read_text()
    assert torchnum.load("saved.npz").lower_bound == summary["lower_bound"]
    again = run(*TRIANGLE, "--json", "--warm-start", "saved.npz")
    assert json.loads(again.stdout)["iterations"] == 0


def test_version_1_of_a_saved_balance_still_opens():
    result = torchnum.load(Path(__file__).parents[1] / "io" / "saved" / "balance-v1.npz")
    assert isinstance(result, torchnum.Balance)
    assert (result.utilisation, result.lower_bound) == pytest.approx((0.5, 0.5))
    np.testing.assert_allclose(result.path_rates, [5, 15])


def test_no_demands_and_alpha_are_refused():
    assert "Give --demands" in run("links.csv", code=2).stderr
    assert "No such option" in run(*TRIANGLE, "--alpha", "1", code=2).stderr


def test_figrets_published_optima(shared_data):
    folder = shared_data / "figret"
    series = torchnum.read_series(
        folder / "GEANT.json", folder / "7.hist", path_file=folder / "tunnels.txt"
    )
    problem, optima = torchnum.route(series.network), np.loadtxt(folder / "7.opt")
    for at in range(0, len(optima), 60):
        result = torchnum.balance(problem.replace(demand=series.demand[at]))
        assert result.utilisation == pytest.approx(optima[at], rel=1e-4)


def test_every_table_gives_unequal_circuits_their_whole_capacity_under_ecmp():
    Path("links.csv").write_text("source,target,capacity\nA,B,100\nA,B,10\n")
    run("links.csv", "--demands", "demands.csv", "--paths", "ecmp", "--out", "out")
    summary = json.loads(Path("out/summary.json").read_text())
    rows = csv.DictReader(Path("out/links.csv").read_text().splitlines())
    for link in (summary["hottest_links"][0], summary["dearest_links"][0], next(rows)):
        assert (float(link["capacity"]), float(link["utilisation"])) == pytest.approx((110, 1))


def test_results_number_snapshots_as_at_does_past_an_empty_one():
    rows = "9:00,A,B,4\n9:05,A,B,\n9:10,A,B,8\n9:15,A,B,2\n"
    Path("demands.csv").write_text(f"time,source,target,demand\n{rows}")
    summary = json.loads(run(*TRIANGLE, "--json", "--out", "out").stdout)
    rows = csv.DictReader(Path("out/series.csv").read_text().splitlines())
    assert [row["snapshot"] for row in rows] == ["0", "2", "3"]
    worst = summary["over_time"]["utilisation"]["worst_snapshot"]
    alone = json.loads(run(*TRIANGLE, "--json", "--at", str(worst)).stdout)
    assert alone["utilisation"] == pytest.approx(0.2, rel=1e-3)
