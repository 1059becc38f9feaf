"""The routing in service, judged in every failure at every snapshot."""

import json
import tracemalloc
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from unittest.mock import patch

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnum
from tests.batch.batches import least_utilisation
from torchnum import InputError, NUMWarning, Series, batch
from torchnum.cli import main
from torchnum.solvers.batch import critical

FILES = {
    "net.csv": "source,target,capacity\nA,B,10\nA,C,5\nC,B,5\nB,D,20\n",
    "d.csv": "source,target,demand\nA,B,10\n",
    "two.csv": "name,source,target,demand\nbig,A,B,6\nfar,A,D,2\n",
    "week.csv": "time,source,target,demand\nmon,A,B,4\ntue,A,B,10\nwed,A,B,6\n",
    "splits.csv": "source,target,path,split_ratio\nA,B,A>B,0.5\nA,B,A>C>B,0.5\n",
    "waves.csv": "source,target,capacity,name\nA,B,100,wave-1\nA,B,10,wave-2\n",
    "classes.csv": "source,target,demand,minimum,tier\n"
    "A,B,6,6,gold\nA,B,8,0,bronze\nA,D,1,0,bronze\n",
}
KEPT = "balance net.csv --demands d.csv --routing splits.csv"


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


def run(command, code=0):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def summary(command, code=0):
    return json.loads(run(f"{command} --json", code).stdout)


def read(demands="d.csv", links="net.csv"):
    return torchnum.read_series(links, demands)


def by_name(report, figure="utilisation"):
    return dict(zip(report.names, report.figures[figure].tolist(), strict=True))


def near(expected):
    return pytest.approx(expected, rel=3e-4, abs=1e-3)


def by_hand(graph, pairs, demand, splits):
    """The loads and the lost traffic, over given splits or by ECMP, one session at a time."""
    loads, lost = dict.fromkeys(graph.to_directed().edges, 0.0), 0.0

    def push(node, target, amount, hops):
        onward = [other for other in graph[node] if hops[other] < hops[node]]
        for other in onward:
            loads[node, other] += amount / len(onward)
            push(other, target, amount / len(onward), hops)

    for session, ((source, target), amount) in enumerate(zip(pairs, demand, strict=True)):
        if splits is None and nx.has_path(graph, source, target):
            push(source, target, amount, nx.shortest_path_length(graph, target=target))
            continue
        listed = [] if splits is None else splits[session]
        alive = [(hops, part) for hops, part in listed if all(hop in loads for hop in hops)]
        lost += amount * (not alive)
        for hops, part in alive:
            for hop in hops:
                loads[hop] += amount * part / sum(each for _, each in alive)
    return loads, lost


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), ecmp=st.booleans())
def test_a_fixed_routing_agrees_with_a_walk_through_every_case(seed, ecmp):
    random, graph = (
        np.random.default_rng(seed),
        nx.connected_watts_strogatz_graph(6, 2, 0.3, seed=seed),
    )
    graph.add_edges_from([(0, 3), (1, 4)])
    pairs = [(0, 2), (5, 1), (3, 4), (2, 5)]
    network = torchnum.Network.from_networkx(graph, dict.fromkeys(pairs, 1), capacity=2.0)
    series = Series(network, ("a", "b", "c"), random.uniform(0, 1, (3, len(pairs))))
    ends = list(zip(network.links.source.tolist(), network.links.target.tolist(), strict=True))
    keywords, splits = {"paths": "ecmp", "balance": True}, None
    if not ecmp:
        problem, splits = torchnum.route(network, 2), [[] for _ in pairs]
        split = random.uniform(0.1, 1, problem.num_paths)
        keywords = {"routing": (problem, split)}
        for path, column in enumerate(problem.incidence.to_dense().T):
            hops = [ends[link] for link in column.nonzero().flatten()]
            splits[problem.session[path]].append((hops, split[path]))
    report = batch.failures(series, ["links", "pairs"], limit=0.5, **keywords)
    downs = [(), *combinations(graph.edges, 1), *combinations(graph.edges, 2)]
    loads, lost = np.zeros((len(downs), 3, len(ends))), np.zeros((len(downs), 3))
    for state, time in np.ndindex(lost.shape):
        left = nx.restricted_view(graph, [], downs[state])
        found, lost[state, time] = by_hand(left, pairs, series.demand[time], splits)
        loads[state, time] = [found.get(link, 0) for link in ends]
    links, close = (
        report.links,
        lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-12),
    )
    close(report.figures["utilisation"], loads[1:].max((1, 2)) / 2)
    close(report.figures["lost"], lost[1:].max(1))
    close(report.over_time.figures["utilisation"], loads.max((0, 2)) / 2)
    close(links["needed_capacity"], loads.max((0, 1)) / 0.5)
    close(links["percentile_95"], np.percentile(loads.max(0), 95, axis=0) / 2)
    blamed = loads[links["worst_failure"] + 1, links["worst_time"], range(len(ends))]
    close(blamed / 2, links["worst_utilisation"])
    close(blamed, loads.max((0, 1)))


