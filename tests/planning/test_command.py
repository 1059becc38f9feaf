"""`torchnum plan`, and the files that it writes."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import torchnum
from torchnum.cli import main
from torchnum.io.write_network import network_json

LINKS = """source,target,capacity,price per Gbit/s,fibre
A,B,10G,1,3
B,=C,10G,2,3
A,=C,10G,5,1
B,D,0,50,9
D,=C,0,50,9
"""
WEEK = "time,source,target,demand\nMon,A,=C,5G\nTue,A,=C,25G\nTue,A,B,1G\n"
PLAN = "plan links.csv --demands week.csv --paths 3 --fail links"
SAMPLES = Path(__file__).parents[1] / "io" / "samples"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(LINKS)
    Path("week.csv").write_text(WEEK)


def run(command, status=0):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def summary(command):
    return json.loads(run(f"{command} --json").stdout)


def test_the_purchase_list_says_what_to_add_and_why():
    lines = run(f"{PLAN} --price file --unit 10G --out plan --plot map.svg").stdout.splitlines()
    assert "Add 60 Gbit/s on 3 edges, for 160." in lines[1]
    assert "B - =C 10 Gbit/s 2 x 10 Gbit/s 40 A - =C at Tue" in [" ".join(x.split()) for x in lines]
    with open("plan/purchases.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["source"], row["target"], float(row["cost"])) for row in rows] == [
        ("A", "'=C", 100),
        ("B", "'=C", 40),
        ("A", "B", 20),
    ]
    assert json.loads(Path("plan/summary.json").read_text())["cost"] == pytest.approx(160)
    assert "capacity to add" in Path("map.svg").read_text()


def test_the_written_network_passes_the_sweep_that_the_old_one_fails():
    sweep = "--demands week.csv --fail links --limit 0.8"
    run(f"balance links.csv --paths 3 {sweep}", 4)
    assert "--path-file" in run(f"{PLAN} --limit 80% --price file --out plan").stdout
    run(f"balance plan/network.json --path-file plan/paths.csv {sweep}")
    run(f"{PLAN} --at Tue --scale 2 --limit 0.8 --out one")
    assert summary("balance one/network.json --fail links --limit 0.8")["fits"]
    assert torchnum.read_network("one/network.json").demands.demand.max() == 50e9


def test_prices_come_from_a_number_or_any_column():
    assert summary(f"{PLAN} --price 2")["cost"] == pytest.approx(2 * (16 + 15 + 16) * 1e9)
    assert summary(f"{PLAN} --price fibre")["cost"] == pytest.approx((3 * 16 + 3 * 15 + 16) * 1e9)
    assert "--price file" in run(PLAN).stdout


def test_a_barred_edge_is_bypassed_by_candidates():
    bought = summary(f"{PLAN} --price file --barred B-=C")["purchases"]
    assert {(each["source"], each["target"]) for each in bought} == {
        *(("A", "B"), ("A", "=C"), ("B", "D"), ("D", "=C"))
    }


def test_a_change_is_made_first():
    Path("change.csv").write_text("action,source,target,capacity\nset,A,B,100G\n")
    bought = summary(f"{PLAN} --change change.csv")["purchases"]
    assert ("A", "B") not in {(each["source"], each["target"]) for each in bought}


def test_an_early_stop_has_its_own_exit_status():
    assert "the plan suffices" in run(f"{PLAN} --time-limit 0", 1).stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--limit 0", "not a number above 0"),
        ("--price -3", "--price is -3"),
        ("--price nothing", "nothing"),
        ("--unit wide", "--unit"),
        ("--barred A-Z", "barred has 'A-Z'"),
        ("--barred A-B --barred A-=C", "no purchase is enough"),
        ("--plot links.csv", "links.csv"),
    ],
)
def test_bad_flags_are_named(flags, message):
    assert message in run(f"{PLAN} {flags}", 2).output
    assert Path("links.csv").read_text() == LINKS


def test_a_missing_price_names_its_link():
    Path("links.csv").write_text(LINKS.replace("10G,2", "10G,"))
    assert "link B - =C has no price" in run(f"{PLAN} --price file", 2).output
    Path("links.csv").write_text(LINKS.replace("10G,2", "10G,ask"))
    assert "does not hold plain numbers" in run(f"{PLAN} --price file", 2).output


@pytest.mark.parametrize(
    "name", ["triangle.txt", "ring.graph", "square.gml", "model.tsv", "shuffled.json", "edges.csv"]
)
def test_a_written_network_is_read_as_it_was(name):
    old = torchnum.read_network(SAMPLES / name, default_capacity=np.inf)
    Path("network.json").write_bytes(b"".join(network_json(old)))
    new = torchnum.read_network("network.json")
    assert (new.unit, new.nodes.names()) == (old.unit, old.nodes.names())
    for part, columns in {
        "nodes": ["coordinates"],
        "circuits": ["source", "target", "capacity", "length", "link", "edge", "price", "delay"],
        "demands": ["source", "target", "demand"],
        "paths": ["session", "ptr", "links"],
    }.items():
        for column in columns:
            values = (getattr(getattr(each, part), column, None) for each in (new, old))
            np.testing.assert_array_equal(*values, err_msg=f"{part}.{column}")


def test_a_written_network_keeps_its_hop_limits():
    Path("hops.csv").write_text("source,target,demand,max hops\nA,=C,25G,1\nA,B,1G,\n")
    run("plan links.csv --demands hops.csv --paths 3 --out plan")
    assert torchnum.read_network("plan/network.json").demands.max_hops.tolist() == [1, np.inf]
