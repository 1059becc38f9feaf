import networkx as nx
import numpy as np
import pytest

from torchnum import InputError, Network, read_network, read_series, route


def ring():
    graph = nx.MultiGraph()
    graph.add_edge("A", "B", "w1", capacity=10, weight=5, delay=1)
    graph.add_edge("A", "B", "w2", capacity=30, weight=5, delay=9)
    graph.add_edge("B", "C", capacity=20, weight=1, delay=2)
    graph.add_node("D")
    return Network.from_networkx(graph, {("A", "C"): 4})


def links(network):
    names, own = network.nodes.labels, network.links
    rows = zip(own.source, own.target, own.capacity.tolist(), own.length.tolist(), strict=True)
    return [(names[a] + names[b], capacity, length) for a, b, capacity, length in rows]


def test_links_are_added_removed_and_resized_in_a_copy():
    network = ring()
    one_way = {"source": "D", "target": "A", "capacity": 1, "length": 2, "directed": True}
    after = network.changed(
        remove=["w2"], capacity={("C", "B"): 25}, add=[("C", "D", 7, 3), one_way], scale=1.5
    )
    assert links(after) == [
        *(("AB", 10, 5), ("BA", 10, 5), ("BC", 25, 1), ("CB", 25, 1)),
        *(("CD", 7, 3), ("DC", 7, 3), ("DA", 1, 2)),
    ]
    np.testing.assert_array_equal(after.delay, [1, 1, 2, 2] + [np.nan] * 3)
    assert after.circuits.edge.tolist() == [0, 0, 1, 1, 2, 2, 3]
    assert after.demands.demand.tolist() == [6]
    assert (links(network), network.demands.demand.tolist()) == (links(ring()), [4])


def test_a_length_parts_circuits_and_a_new_one_joins_its_neighbours():
    assert links(ring().changed(length={"w2": 6}))[:4:2] == [("AB", 10, 5), ("AB", 30, 6)]
    more = ring().changed(add=[("B", "A", 100)])
    assert links(more)[0] == ("AB", 140, 5)
    assert more.edge_names() == ["w1", "w2", "B - C", "B - A #3"]
    assert links(more.changed(remove=["B - A #3"])) == links(ring())


def test_a_pair_stands_for_each_of_its_circuits():
    after = ring().changed(capacity={("A", "B"): 100})
    assert links(after)[0] == ("AB", 200, 5)
    assert "each of 2 parallel circuits" in after.notices[-1]
    assert route(ring().changed(remove=[("A", "B"), ("B", "C")])).num_paths == 0


def test_listed_paths_follow_their_links(tmp_path):
    net, demands = tmp_path / "net.csv", tmp_path / "d.csv"
    net.write_text("source,target,capacity\nA,B,1\nA,C,1\nC,B,1\n")
    demands.write_text("name,source,target,demand,path\nx,A,B,2,A-B\nx,A,B,2,A-C-B\n")
    after = read_network(net, demands).changed(remove=[("A", "B")])
    assert (after.paths.ptr.tolist(), after.paths.links.tolist()) == ([0, 2], [0, 2])
    assert "Dropped 1 listed path" in after.notices[-1]
    series = read_series(net, demands).changed(scale=2, capacity={("A", "B"): 3})
    assert (series.demand.tolist(), series[0].links.capacity[0]) == ([[4]], 3)


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"remove": [("A", "C")]}, "no link between 'A' and 'C'"),
        ({"remove": ["w3"]}, "no circuit is called 'w3'; did you mean"),
        ({"remove": [("A", "E")]}, "'E' is not a node"),
        ({"remove": "w1"}, "must be a list"),
        ({"remove": ["w1"], "length": {"w1": 2}}, "no circuit is called 'w1'"),
        ({"capacity": {"w1": -1}}, "0 or more"),
        ({"capacity": {"w1": np.nan}}, "0 or more"),
        ({"capacity": 5}, "must map links"),
        ({"length": {"w1": np.inf}}, "finite"),
        ({"add": [("A", "D", 1)]}, "needs a routing length"),
        ({"add": [("A", "A", 1, 1)]}, "two different nodes"),
        ({"add": [("A", "D")]}, "source, target, capacity"),
        ({"scale": 0}, "above 0"),
        ({"changes": "changes.csv"}, "read_changes"),
    ],
)
def test_a_bad_change_is_named(edits, message):
    with pytest.raises(InputError, match=message):
        ring().changed(**edits)
