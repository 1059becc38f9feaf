import gzip
import json

import networkx as nx
import numpy as np
import pytest

from tests.io.reading import SAMPLES, links, notices, paths, save, sessions
from torchnum import InputError, read_network

NETWORKS = [
    *("square.gml", "square.graphml", "triangle.txt", "triangle.xml"),
    *("ring.graph", "shuffled.json", "edges.csv"),
]
WRITERS = {
    "gml": nx.write_gml,
    "graphml": nx.write_graphml,
    "json": lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph))),
}


def edited(folder, name, old, new):
    text = (SAMPLES / name).read_text(encoding="utf-8")
    assert old in text
    return save(folder, text.replace(old, new), name)


@pytest.mark.parametrize("name", ["square.gml", "square.graphml"])
def test_the_quirks_of_the_topology_zoo(name):
    network = read_network(SAMPLES / name, default_capacity="1G")
    assert network.nodes.labels == ("Zürich", "Bern & Thun", "None", "None")
    assert network.links.source.tolist() == [0, 1, 1, 2, 2, 3]
    assert network.links.capacity.tolist() == [12.5e9, 12.5e9, 155e6, 155e6, 1e9, 1e9]
    assert network.nodes.coordinates[[0, 3]].tolist() == [[8.54, 47.37], [6.14, 46.2]]
    assert (network.name, network.unit) == ("square", "bit/s")
    assert "1 self-loop" in notices(network)


def test_unknown_capacities_are_counted_and_never_invented():
    with pytest.raises(InputError, match=r"1 of 4 edges.*line 16.*--default-capacity"):
        read_network(SAMPLES / "square.gml")


def test_link_speed_is_read_with_its_units():
    network = read_network(
        SAMPLES / "square.gml", capacity_attribute="LinkSpeed", default_capacity=1
    )
    assert links(network)["Bern & Thun", "None"] == 155e6


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
def test_what_networkx_writes(tmp_path, suffix, kind):
    random, graph = np.random.default_rng(1), kind()
    for source, target in nx.gnm_random_graph(8, 20, seed=1, directed=True).edges:
        graph.add_edge(f'é "{source}"', f'é "{target}"', capacity=random.lognormal(0, 20), weight=2)
    WRITERS[suffix](graph, tmp_path / "graph")
    network = read_network(tmp_path / "graph")
    assert links(network) == {
        (source, target): capacity
        for source, target, capacity in graph.to_directed().edges(data="capacity")
    }
    assert set(network.links.length) == {2}


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_the_edge_list_that_networkx_writes(tmp_path, delimiter):
    graph = nx.DiGraph()
    graph.add_edge("007", "NA", capacity=np.float64(2.5), weight=3, note="a, {b}")
    graph.add_edge("NA", "007")
    nx.write_edgelist(graph, tmp_path / "graph", delimiter=delimiter)
    network = read_network(tmp_path / "graph", default_capacity=7)
    assert links(network) == {("007", "NA"): 2.5, ("NA", "007"): 7}
    assert network.links.length.tolist() == [3, 1]


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("saved_as", ["no-extension", "WRONG.XML", "zipped.gz", "notepad.txt"])
def test_formats_are_told_by_content(tmp_path, name, saved_as):
    data = (SAMPLES / name).read_bytes()
    if saved_as == "notepad.txt":
        data = ("\n" + data.decode()).replace("\n", "\r\n").encode("utf-16")
    path = save(tmp_path, gzip.compress(data) if "gz" in saved_as else data, saved_as)
    expected = links(read_network(SAMPLES / name, default_capacity=1))
    assert links(read_network(path, default_capacity=1)) == expected


def test_unusual_attributes_are_suggested_and_can_be_named(tmp_path):
    path = save(tmp_path, '{"edges": [{"source": "a", "target": "b", "pipe": "4G", "km": 9}]}')
    with pytest.raises(InputError, match=r"--default-capacity.*'pipe'.*--capacity-attribute"):
        read_network(path)
    network = read_network(path, capacity_attribute="Pipe", length_attribute="km")
    assert links(network) == {("a", "b"): 4e9, ("b", "a"): 4e9}
    assert network.links.length.tolist() == [9, 9]


