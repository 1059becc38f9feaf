"""Tiers that a table of demands gives by name."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner

import torchnum
from torchnum.cli import main


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("net.csv").write_text("source,target,capacity\nA,B,10\nB,C,10\n")


def read(*tiers):
    rows = "".join(f"A,B,8,{tier}\n" for tier in tiers)
    Path("d.csv").write_text(f"source,target,demand,tier\n{rows}")
    return torchnum.read_network("net.csv", "d.csv")


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["bronze", "Gold", "silver", "gold", ""], [2, 0, 1, 0, 2]),
        (["Best-Effort", "low", "HIGH"], [2, 1, 0]),
        (["10 bulk", "2 video", "P1"], [2, 1, 0]),
    ],
)
def test_known_names_have_their_order(names, expected):
    network = read(*names)
    assert network.demands.tier.tolist() == expected
    assert any("tiers in the order" in notice for notice in network.notices)


def test_other_names_follow_the_file_with_a_warning():
    with pytest.warns(torchnum.NUMWarning, match="first appear: 'zebra', 'ant'"):
        assert read("zebra", "ant", "zebra").demands.tier.tolist() == [0, 1, 0]


def test_a_word_among_numbers_is_refused():
    with pytest.raises(torchnum.InputError, match="line 3"):
        read("0", "gold", "1")


def test_the_files_of_a_series_share_one_order():
    Path("week").mkdir()
    Path("week/1.csv").write_text("source,target,demand,tier\nA,B,1,bronze\n")
    Path("week/2.csv").write_text("source,target,demand,tier\nB,C,1,gold\nA,B,2,bronze\n")
    demands = torchnum.read_series("net.csv", "week").network.demands
    assert (demands.tier.tolist(), demands.tier_name.tolist()) == ([1, 0], ["bronze", "gold"])


def test_the_paths_of_a_session_share_its_tier():
    table = "name,source,target,demand,tier,path\nx,A,B,1,,A>B\nx,A,B,1,gold,A>B\ny,A,B,1,{},A>B\n"
    Path("d.csv").write_text(table.format("silver"))
    assert torchnum.read_network("net.csv", "d.csv").demands.tier.tolist() == [0, 1]
    Path("d.csv").write_text(table.format("silver").replace("y,", "x,"))
    with pytest.raises(torchnum.InputError, match="another tier"):
        torchnum.read_network("net.csv", "d.csv")


def test_the_command_reports_and_draws_each_tier_by_name():
    read("bronze", "gold")
    arguments = ["solve", "net.csv", "--demands", "d.csv", "--json", "--plot", "x.svg"]
    tiers = json.loads(CliRunner().invoke(main, arguments).stdout)["tiers"]
    found = {tier["name"]: tier["throughput"] for tier in tiers}
    assert found == pytest.approx({"gold": 8, "bronze": 2}, rel=1e-3)
    assert all(f"<!-- {name} -->" in Path("x.svg").read_text() for name in found)