def test_given_splits_are_judged_as_they_are():
    found = summary(f"{KEPT} --out out")
    assert (found["utilisation"], found["best_utilisation"]) == near((1, 2 / 3))
    assert (found["reaction"], found["fits"]) == ("kept", True)
    again = "balance net.csv --demands d.csv --routing out/paths.csv --fail links"
    assert summary(again)["utilisation"] == 2
    assert "kept" in run(again).stdout
    assert summary(KEPT.replace("balance", "solve") + " --scale 2")["throughput"] == near(10)
    shared = batch.failures(read(), routing="splits.csv", alpha=1)
    assert by_name(shared, "throughput") == near(
        {"A - B": 5, "A - C": 10, "C - B": 10, "B - D": 10}
    )


def test_every_failure_meets_every_snapshot():
    command = "balance net.csv --demands week.csv --routing splits.csv --fail links --limit 80%"
    text = run(f"{command} --out out --plot page.svg", code=4).stdout
    verdict = "Does not fit: the worst link is at 200.00% when A - B fails at tue, above the limit"
    assert text.splitlines()[1].startswith(verdict)
    assert "optimal" not in text
    links = pd.read_csv("out/links.csv", index_col=["source", "target"]).loc["A", "C"]
    columns = ["worst_utilisation", "worst_failure", "worst_time", "needed_capacity"]
    assert links[columns].tolist() == [2, "A - B", "tue", 12.5]
    assert (links.percentile_95, links.intact_utilisation) == near((1.92, 1))
    assert pd.read_csv("out/series.csv").utilisation.tolist() == near([0.8, 2, 1.2])
    page = Path("page.svg").read_text()
    assert all(each in page for each in ("Does not fit", "limit 80%", "Hottest links", "1. A - B"))
    assert "Convergence" not in page


def test_a_re_optimised_series_of_failures_is_each_snapshot_alone():
    series = read("week.csv")
    report = batch.failures(series, paths=2, balance=True)
    assert report.reaction == "re-optimised"
    assert by_name(report) == near({"A - B": 2, "A - C": 1, "C - B": 1, "B - D": 2 / 3})
    assert report.over_time.figures["intact_utilisation"] == near([4 / 15, 10 / 15, 6 / 15])
    shared = batch.failures(series, paths=2)
    assert by_name(shared, "lost") == near({"A - B": 5, "A - C": 0, "C - B": 0, "B - D": 0})
    assert shared.figures["worst_time"][0] == 1


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({}, {"wave-1": 1.0, "wave-2": 0.1}),
        ({"paths": "all"}, {"wave-1": 1.0, "wave-2": 0.1}),
        ({"paths": "ecmp"}, {"wave-1": 1.0, "wave-2": 0.1}),
        ({"bundle": True}, {"A - B": 0}),
    ],
)
def test_parallel_circuits_fail_one_at_a_time(keywords, expected):
    report = batch.failures(read(links="waves.csv"), balance=True, **keywords)
    assert by_name(report) == near(expected)
    intact = 0.5 if keywords.get("paths") == "ecmp" else 1 / 11
    assert (report.intact.utilisation, report.fits) == (near(intact), "bundle" not in keywords)