def test_one_capacity_replaces_unreadable_ones(tmp_path):
    path = edited(tmp_path, "shuffled.json", "1500.5", '"OC-48"')
    with pytest.raises(InputError, match=r"links\[0\], 'capacity': 'OC-48' is not a number"):
        read_network(path)
    assert set(links(read_network(path, capacity=5)).values()) == {5}


def test_graphml_defaults_directions_nesting_and_yed_labels(tmp_path):
    text = """<graphml xmlns:y="http://www.yworks.com/xml/graphml">
      <key id="c" for="edge" attr.name="capacity"><default>7</default></key>
      <key id="g" for="node" yfiles.type="nodegraphics"/>
      <graph edgedefault="directed">
        <edge source="a" target="b"/>
        <node id="a"><data key="g"><y:ShapeNode><y:NodeLabel>Ash</y:NodeLabel></y:ShapeNode></data>
          <graph edgedefault="undirected"><node id="c"/><edge source="c" target="a"/></graph>
        </node>
        <node id="b"/>
        <edge source="b" target="c" directed="false"><data key="c">3</data></edge>
      </graph></graphml>"""
    assert links(read_network(save(tmp_path, text))) == {
        **{("Ash", "b"): 7, ("c", "Ash"): 7, ("Ash", "c"): 7},
        **{("b", "c"): 3, ("c", "b"): 3},
    }


def test_xml_in_the_encoding_that_it_declares(tmp_path):
    text = (SAMPLES / "triangle.xml").read_text().replace("ISO-8859-1", "ISO-8859-2")
    path = save(tmp_path, text.replace("Ash", "Łódź").encode("iso-8859-2"))
    assert read_network(path, capacity=1).nodes.labels[0] == "Łódź"


@pytest.mark.parametrize("key", ["links", "edges"])
def test_node_link_ids_need_not_be_in_order(tmp_path, key):
    network = read_network(edited(tmp_path, "shuffled.json", "links", key))
    assert links(network) == {
        ("Ash", "Birch"): 1500.5,
        ("Birch", "Cedar"): 20,
        ("Cedar", "Ash"): 30,
    }


@pytest.mark.parametrize("key", ["name", "id"])
def test_d3_links_refer_to_positions(tmp_path, key):
    graph = {"nodes": [{key: "x"}, {key: "y"}], "links": [{"source": 1, "target": 0, "bw": 2}]}
    network = read_network(save(tmp_path, json.dumps(graph)), directed=True)
    assert links(network) == {("y", "x"): 2}


@pytest.mark.parametrize("name", ["triangle.txt", "triangle.xml"])
def test_the_quirks_of_sndlib(name):
    network = read_network(SAMPLES / name, default_capacity=9)
    assert network.links.capacity.tolist() == [100, 100, 9, 9, 30, 30]
    assert set(network.links.length) == {1}
    assert sessions(network) == [
        ("Ash", "Cedar", 100),
        ("Ash", "Cedar", 7.5),
        ("Birch", "Ash", 500),
    ]
    assert network.demands.name.tolist() == ["D1", "D2", "D3"]
    assert paths(network) == [(0, "Ash>Birch>Cedar"), (0, "Ash>Cedar"), (2, "Birch>Cedar>Ash")]
    assert network.nodes.coordinates[1].tolist() == [3, -4]
    assert np.isfinite(network.demands.max_hops).sum() == 1
    weighted = read_network(SAMPLES / name, capacity=1, length_attribute="routing_cost")
    assert weighted.links.length.tolist() == [7, 7, 1, 1, 2, 2]


def test_sndlib_links_listed_each_way_are_not_doubled(tmp_path):
    path = edited(tmp_path, "triangle.txt", "LINKS (", "LINKS (\n L0 ( Birch Ash ) 60 0 0 0 ( )")
    capacity = links(read_network(path, default_capacity=9))
    assert (capacity["Ash", "Birch"], capacity["Birch", "Ash"], len(capacity)) == (100, 60, 6)


