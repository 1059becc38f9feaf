import pickle
from pathlib import Path

import torchnum


def test_a_network_pickled_by_the_first_release_loads_whole():
    network = pickle.loads(Path(__file__).with_name("network-v1.pickle").read_bytes())
    assert isinstance(network, torchnum.Network)
    assert network.nodes.labels == ("A", "B", "C")
    assert network.paths.links.tolist() == [0, 2]
    problem = torchnum.route(network)
    assert (problem.demand.tolist(), problem.capacity.tolist()) == ([2], [3] * 4)
    assert network.edge_names() == ["A - B", "B - C"]
    assert (network.delay, network.price, network.modules) == (None, None, None)
    assert network.changed(capacity={("B", "C"): 5}).links.capacity.tolist() == [3, 3, 5, 5]


def test_a_network_pickled_with_circuits_loads_whole():
    network = pickle.loads(Path(__file__).with_name("network-v2.pickle").read_bytes())
    assert network.edge_names() == ["north", "south"]
    assert network.circuits.capacity.tolist() == [1, 1, 2, 2]
    assert (network.delay.tolist(), network.price.tolist()) == ([4, 4], [5, 5])