def test_ecmp_shares_capacity_over_the_circuits_that_are_left():
    report = batch.failures(read(links="waves.csv"), paths="ecmp", scale=5)
    assert by_name(report, "throughput") == near({"wave-1": 10, "wave-2": 50})


def test_lost_traffic_ranks_first_and_fail_may_be_repeated():
    command = (
        "balance net.csv --demands two.csv --paths ecmp --fail links --fail nodes --fail links"
    )
    found = summary(command)
    assert [each["failure"] for each in found["worst"]][:5] == ["A", "B", "B - D", "D", "A - B"]
    assert (found["failures"], found["lost"], found["utilisation"]) == (8, 8, 1.6)
    assert "traffic of 8 is lost" in run(f"{command} --limit 5", code=4).stdout


@pytest.mark.parametrize("balance", [False, True])
def test_a_broken_minimum_ranks_first_with_the_share_that_fits(balance):
    if balance:
        report = batch.failures(read("classes.csv"), paths=2, balance=True)
    else:
        with pytest.warns(NUMWarning, match="failure 'A - B'.* A -> C"):
            report = batch.failures(read("classes.csv"), paths=2)
    assert report.names[report.ranking[0]] == "A - B"
    assert report.figures["minimums_met"] == near([5 / 6, 1, 1, 1])
    assert report.figures["lost_gold"] == near([0 if balance else 1, 0, 0, 0])
    assert report.figures["lost_bronze"] == near([0, 0, 0, 1] if balance else [9, 5, 5, 1])
    assert "83.33% of the minimums" in report.summary()["verdict"]


def test_availability_counts_cuts_and_overloads():
    rows = "duct,A,B,10%\nspur,B,D,0.2\nidle,A,C,\n"
    Path("risks.csv").write_text(f"group,source,target,probability\n{rows}")
    command = "balance net.csv --demands classes.csv --paths ecmp --scale 0.5 --fail risks.csv"
    printed = run(f"{command} --out out")
    assert "ignores 1 failure with no probability" in printed.stderr
    table, found = (
        pd.read_csv("out/availability.csv"),
        json.loads(Path("out/summary.json").read_text()),
    )
    # Nothing is down in 0.72, only the duct in 0.08, which overloads, and only the spur in 0.18.
    assert table.availability.tolist() == pytest.approx([0.9, 0.9, 0.72])
    assert table.connected.tolist() == pytest.approx([0.98, 0.98, 0.8])
    assert found["availability"]["tiers"] == pytest.approx({"gold": 0.9, "bronze": 0.72})
    assert found["availability"]["left_out"] == pytest.approx(0.02)


@pytest.mark.parametrize("paths", [2, "all"])
def test_availability_of_shared_capacity_needs_the_demand_met(paths):
    chances = {"A - B": 0.1, "A - C": 0, "C - B": 0, "B - D": 0}
    report = batch.failures(read("two.csv"), paths=paths, probability=chances)
    assert report.availability.sessions == pytest.approx([0.9, 1])


@pytest.mark.parametrize("paths", ["ecmp", "2", "all"])
def test_explain_lists_the_demands_of_the_worst_case(paths):
    command = f"balance net.csv --demands two.csv --paths {paths} --explain C>B"
    (link,) = summary(f"{command} --fail links --out out")["explain"]
    assert (link["name"], link["failure"], link["utilisation"]) == ("C -> B", "A - B", near(1.6))
    table = pd.read_csv("out/explain.csv")
    assert (table.name.tolist(), table.traffic.tolist()) == (["big", "far"], near([6, 2]))


def test_explain_on_one_matrix():
    text = run("balance net.csv --demands two.csv --explain B-A --out out").stdout
    assert "On A -> B, at 80.00%" in text
    assert pd.read_csv("out/explain.csv").share.tolist() == [0.75, 0.25]


