import csv
import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from torchnum.cli import main

WEEK = ["links.csv", "--demands", "week.csv"]


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """A sends to B, directly over 10, by way of C over 20, or by way of D and E over 20."""
    monkeypatch.chdir(tmp_path)
    links = "A,B,10\nA,C,20\nC,B,20\nA,D,20\nD,E,20\nE,B,20\n"
    Path("links.csv").write_text("source,target,capacity\n" + links)
    rows = "".join(f"{time},A,B,{demand}\n" for time, demand in enumerate([10, 20, 30, 40]))
    Path("week.csv").write_text("time,source,target,demand\n" + rows)
    Path("now.csv").write_text("source,target,path,ratio\nA,B,A>B,1\n")


def run(*arguments, code=0, command="deploy"):
    result = CliRunner().invoke(main, [command, *arguments], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def summary(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)


def splits(path="out/splits.csv"):
    with open(path, encoding="utf-8") as file:
        return {row["route"]: float(row["split_ratio"]) for row in csv.DictReader(file)}


def test_each_restriction_has_its_cost_and_the_last_part_is_only_scored():
    flags = "--max-hops", "2", "--parts", "4", "--max-paths", "1", "--hold-out", "25%"
    found = summary(*WEEK, *flags, "--out", "out", "--tol", "1e-6")
    stages = {stage["name"]: stage for stage in found["stages"]}
    means = {
        "Each matrix on its own": 0.4,
        "One split": 0.4,
        "Max hops 2": 2 / 3,
        "4 parts": 0.75,
        "At most 1 path": 1,
    }
    assert {name: stage["mean"] for name, stage in stages.items()} == pytest.approx(means, rel=1e-5)
    assert stages["4 parts"]["cost"] == pytest.approx(0.125)
    assert stages["At most 1 path"]["held_out_worst"] == 2
    assert (found["status"], found["gap"]) == ("feasible", pytest.approx(0.5))
    assert splits() == {"A > C > B": 1}
    assert json.loads(Path("out/summary.json").read_text()) == found
    text = run(*WEEK, *flags).stdout
    assert "Does not fit: the worst utilisation in 3 snapshots is 150.00%" in text
    assert "+12.50%" in text


def test_routing_reads_the_table_back_even_over_parallel_links_and_odd_names():
    Path("links.csv").write_text('source,target,capacity,weight\n=A,"B, b",10,1\n=A,"B, b",30,2\n')
    Path("d.csv").write_text('source,target,demand\n=A,"B, b",12\n=A,"B, b",8\n')
    network = "links.csv", "--demands", "d.csv"
    assert summary(*network, "--parts", "8", "--out", "s.csv")["value"] == pytest.approx(0.5)
    assert "\n0,'=A," in Path("s.csv").read_text()
    again = summary(*network, "--routing", "s.csv", command="balance")
    assert again["utilisation"] == pytest.approx(0.5)


def test_the_least_traffic_moves_to_meet_a_limit():
    found = summary(*WEEK, "--routing", "now.csv", "--limit", "2", "--out", "out")
    assert splits() == pytest.approx({"A > B": 0.5, "A > C > B": 0.5})
    assert (found["moved"], found["status"]) == (pytest.approx(12.5), "optimal")
    assert found["in_service"]["worst"] == 4
    run(*WEEK, "--routing", "out/splits.csv", "--limit", "2", command="balance")
    assert (
        "12.5 of 25 (50.00%)"
        in run(*WEEK, "--routing", "now.csv", "--limit", "2", "--parts", "2").stdout
    )


@pytest.mark.parametrize("flags", [["--max-hops", "2"], ["--change", "change.csv"]])
def test_traffic_leaves_a_path_that_is_too_long_or_gone(flags):
    Path("now.csv").write_text("source,target,path,ratio\nA,B,A>C>B,0.75\nA,B,A>D>E>B,0.25\n")
    Path("change.csv").write_text("action,source,target\nremove,D,E\n")
    found = summary(*WEEK, "--routing", "now.csv", "--limit", "2", "--out", "out", *flags)
    assert splits() == pytest.approx({"A > B": 0.25, "A > C > B": 0.75})
    assert found["moved"] == pytest.approx(6.25)


def test_a_limit_that_is_missed_sets_the_exit_status():
    error = run(*WEEK, "--routing", "now.csv", "--limit", "50%", code=2).stderr
    assert "A -> B" in error
    assert "least limit that can be met is 0.8" in error
    run(*WEEK, "--limit", "0.81")
    run(*WEEK, "--limit", "0.81", "--parts", "2", "--out", "out", code=4)
    assert sum(splits().values()) == 1


def test_a_time_limit_still_writes_a_split():
    run(*WEEK, "--time-limit", "0", "--parts", "4", "--out", "out", code=1)
    assert sum(splits().values()) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--hold-out", "1"], "leaves none of the 4 snapshots"),
        (["--risk", "95"], "such as 0.95"),
        (["--paths", "all"], "give a number"),
        (["--routing", "now.csv", "--out", "now.csv"], "one of the inputs"),
        (["--demands", "far.csv", "--max-hops", "1"], "no path for the traffic from 'A' to 'E'"),
    ],
)
def test_bad_input_is_named(flags, message):
    Path("far.csv").write_text("source,target,demand\nA,E,1\nA,B,1\n")
    assert message in run(*WEEK, *flags, code=2).stderr


@pytest.mark.parametrize("flags", [["--max-hops", "1"], ["--change", "change.csv"]])
def test_an_idle_session_that_loses_every_path_is_left_out(flags):
    Path("d.csv").write_text("source,target,demand\nA,B,5\nA,E,0\n")
    Path("now.csv").write_text("source,target,path,ratio\nA,B,A>B,1\nA,E,A>D>E,1\n")
    Path("change.csv").write_text("action,source,target\nremove,D,E\nremove,E,B\n")
    given = "--demands", "d.csv", "--routing", "now.csv", "--limit", "1"
    assert summary("links.csv", *given, "--out", "out", *flags)["paths"] == 1
    assert splits() == {"A > B": 1}


def test_parts_that_miss_the_limit_are_not_called_optimal():
    Path("now.csv").write_text("source,target,path,ratio\nA,B,A>C>B,1\n")
    flags = "--routing", "now.csv", "--limit", "1.9", "--parts", "1"
    found = summary(*WEEK, *flags, code=4)
    assert (found["status"], found["gap"], found["fits"]) == ("feasible", None, False)
    assert "no split in whole parts was found" in run(*WEEK, *flags, code=4).stdout


def test_no_split_undercuts_the_first_row():
    own, one = summary(*WEEK)["stages"]
    assert own["mean"] <= one["mean"] * (1 + 1e-12)


@pytest.mark.parametrize("names", [("A (50%)", "B (5%)"), ("'=A", "@B"), ("-1", "+2")])
def test_names_that_look_like_shares_or_guards_are_read_back(names):
    Path("links.csv").write_text("source,target,capacity\n{},{},10\n".format(*names))
    Path("d.csv").write_text("source,target,demand\n{0},{1},4\n{1},{0},2\n".format(*names))
    network = "links.csv", "--demands", "d.csv"
    run(*network, "--out", "s.csv")
    assert summary(*network, "--routing", "s.csv", command="balance")["utilisation"] == 0.4
