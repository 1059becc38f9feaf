"""The column `route` of paths.csv never spells links as a path that they are not."""

import csv
import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchnum
from torchnum import Network, Problem
from torchnum.io.report import results

NETWORK = Network.from_networkx(nx.complete_graph("ABCDE"), {("D", "A"): 1}, capacity=10.0)
NAMES = NETWORK.nodes.names()
LINK = {
    NAMES[tail] + NAMES[head]: link
    for link, (tail, head) in enumerate(
        zip(NETWORK.links.source, NETWORK.links.target, strict=True)
    )
}


def routes(problem, folder, network=NETWORK):
    with warnings.catch_warnings(action="ignore"):
        solution = torchnum.solve(problem, max_iter=0)
    torchnum.write_results(problem, solution, folder, network=network)
    with open(folder / "paths.csv", newline="") as file:
        return [row["route"] for row in csv.DictReader(file)]


def of_hops(*paths):
    listed = [[LINK[hop] for hop in path.split()] for path in paths]
    return Problem.from_paths(listed, NETWORK.links.capacity, session=[0] * len(paths), demand=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("paths", [3, "ecmp"])
def test_a_problem_from_a_matrix_has_the_routes_of_the_routed_one(tmp_path, monkeypatch, paths):
    monkeypatch.setattr(results, "_BATCH", 7)
    graph = nx.relabel_nodes(nx.grid_2d_graph(3, 3), lambda node: "{}{}".format(*node))
    network = Network.from_networkx(graph, capacity=1.0)
    routed = torchnum.route(network, paths)
    plain = Problem(routed.incidence, routed.capacity, session=routed.session)
    for ours, theirs in zip(*(routes(p, tmp_path, network) for p in (plain, routed)), strict=True):
        assert sorted(ours.split("; ")) == sorted(theirs.split("; "))
        assert ours[:2] == theirs[:2]


@given(st.permutations(["DB", "BE", "EC", "CA"]))
def test_links_in_any_order_are_written_in_travel_order(tmp_path_factory, hops):
    folder = tmp_path_factory.mktemp("routes")
    assert routes(of_hops("DA", " ".join(hops)), folder) == ["D > A", "D > B > E > C > A"]


@pytest.mark.parametrize(
    "hops",
    ["DB CA", "AB BD", "DB", "BA", "DA BC CB", "DB BA DC CA", "DA DA", "DB BA BC", "DA AB", ""],
)
def test_links_that_are_no_path_of_their_session_are_marked_and_counted(tmp_path, hops):
    with pytest.warns(UserWarning, match="path 1 and 1 more do not lead") as caught:
        first, *broken = routes(of_hops("DA", hops, hops), tmp_path)
    assert (first, len(caught)) == ("D > A", 1)
    for cell in broken:
        mark, listed = cell.split(": ")
        assert mark == "not a path"
        assert sorted(listed.split("; ")) == (sorted(map(" > ".join, hops.split())) or ["no links"])


@pytest.mark.filterwarnings("error")
def test_a_listed_walk_keeps_its_loop(tmp_path):
    assert routes(of_hops("DB BC CB BA"), tmp_path) == ["D > B > C > B > A"]


def test_shares_are_ordered_or_marked_too(tmp_path):
    matrix = np.zeros((NETWORK.num_links, 2))
    matrix[[LINK["DB"], LINK["BA"]], 0] = 1.25
    matrix[[LINK["BA"], LINK["DC"]], 1] = 0.5
    with pytest.warns(UserWarning, match="path 1 do not lead"):
        good, bad = routes(Problem(matrix, 10.0, session=[0, 0]), tmp_path)
    assert good == "D > B (125%); B > A (125%)"
    assert bad == "not a path: B > A (50%); D > C (50%)"