def test_a_change_is_shown_before_and_after():
    Path("change.csv").write_text("action,source,target,capacity\nadd,A,D,20\nremove,A,C,\n")
    Path("risks.txt").write_text("old: A-B\ngone: A-C\nnew: A-D\n")
    command = "balance net.csv --demands d.csv --change change.csv"
    found = summary(f"{command} --paths ecmp --fail risks.txt --limit 1 --out out")
    assert (found["before"]["utilisation"], found["before"]["fits"]) == (2, False)
    assert (found["utilisation"], found["fits"]) == (1, True)
    before = pd.read_csv("out/links.csv", index_col=["source", "target"]).utilisation_before
    assert (before["A", "B"], np.isnan(before["A", "D"])) == (1, True)
    text = " ".join(run(f"{command} --paths 2").stdout.split())
    assert "Worst utilisation 66.67% 33.3" in text


def test_a_change_may_cut_sessions_off_or_remove_a_given_path():
    Path("change.csv").write_text("action,source,target\nremove,B,D\n")
    for more in ("", " --paths all", " --paths 2 --fail links"):
        found = summary(f"balance net.csv --demands two.csv --change change.csv --limit 9{more}", 4)
        assert (found["lost"], found["before"]["fits"]) == (2, "fail" not in more)
    problem = torchnum.route(read().network, 2)
    for routing in ("splits.csv", (problem, torch.ones(2))):
        report = batch.series(read(), routing=routing, change={"remove": [("A", "B")]})
        assert [each.figures["utilisation"][0] for each in (report.before, report)] == [1, 2]


def test_an_overloaded_network_is_not_called_optimal_or_met():
    command = "balance net.csv --demands d.csv --paths 2 --scale 1.845"
    text, found = run(command).stdout, summary(command)
    assert text.splitlines()[1].startswith("Does not fit")
    assert "optimal" not in text
    assert "3 links above 100%" in text
    assert (found["fits"], found["demand_met"], found["hot_links"]) == (False, near(1 / 1.23), 3)


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ("balance --paths 2 --limit 0.7", 0),
        ("balance --paths 2 --limit 0.6", 4),
        ("balance --paths 2 --scale 1.5 --limit 1", 0),
        ("balance --limit 0.99999", 4),
        ("balance --paths 2 --limit 9 --fail links --time-limit 0", 1),
        ("solve --limit 1", 0),
        ("solve --limit 1 --scale 1.1", 4),
    ],
)
def test_the_limit_sets_the_exit_status(arguments, code):
    assert summary(f"{arguments} net.csv --demands d.csv", code)["fits"] is {0: True, 4: False}.get(
        code
    )


@pytest.mark.parametrize("balance", [False, True])
def test_figures_hold_every_numeric_column(balance):
    report = batch.failures(read("week.csv"), paths=2, balance=balance)
    report.write("out")
    for name, figures in (("failures", report.figures), ("series", report.over_time.figures)):
        table = pd.read_csv(f"out/{name}.csv", dtype={"cut_off": str})
        table = table.set_index("failure").loc[list(report.names)] if name == "failures" else table
        for column in table.select_dtypes("number"):
            np.testing.assert_allclose(figures[column], table[column], rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "Shared risks, March;;\n;;\nSRLG;From;To\nsite;C;\nwave;A;B\n",
        "site: C\nwave: A-B\n",
        "risk\tnode\tlink\nsite\tC\t\nwave\t\tA-B\n",
        "Group | Members\nsite | C\nwave | B -> A\n",
        "group,source,target,node,availability (%)\nsite,,,C,99.9\nwave,A,B,,99\n",
    ],
)
def test_groups_may_hold_nodes_in_any_table(text):
    Path("risks.txt").write_text(text)
    report = batch.failures(read(), "risks.txt", paths="ecmp", balance=True)
    assert {each.name: each.links.tolist() for each in report.failures} == {
        "site": [2, 3, 4, 5],
        "wave": [0, 1],
    }
    chances = [0.001, 0.01] if "%" in text else [None, None]
    assert [each.probability for each in report.failures] == pytest.approx(chances)