def test_an_sndlib_traffic_matrix_is_demands_and_no_network(tmp_path):
    text = "NODES (\n Ash\n Cedar\n)\nLINKS (\n)\nDEMANDS (\n D ( Cedar Ash ) 1 2.5 UNLIMITED\n)"
    path = save(tmp_path, text)
    network = read_network(SAMPLES / "triangle.xml", path, capacity=1)
    assert sessions(network) == [("Cedar", "Ash", 2.5)]
    assert network.paths is None
    with pytest.raises(InputError, match=r"no links.*--demands"):
        read_network(path)


def test_repetita():
    network = read_network(SAMPLES / "ring.graph", SAMPLES / "ring.demands")
    assert list(links(network).values()) == [1000, 2000, 3000, 4000]
    assert network.links.length.tolist() == [10, 10, 10, 50]
    assert sessions(network) == [("Ash", "Cedar", 1200), ("Cedar", "Birch", 13)]
    assert "1 self-demand" in notices(network)
    assert set(read_network(SAMPLES / "ring.graph", length_attribute="hops").links.length) == {1}


def test_repetita_demands_follow_integer_ids_in_another_format():
    network = read_network(SAMPLES / "shuffled.json", SAMPLES / "ring.demands")
    assert sessions(network) == [("Ash", "Cedar", 1200), ("Cedar", "Birch", 13)]


def test_topohub_with_its_own_demands_and_with_a_file(tmp_path):
    own = read_network("topohub:sndlib/polska", capacity="10G")
    assert (own.name, own.num_links, own.num_sessions) == ("sndlib/polska", 36, 66)
    demands = save(tmp_path, "from,to,demand\nGdansk,Krakow,2G")
    network = read_network("topohub:sndlib/polska", demands, capacity="10G")
    assert sessions(network) == [("Gdansk", "Krakow", 2e9)]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("square.gml", "source 1 target 2", "source 1 target 9", "line 15: the target '9' is not"),
        ("square.gml", "id 2", "id 1", "line 7: a second node with the id '1'"),
        ("square.gml", "2.5E9", "-2.5E9", "line 14.*capacity -2.5e"),
        ("square.gml", "target 3 ]\n]", "target 3 ]", "line 3: this . is never closed"),
        ("square.gml", 'label "Square"', "directed yes", "line 4: `directed` must be"),
        ("square.graphml", '<edge source="2"', '<hyperedge source="2"', "line 16: a <hyperedge>"),
        ("square.graphml", "&amp;", "&", "line 10: not well-formed"),
        ("square.graphml", "graphml", "gexf", "neither GraphML nor"),
        ("shuffled.json", "true", '"false"', "true or false"),
        ("shuffled.json", "20}", '20, "capacity": 2}', "'capacity' twice"),
        # From Python 3.13, the place is that of the trailing comma, and not of the bracket.
        ("shuffled.json", "30.0}", "30.0},", "line (10, column 3|9, column 49): not valid JSON"),
        ("triangle.txt", "P2 ( L3 )", "P2 ( L9 )", "line 30.*link 'L9'"),
        ("triangle.txt", "P2 ( L3 )", "P2 ( L1 L3 )", "line 30: the path breaks off at 'L3'"),
        ("triangle.txt", "0.00 0.00 1.00", "0.00 1.00", "line 17: expected a setup_cost"),
        ("triangle.xml", "<demandValue>500.0</demandValue>", "", "'demand_value' is missing"),
        ("networkx.edgelist", "'10k'", "len('code')", "line 2: expected two node names"),
        ("ring.graph", "EDGES 4", "EDGES 5", "line 7 announces 5 entries, but 4 follow"),
        ("ring.graph", "Ash", "Ash Tree", "line 3: 4 fields"),
    ],
)
def test_a_fault_is_placed_and_named(tmp_path, name, old, new, message):
    with pytest.raises(InputError, match=message):
        read_network(edited(tmp_path, name, old, new), default_capacity=1)
