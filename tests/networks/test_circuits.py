import pickle
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from torchnum import InputError, Network, NUMWarning, balance, read_network, read_series, route
from torchnum.io.splits import read_splits

SNDLIB = """NODES (
  A ( 0 0 )
  B ( 1 0 )
  C ( 1 1 )
)
LINKS (
  L1 ( A B ) 10 0 1 0 ( 10 50 40 120 )
  L2 ( B C ) 10 0 1 0 ( )
)
DEMANDS ( D1 ( A C ) 1 4 2  D2 ( A B ) 1 4 UNLIMITED )
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "net.txt").write_text(text)
        return read_network(tmp_path / "net.txt", **options)

    return read


def test_parallel_circuits_stand_beside_the_merged_links(read):
    network = read("source,target,capacity,name\nA,B,100,w1\nB,C,5,\nA,B,10,w2\nB,C,7,\nA,C,1,x\n")
    circuits = pickle.loads(pickle.dumps(network)).circuits
    assert network.links.capacity.tolist() == [110, 110, 12, 12, 1, 1]
    assert circuits.capacity.tolist() == [100, 100, 5, 5, 10, 10, 7, 7, 1, 1]
    assert circuits.link.tolist() == [0, 1, 2, 3, 0, 1, 2, 3, 4, 5]
    assert circuits.edge.tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]
    assert network.edge_names() == ["w1", "B - C #1", "w2", "B - C #2", "A - C"]
    assert network.bundled().edge_names() == ["A - B", "B - C", "A - C"]
    assert network.bundled().circuits.capacity.tolist() == network.links.capacity.tolist()


@pytest.mark.parametrize(
    ("rows", "edges"),
    [
        ("A,B,1,1,\nA,B,2,1,\nB,A,2,1,\nB,A,1,1,", [0, 1, 1, 0]),
        ("A,B,1,1,x\nA,B,2,1,y\nB,A,2,1,x\nB,A,1,1,y", [0, 1, 0, 1]),
        ("A,B,1,9,\nA,B,1,2,\nB,A,1,3,\nB,A,1,8,", [0, 1, 1, 0]),
        ("A,B,1,1,\nA,B,1,1,\nB,A,1,1,", [0, 1, 0]),
    ],
)
def test_the_directions_of_a_circuit_are_matched(read, rows, edges):
    network = read("source,target,capacity,metric,name\n" + rows, directed=True)
    assert network.circuits.edge.tolist() == edges


@pytest.mark.parametrize(("heading", "each"), [("circuits", [10] * 6), ("LAG members", [30] * 2)])
def test_a_count_makes_circuits_unless_they_are_aggregated(read, heading, each):
    network = read(f"source,target,capacity per circuit,{heading}\nA,B,10,3\n")
    assert network.links.capacity.tolist() == [30, 30]
    assert network.circuits.capacity.tolist() == each
    assert len(network.edge_names()) == len(each) // 2


def test_circuits_follow_links_that_are_replaced(read):
    network = read("source,target,capacity\nA,B,30\nA,B,10\n")
    resized = replace(network, links=replace(network.links, capacity=np.array([0.0, 80.0])))
    assert resized.circuits.capacity.tolist() == [0, 60, 0, 20]
    other = replace(network, links=read("source,target,capacity\nA,B,1\nB,C,1\n").links)
    assert other.circuits.edge.tolist() == [0, 0, 1, 1]


def test_delays_and_prices_are_read_apart_from_the_metric(read):
    network = read(
        "source;target;capacity (Mbps);metric;latency;price per Gbps\n"
        "A;B;1;5;1,5 ms;2000 €\nA;B;1;5;2500 us;3000\nB;C;1;7;;barred\n"
    )
    assert network.links.length.tolist() == [5, 5, 7, 7]
    np.testing.assert_array_equal(network.delay, [2.5, 2.5, np.nan, np.nan])
    assert network.price.tolist() == [2, 2, np.inf, np.inf]


def test_a_column_of_words_is_an_error_only_if_it_was_asked_for(read):
    text = "source,target,capacity,delay,cost\nA,B,1,low,8\n"
    network = read(text, price_attribute="cost")
    assert (network.delay, network.price.tolist()) == (None, [8, 8])
    assert network.links.length.tolist() == [1, 1]
    with pytest.raises(InputError, match="line 2, column 'delay': 'low'"):
        read(text, delay_attribute="delay")


def test_a_price_follows_the_unit_of_the_capacities(read, tmp_path):
    (tmp_path / "d.csv").write_text("source,target,demand (Mbps)\nA,B,1\n")
    network = read("source,target,capacity (Gbps),price\nA,B,2,7\n", demands=tmp_path / "d.csv")
    assert network.price * network.links.capacity == pytest.approx([14, 14])


def test_sndlib_gives_modules_prices_and_hop_limits(read):
    network = read(SNDLIB)
    assert network.modules.tolist() == [((10, 50), (40, 120))] * 2 + [()] * 2
    assert network.price.tolist() == [3, 3, np.inf, np.inf]
    assert network.demands.max_hops.tolist() == [2, np.inf]
    assert network.circuits.name.tolist() == ["L1", "L1", "L2", "L2"]


def test_a_multigraph_gives_circuits_delays_and_prices():
    graph = nx.MultiGraph()
    graph.add_edge("A", "B", "north", capacity=1, delay=3, usd=5)
    graph.add_edge("A", "B", "south", capacity=2, delay=4, usd=6)
    network = Network.from_networkx(graph, price="usd")
    assert network.edge_names() == ["north", "south"]
    assert (network.delay.tolist(), network.price.tolist()) == ([4, 4], [5, 5])
    with pytest.raises(InputError, match="delay='ms', but no edge"):
        Network.from_networkx(graph, delay="ms")


WAVES = "source,target,capacity,name\nA,B,100,w1\nA,B,10,w2\nA,B,50,w3\nB,C,99,x\n"


def test_a_listed_path_may_name_one_circuit(read, tmp_path):
    rows = ["A,C,8,A>B>C,w2; x", "A,B,30,A>B,", "B,A,1,B>A,w2"]
    lines = [f"{time},{row}\n" for time in ("2024-01-01", "2024-01-02") for row in rows]
    (tmp_path / "d.csv").write_text("time,source,target,demand,path,circuits\n" + "".join(lines))
    network = read(WAVES, demands=tmp_path / "d.csv", at=0)
    assert network.links.capacity.tolist() == [160, 160, 99, 99]
    with pytest.warns(NUMWarning, match="separated"):
        route(network)
    assert balance(route(network.bundled())).utilisation == pytest.approx(38 / 160)
    series = read_series(tmp_path / "net.txt", tmp_path / "d.csv")
    for each in (network.separated(), network.changed(length={"x": 2}), series[1].separated()):
        assert each.links.capacity.tolist() == [150, 150, 10, 10, 99, 99]
        assert balance(route(each)).loads.tolist() == pytest.approx([30, 0, 8, 1, 8, 0])


def test_a_path_file_tells_paths_apart_by_their_circuits(read, tmp_path):
    paths = tmp_path / "paths.csv"
    paths.write_text("source,target,path,circuit\nA,B,A-B,w2\nA,B,A-B,w3\n")
    network = read(WAVES, path_file=paths).separated()
    assert network.links.capacity[network.paths.links].tolist() == [10, 50]
    for name, fault in (("x", "lies along it"), ("w1|w2", "names another circuit")):
        paths.write_text(f"source,target,path,circuit\nA,B,A-B,{name}\n")
        with pytest.raises(InputError, match=f"line 2.*{fault}"):
            read(WAVES, path_file=paths)


def test_an_admissible_path_names_its_circuits(read):
    text = SNDLIB.replace("  L2 (", "  L3 ( A B ) 5 0 1 0 ( )\n  L2 (")
    network = read(text + "ADMISSIBLE_PATHS (\n D1 ( P1 ( L3 L2 ) )\n)\n")
    assert network.num_links == 4
    assert balance(route(network.separated())).utilisation == pytest.approx(4 / 5)


def test_hop_limits_hold_for_a_search_but_not_for_given_splits(read, tmp_path):
    (tmp_path / "d.csv").write_text("source,target,demand,max hops\nA,C,1,1\n")
    network = read(WAVES, demands=tmp_path / "d.csv")
    with pytest.warns(NUMWarning, match="'A' to 'C'"):
        assert route(network).num_paths == 0
    (tmp_path / "splits.csv").write_text("source,target,path,ratio\nA,C,A-B-C,1\n")
    assert read_splits(tmp_path / "splits.csv", network)[1].tolist() == [1]