def test_groups_from_a_workbook_and_by_circuit():
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("risks.xlsx") as book:
        pd.DataFrame({"note": ["March"]}).to_excel(book, sheet_name="About", index=False)
        rows = {"SRLG": ["x", "y"], "From": "A", "To": "B", "Circuit": ["wave-2", ""]}
        pd.DataFrame(rows).to_excel(book, sheet_name="Risks", index=False)
    Path("risks.txt").write_text("z: wave-1\n")
    fail = ["risks.xlsx", "risks.txt", {"v": ["wave-2"], "w": ["A"]}]
    report = batch.failures(read(links="waves.csv"), fail, balance=True)
    assert by_name(report) == {"x": 0.1, "y": 0, "z": 1, "v": 0.1, "w": 0}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"limit": 0}, "limit is 0"),
        ({"scale": -1}, "scale must be"),
        ({"routing": "splits.csv", "paths": 2}, "both choose the paths"),
        ({"routing": 3}, "give a file, or a pair"),
        ({"explain": "A-D"}, "no link from 'A' to 'D'"),
        ({"explain": "A-Q"}, "unknown node 'Q'"),
        ({"probability": {"A - B": 2}}, "from 0 to 1"),
        ({"probability": {"x": 0.1}}, "no failure has that name"),
        ({"change": {"scale": 2}}, "change has the key 'scale'"),
        ({"fail": "group,source,target,p\nx,A,B,1.5"}, "line 2: '1.5' under 'p'"),
        ({"fail": "group,source,target,p\nx,A,B,0.1\nx,A,C,0.2"}, "line 3: .* another probability"),
        ({"fail": "group,link\nx,wave-9"}, "line 2: unknown node 'wave'"),
    ],
)
def test_bad_input(keywords, message):
    if "fail" in keywords:
        Path("risks.csv").write_text(keywords["fail"])
        keywords = {"fail": "risks.csv"}
    with pytest.raises(InputError, match=message):
        batch.failures(read(), **keywords)


def test_a_sweep_that_could_not_finish_is_refused_before_it_is_listed():
    network = torchnum.Network.from_networkx(nx.grid_2d_graph(30, 30), capacity=1.0)
    with pytest.raises(InputError, match=r"1,512,930 failures at 1 snapshot .* days"):
        batch.failures(network, "pairs", paths=4)


def test_memory_does_not_grow_with_failures_times_snapshots():
    network = torchnum.Network.from_networkx(nx.cycle_graph(20), {(0, 7): 1}, capacity=1.0)
    series = replace(Series.of(network), times=("",) * 500, demand=np.ones((500, 1)))
    peaks = []
    for fail in ("links", "pairs"):
        tracemalloc.start()
        batch.failures(series, fail, balance=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 170 * 500 * 8 / 2  # half a number for each added case


@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), unit=st.sampled_from([1e-6, 1, 1e9]))
def test_balancing_the_critical_links_agrees_with_highs(seed, unit):
    random = np.random.default_rng(seed)
    graph = nx.connected_watts_strogatz_graph(9, 4, 0.5, seed=seed)
    graph.add_edge(0, 9)
    capacities = random.choice([1, 3, 3, np.inf], len(graph.edges)) * unit
    nx.set_edge_attributes(graph, dict(zip(graph.edges, capacities, strict=True)), "capacity")
    problem = torchnum.route(torchnum.Network.from_networkx(graph), 3)
    with patch.object(critical, "_PATHS_PER_CLASS", 0):
        solver = critical.CriticalLinks(problem, 1e-7)
        for link in (None, *random.choice(problem.num_links, 3)):
            capacity = problem.capacity.clone()
            capacity[[] if link is None else link] = 0
            served = problem.rates(problem.spread(problem.cost + 1, demand=1, capacity=capacity))
            demand = random.exponential(unit, len(served)) * (served.numpy() > 0)
            found = solver.balance(capacity.numpy(), demand)
            plain = problem.replace(capacity=(capacity / unit).clamp(max=1e6), demand=demand / unit)
            assert found.lower_bound == pytest.approx(least_utilisation(plain), rel=1e-6)
            np.testing.assert_allclose(problem.rates(found.path_rates), demand, rtol=1e-12)
            assert not problem.loads(found.path_rates)[capacity == 0].any()
            worst = problem.utilisation(found.path_rates, capacity=capacity).max()
            assert found.lower_bound <= found.utilisation == pytest.approx(float(worst), rel=1e-12)


