"""Plans for networks with parallel circuits, and those networks as they are written."""

import networkx as nx
import numpy as np
import pytest

import torchnum
from torchnum import InputError, Network, NUMWarning, plan

pytestmark = pytest.mark.filterwarnings("ignore:Over listed paths")


def multigraph(edges, demands):
    """From rows of source, target, capacity, weight and price."""
    graph = nx.MultiGraph()
    for source, target, capacity, weight, price in edges:
        graph.add_edge(source, target, capacity=capacity, weight=weight, price=price)
    return Network.from_networkx(graph, demands)


def twins(first, second):
    """Two circuits, each as its capacity and price, with a demand of 30."""
    return multigraph(
        [("A", "B", size, 1, price) for size, price in (first, second)], {("A", "B"): 30}
    )


def assert_just_fits(network, **routing):
    report = torchnum.batch.failures(network, "links", balance=True, **routing)
    assert report.figures["utilisation"].max() == pytest.approx(1, rel=2e-3)


@pytest.mark.parametrize("paths", ["all", "ecmp"])
@pytest.mark.parametrize(
    ("second", "bought"),
    [
        ((0, 2), {"A - B #1": 20, "A - B #2": 60}),
        ((30, 5), {"A - B #1": 20}),
        ((40, np.inf), {"A - B #1": 20}),
    ],
)
def test_each_circuit_is_bought_by_itself_at_its_own_price(paths, second, bought):
    result = plan(twins((10, 1), second), paths=paths, fail="links", price="file")
    assert {each.edge: each.cost for each in result.purchases} == pytest.approx(bought)
    assert not result.cut_off
    assert {each.links for each in result.purchases} == {(0, 1)}
    assert result.network.circuits.capacity == pytest.approx([30, 30, *[max(second[0], 30)] * 2])
    assert result.added.tolist() == pytest.approx([20 + max(30 - second[0], 0)] * 2)
    assert_just_fits(result.network, paths=paths)


def test_a_port_goes_to_one_circuit():
    result = plan(twins((10, 1), (10, 2)), paths="all", price="file", unit=100)
    assert result.network.circuits.capacity.tolist() == [110, 110, 10, 10]


def test_circuits_that_share_an_upgrade_each_pay_for_their_share():
    with pytest.warns(NUMWarning, match="in proportion"):
        result = plan(twins((5, 1), (15, 5)), price="file")
    assert result.cost == pytest.approx(2.5 * 1 + 7.5 * 5)
    assert plan(twins((10, 9), (0, 1)), price="file").cost == 20 * 9
    with pytest.raises(InputError, match="no purchase is enough"):
        plan(twins((10, 1), (10, np.inf)), price="file")


@pytest.mark.parametrize("name", ["A", "=A", "A, DC"])
@pytest.mark.parametrize("longer", [1, 2])
def test_written_paths_keep_to_their_parallel_links(name, longer, tmp_path):
    edges = [(name, "B", 10, 1, 1), *[(name, "B", 10, 2, 1)] * longer]
    network = multigraph([*edges, (name, "C", 0, 1, 99), ("C", "B", 0, 1, 99)], {(name, "B"): 30})
    plan(network, paths=3, fail="links", price="file").write(tmp_path)
    again = plan(torchnum.read_network(tmp_path / "network.json"), fail="links", limit=1.001)
    assert again.summary()["fits"]

    (week := tmp_path / "week.csv").write_text(
        f'time,source,target,demand\nMon,"{name}",B,30\nTue,"{name}",B,20\n'
    )
    series = torchnum.Series(network, ("Mon", "Tue"), np.array([[30.0], [20.0]]))
    plan(series, paths=3, fail="links", price="file").write(tmp_path)
    series = torchnum.read_series(tmp_path / "network.json", week, path_file=tmp_path / "paths.csv")
    again = plan(series, fail="links", limit=1.001)
    assert again.summary()["fits"]


def test_given_splits_upgrade_the_circuit_that_they_name(tmp_path):
    (links := tmp_path / "links.csv").write_text(
        "source,target,capacity,name\nA,B,10,x\nA,B,40,y\n"
    )
    (demands := tmp_path / "demands.csv").write_text("source,target,demand\nA,B,30\n")
    (splits := tmp_path / "splits.csv").write_text(
        "source,target,path,ratio,circuits\nA,B,A>B,1,x\n"
    )
    result = plan(torchnum.read_network(links, demands), routing=splits)
    assert [(each.edge, each.added) for each in result.purchases] == [("x", 20)]
