"""From a file to an optimum. The tests on public files skip unless those are at hand."""

import networkx as nx
import numpy as np
import pytest

from tests.io.reading import SAMPLES
from torchnum import read_network, route, solve

pytestmark = pytest.mark.filterwarnings("ignore::torchnum.NUMWarning")  # some are disconnected

LARGEST_SOLVED = 1000  # sessions; larger networks are compared without being solved


def sorted_links(network):
    return sorted(np.column_stack(list(vars(network.links).values())).tolist())


def same_network(first, second):
    assert first.nodes.labels == second.nodes.labels
    assert sorted_links(first) == sorted_links(second)
    for part in ("demands", "paths"):
        tables = getattr(first, part), getattr(second, part)
        np.testing.assert_equal(*(table and vars(table) for table in tables))


@pytest.mark.parametrize(
    ("pattern", "twin", "capacity"),
    [("zoo/*.gml", ".graphml", "1G"), ("sndlib/*.txt", ".xml", 500)],
)
def test_both_forms_give_the_same_network_and_utility(shared_data, pattern, twin, capacity):
    files = sorted(shared_data.glob(pattern))
    assert files
    for index, file in enumerate(files):
        forms = [
            read_network(form, default_capacity=capacity) for form in (file, file.with_suffix(twin))
        ]
        same_network(*forms)
        if index % 6 == 0 and forms[0].num_sessions <= LARGEST_SOLVED:
            first, second = (solve(route(network)) for network in forms)
            assert first.status == "optimal"
            assert first.utility == pytest.approx(second.utility, rel=1e-4)


def test_zoo_capacities_agree_with_networkx(shared_data):
    for file in sorted(shared_data.glob("zoo/*.graphml"))[::4]:
        edges = nx.read_graphml(file).edges(data=True)
        built = [data for u, v, data in edges if u != v and data.get("LinkStatus") != "Future"]
        total = 2 * sum(data.get("LinkSpeedRaw", 1e9) for data in built)
        network = read_network(file, default_capacity=1e9)
        assert network.links.capacity.sum() == pytest.approx(total)


def test_repetita_and_node_link_files(shared_data):
    folder = shared_data / "repetita"
    network = read_network(folder / "rf1221_real_hard.graph", folder / "rf1221_real_hard.demands")
    assert (network.num_nodes, network.num_links, network.num_sessions) == (104, 302, 10695 - 102)
    assert read_network(shared_data / "wan/Kdl.json").num_links == 1790
    assert read_network(shared_data / "sndlib/janos-us.txt", capacity=1).num_links == 84


def assert_throughput_is_total_capacity(network):
    """Each link can be filled by the session between its own ends, and nothing does better."""
    solution = solve(route(network, 1, alpha=0))
    assert float(solution.rates.sum()) == pytest.approx(network.links.capacity.sum(), rel=2e-4)


@pytest.mark.parametrize("name", ["zoo/Geant2009.gml", "zoo/Rediris.graphml", "wan/B4.json"])
def test_throughput_of_public_files(shared_data, name):
    assert_throughput_is_total_capacity(read_network(shared_data / name, default_capacity=1e9))


@pytest.mark.parametrize(
    ("name", "total"),
    [
        ("square.gml", 2 * (12.5e9 + 155e6 + 1e9)),
        ("square.graphml", 2 * (12.5e9 + 155e6 + 1e9)),
        ("shuffled.json", 1550.5),
        ("ring.graph", 10_000),
        ("edges.csv", 2 * 1_271_500.5),
    ],
)
def test_throughput_of_the_samples(name, total):
    network = read_network(SAMPLES / name, default_capacity="1G", length_attribute="hops")
    assert network.links.capacity.sum() == total
    assert_throughput_is_total_capacity(network)