@pytest.mark.parametrize("most_links", [63, 6])
def test_a_batch_takes_the_failures_with_too_many_critical_links(monkeypatch, most_links):
    demands = np.random.default_rng(1).exponential(1, (10, 10)) ** 3
    network = torchnum.Network.from_networkx(nx.petersen_graph(), demands, capacity=9.0)
    series = Series(network, ("a", "b"), network.demands.demand * np.array([[1], [0.5]]))
    expected = batch.failures(series, paths=2, balance=True)
    for name, value in {
        "_FEWEST_PATHS": 0,
        "_PATHS_PER_CLASS": 0,
        "_MOST_LINKS": most_links,
    }.items():
        monkeypatch.setattr(critical, name, value)
    report = batch.failures(series, paths=2, balance=True, explain=(0, 1))
    assert set(report.status) == {"optimal"}
    assert report.figures["utilisation"] == near(expected.figures["utilisation"])
    assert (report.figures["gap"].max() < 1e-9) == (most_links == 63)
    link = report.explained[0]
    assert link.traffic.sum() == pytest.approx(report.links["worst_load"][link.link])


@pytest.mark.parametrize("routing", ["--routing splits.csv", "--paths ecmp", "--paths 2"])
def test_a_failure_beyond_the_pole_of_a_penalty_is_the_worst_and_not_invalid(routing):
    command = f"balance net.csv --demands d.csv --scale 0.6 {routing} --penalty delay --fail links"
    found = summary(f"{command} --out out --limit 1", 4)
    assert found["status"] == "optimal"
    assert found["verdict"].startswith("Does not fit: the worst link is at 120.00% when A - B")
    penalty = pd.read_csv("out/failures.csv").set_index("failure").penalty
    assert penalty["A - B"] == np.inf
    assert penalty["A - C"] == pytest.approx(6 / (10 - 6))
    assert "Highest penalty    infinite" in run(command).stdout


def test_a_fixed_routing_has_its_own_penalty_and_a_sure_verdict():
    found = summary(f"{KEPT} --scale 0.8 --penalty delay")
    assert found["penalty"] == pytest.approx(4 / 6 + 4 + 4)
    assert 1 < found["lower_bound"] < found["penalty"]
    text = run("balance net.csv --demands d.csv --paths ecmp --scale 2 --penalty overload").stdout
    assert "Does not fit" in text
    assert "200.00% as routed" in text
    assert "least penalty" not in text


def test_sessions_csv_names_the_tiers():
    run("solve net.csv --demands classes.csv --out out")
    assert pd.read_csv("out/sessions.csv").tier.tolist() == ["gold", "bronze", "bronze"]


def test_given_splits_are_held_to_the_circuit_that_they_name():
    Path("trio.csv").write_text(
        "source,target,capacity,name\nA,B,4,thin\nA,B,10,w1\nA,B,10,w2\nA,B,8,spare\n"
    )
    Path("named.csv").write_text(
        "source,target,path,circuits,ratio\nA,B,A>B,thin,0.5\nA,B,A>B,spare,0.1\nA,B,A>B,,0.4\n"
    )
    Path("less.csv").write_text("action,source,target,name\nremove,A,B,thin\n")
    command = "balance trio.csv --demands d.csv --routing named.csv"
    found = summary(command)
    loads = {each["capacity"]: each["utilisation"] for each in found["hottest_links"]}
    assert loads == pytest.approx({4: 5 / 4, 8: 1 / 8, 20: 4 / 20})
    assert not any("may use the capacity" in notice for notice in found["notices"])
    report = batch.failures(read(links="trio.csv"), routing="named.csv")
    expected = {"thin": 8 / 20, "w1": 5 / 4, "w2": 5 / 4, "spare": 50 / 9 / 4}
    assert by_name(report) == pytest.approx(expected)
    changed = summary(f"{command} --change less.csv")
    assert changed["before"]["utilisation"] == pytest.approx(5 / 4)
    assert changed["utilisation"] == pytest.approx(8 / 20)
