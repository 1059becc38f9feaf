"""Reading the routing that is in service."""

import networkx as nx
import numpy as np
import pytest
import torch

import torchnum
from torchnum import InputError, Network, NUMWarning
from torchnum.io.splits import read_splits, split_rows

HEADER = "source,target,path,ratio\n"


def triangle(a="A", b="B", c="C", demands=None):
    graph = nx.Graph()
    graph.add_weighted_edges_from([(a, b, 10), (a, c, 5), (c, b, 5)], "capacity")
    return Network.from_networkx(graph, demands or {(a, b): 10})


@pytest.fixture
def read(tmp_path):
    def read(text, network=None):
        (tmp_path / "splits").write_text(text, encoding="utf-8")
        return read_splits(tmp_path / "splits", network or triangle())

    return read


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "A,B,A>B,0.75\nA,B,A>C>B,0.25\n",
        "src;dst;route;Split ratio\nA;B;A-B;0,750\nA;B;A-C-B;0,250\n",
        "from,to,path,share\nA,B,A B,75%\nA,B,A C B,25 %\n",
        "source,target,path,split (%)\nA,B,A>B,75\nA,B,A>C>B,25\n",
        HEADER + "A,B,A>B,75\nA,B,A>C>B,25\n",
        "source,target,path,weight\nA,B,A>B,3\nA,B,A>C>B,1\n",
        "name,source,target,path,ratio\nlsp1,A,B,A>B,0.75\nlsp2,A,B,A>C>B,0.25\n",
        HEADER + "A,B,A>B,0.75\nC,A,C>A,1\nA,B,A>C>B,0.25\n",
        "A -> A :\n[] @ 1.0\n\nA -> B :\n[(A,B)] @ 0.750000\n[(A,C), (C,B)] @ 0.250000\n",
    ],
)
def test_forms(read, text):
    problem, split = read(text)
    assert split.tolist() == [0.75, 0.25]
    assert problem.utilisation(problem.spread(split)).tolist() == [0.75, 0, 0.5, 0, 0, 0.5]


@pytest.mark.parametrize("nodes", [("s1", "s2", "s3"), (1, 2, 3)])
def test_teavar_hosts_are_no_part_of_the_network(read, nodes):
    text = "h1 -> h2 :\n[(h1,s1), (s1,s2), (s2,h2)] @ 0.0\n[(h1,s1), (s1,s3), (s3,s2), (s2,h2)] @ 1"
    problem, split = read(text, triangle(*nodes))
    assert problem.utilisation(problem.spread(split)).max() == 2


def test_rounded_ratios_are_made_whole(read):
    network = Network.from_networkx(nx.complete_graph("ABCD"), {("A", "B"): 1}, capacity=1)
    _, split = read(HEADER + "A,B,A>B,0.33\nA,B,A>C>B,0.33\nA,B,A>D>B,0.33\n", network)
    assert split.tolist() == pytest.approx([1 / 3] * 3)


def test_an_unlisted_session_takes_its_shortest_path(read):
    network = triangle(demands=[("C", "B", 1), ("A", "B", 2), ("A", "B", 3)])
    with pytest.warns(NUMWarning, match="no path for 1 session"):
        problem, split = read(HEADER + "A,B,A>B,0.75\nA,B,A>C>B,0.25\n", network)
    assert problem.spread(split).tolist() == [1, 1.5, 0.5, 2.25, 0.75]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "A,B,A>B,1.5\nA,B,A>C>B,-0.5\n", "line 3: the ratio is -0.5"),
        (HEADER + "A,B,A>B,0.5\nA,B,A>C>B,0.49\n", "line 2: .* 'A' to 'B' add up to 0.99"),
        (HEADER + "A,B,A>B,0\n", "add up to 0"),
        (HEADER + "A,B,A>B,half\n", "line 2, column 'ratio'"),
        (HEADER + "A,B,A>B,\n", "line 2: the cell under 'ratio' is blank"),
        (HEADER + "A,B,A>X>B,1\n", "line 2: unknown node 'X'"),
        (HEADER + "A,B,A>C,1\n", "line 2: 'A>C' is not a path from 'A' to 'B'"),
        (HEADER + "A,B,A>C>A>B,1\n", "visits 'A' twice"),
        (HEADER + "B,A,B>A,1\n", "no path for any of the sessions"),
        ("source,target,path\nA,B,A>B\n", "no column is called ratio"),
        ("A B:A-B\n", "no header"),
        ("A -> B :\n[(A,C), (A,B)] @ 1\n", "line 2: an edge ends at 'C'"),
        ("A -> B :\n[(A,C)] @ 1\n", "under another pair"),
        ("A -> B :\n[(A,B)]\n", "line 2: this path has no ratio"),
        ("A -> B :\n[(A,B)] @ 1\n[(A,C), (C", "line 3"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def odd_network():
    graph = nx.MultiGraph(
        nx.relabel_nodes(nx.grid_2d_graph(2, 3), lambda at: f"={at[0]}, x-{at[1]}")
    )
    nx.set_edge_attributes(graph, 1.0, "weight")
    first, second, *_, last = graph.nodes
    graph.add_edge(first, second, weight=1.5)
    demands = [(first, last, 3), (first, last, 1), (last, second, 0), (first, second, 2)]
    return Network.from_networkx(graph, demands, capacity=1)


@pytest.mark.parametrize("paths", [4, "ecmp", "all"])
def test_our_own_paths_give_the_same_loads(tmp_path, paths):
    network = odd_network()
    if paths == "all":
        network = triangle()
    problem = torchnum.route(network, paths)
    answer = torchnum.balance(problem)
    torchnum.write_results(problem, answer, tmp_path, network=network)
    again, split = read_splits(tmp_path / "paths.csv", network)
    torch.testing.assert_close(again.loads(again.spread(split)), answer.loads, atol=1e-5, rtol=0)
    assert np.allclose(again.rates(split), 1)


@pytest.mark.parametrize(
    "text", [HEADER + "A,B,A>B,1\nA,B,A>C>B,0\n", "A -> B :\n[(A,B)] @ 1\n[(A,C), (C,B)] @ 0\n"]
)
def test_splits_serve_as_a_path_file(tmp_path, text):
    files = {"net": "A,B,10\nB,C,10\nC,A,10\n", "d": "source,target,demand\nA,B,12\n", "p": text}
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    network = torchnum.read_network(tmp_path / "net", tmp_path / "d", path_file=tmp_path / "p")
    assert torchnum.balance(torchnum.route(network)).utilisation == pytest.approx(0.6, rel=1e-3)


def test_a_written_table_tells_named_circuits_apart(tmp_path):
    (tmp_path / "net").write_text("source,target,capacity,name\nA,B,10,one\nA,B,30,two\n")
    (tmp_path / "d").write_text(
        "source,target,demand,path,circuits\nA,B,4,A>B,one\nA,B,6,A>B,two\n"
    )
    network = torchnum.read_network(tmp_path / "net", tmp_path / "d").separated()
    problem = torchnum.route(network)
    (tmp_path / "s").write_bytes(b"".join(split_rows(network, problem, torch.ones(2))))
    again, split = read_splits(tmp_path / "s", network)
    assert sorted(again.utilisation(again.spread(split)).tolist())[-2:] == [0.2, 0.4]
