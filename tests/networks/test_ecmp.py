import csv

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnum
from torchnum import InputError, Network, route
from torchnum.networks import ecmp, forwarding
from torchnum.networks.forwarding import Ecmp
from torchnum.networks.network import with_circuit_capacity


def shares(network, problem):
    """For each session with a path, its share of each link by the link's ends."""
    ends = list(zip(network.links.source.tolist(), network.links.target.tolist(), strict=True))
    columns = problem.incidence.to_dense().T.tolist()
    return {
        session: {link: share for link, share in zip(ends, column, strict=True) if share}
        for session, column in zip(problem.session.tolist(), columns, strict=True)
    }


def hop_by_hop(graph, source, target):
    distance = nx.shortest_path_length(graph, target=target, weight="weight")
    found = {}

    def forward(node, amount):
        ahead = [
            head
            for head, link in graph[node].items()
            if distance.get(head, np.inf) + link["weight"] == distance[node]
        ]
        for head in ahead:
            found[node, head] = found.get((node, head), 0) + amount / len(ahead)
            forward(head, amount / len(ahead))

    if source in distance:
        forward(source, 1.0)
    return found


def random_graph(seed, lengths):
    graph = nx.gnp_random_graph(7, 0.4, seed=seed, directed=True)
    graph.add_edge(0, 1)
    rng = np.random.default_rng(seed)
    nx.set_edge_attributes(graph, {edge: rng.choice(lengths) for edge in graph.edges}, "weight")
    return graph


@given(st.integers(0, 10**6))
@settings(max_examples=25)
def test_it_forwards_as_routers_do(seed):
    graph = random_graph(seed, [1.0, 1.0, 2.0])
    network = Network.from_networkx(graph, capacity=1.0)
    found = shares(network, route(network, "ecmp"))
    for session, ends in enumerate(zip(*network.endpoints(), strict=True)):
        assert found.get(session, {}) == pytest.approx(hop_by_hop(graph, *ends))


@given(st.integers(0, 10**6))
@settings(max_examples=15)
def test_links_of_length_zero_make_no_loop(seed):
    network = Network.from_networkx(random_graph(seed, [0.0, 0.0, 1.0]), capacity=1.0)
    source, target = network.endpoints()
    for session, found in shares(network, route(network, "ecmp")).items():
        assert nx.is_directed_acyclic_graph(nx.DiGraph(list(found)))
        net = np.zeros(network.num_nodes)
        for (tail, head), share in found.items():
            net[[tail, head]] += -share, share
        net[[source[session], target[session]]] += 1, -1
        assert net == pytest.approx(0)


def test_the_split_is_by_next_hop_and_not_by_path():
    graph = nx.DiGraph([(0, 1), (0, 2), (1, 3), (1, 4), (2, 4), (3, 5), (4, 5)])
    network = Network.from_networkx(graph, {(0, 5): 4.0}, capacity=6.0)
    assert torchnum.balance(route(network, "ecmp")).utilisation == pytest.approx(3 / 6)


def test_lengths_tie_up_to_rounding_and_failed_links_are_avoided():
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([(0, 1, 0.1), (1, 2, 0.2), (0, 2, 0.3), (0, 3, 0.1), (3, 2, 0.1)])
    graph.edges[3, 2]["capacity"] = 0
    network = Network.from_networkx(graph, [(0, 2)], default_capacity=1.0)
    assert shares(network, route(network, "ecmp")) == {0: {(0, 1): 0.5, (1, 2): 0.5, (0, 2): 0.5}}


def test_blocks_compiled_code_and_shares_agree(monkeypatch):
    network = Network.from_networkx(nx.grid_2d_graph(3, 4), capacity=1.0)
    whole = shares(network, route(network, "ecmp"))
    monkeypatch.setattr(ecmp, "_BLOCK_ENTRIES", 20)
    monkeypatch.setattr(ecmp, "_INTERPRETED_STEPS", 0)
    halves = [shares(network, route(network, "ecmp", share=(rank, 2))) for rank in (0, 1)]
    assert [*halves[0].values(), *halves[1].values()] == list(whole.values())


def test_disjoint_needs_a_number():
    with pytest.raises(InputError, match="disjoint paths need a number"):
        route(Network.from_networkx(nx.path_graph(2), capacity=1.0), "ecmp", disjoint=True)


def test_the_table_lists_the_links_of_a_path_that_splits(tmp_path):
    network = Network.from_networkx(nx.cycle_graph("ABCD"), [("A", "C"), ("A", "B")], capacity=1.0)
    problem = route(network, "ecmp")
    torchnum.write_results(problem, torchnum.solve(problem), tmp_path, network=network)
    with open(tmp_path / "paths.csv") as file:
        split, whole = (row["route"] for row in csv.DictReader(file))
    assert sorted(split.split("; ")) == [f"{a} > {b} (50%)" for a, b in ("AB", "AD", "BC", "DC")]
    assert whole == "A > B"


def from_rows(rows, demands, directed=True):
    graph = nx.MultiDiGraph() if directed else nx.MultiGraph()
    for source, target, weight, *capacity in rows:
        graph.add_edge(source, target, weight=weight, capacity=capacity[0] if capacity else 10)
    return Network.from_networkx(graph, demands)


def named_loads(network):
    problem, labels = route(network, "ecmp"), network.nodes.labels
    loads = (problem.incidence.to_dense() @ problem.demand[problem.session]).tolist()
    rows = zip(network.links.source, network.links.target, loads, strict=True)
    return {labels[tail] + labels[head]: load for tail, head, load in rows if load}


def test_each_parallel_circuit_is_a_next_hop_and_the_smallest_fills_first():
    rows = [("A", "B", 2, 100), ("A", "B", 2, 10), ("A", "C", 1, 99), ("C", "B", 1, 99)]
    network = from_rows(rows, {("A", "B"): 60}, directed=False)
    assert named_loads(network) == pytest.approx({"AB": 40, "AC": 20, "CB": 20})
    assert torchnum.balance(route(network, "ecmp")).utilisation == pytest.approx(2)
    assert named_loads(network.bundled()) == {"AB": 30, "AC": 30, "CB": 30}
    assert route(network.bundled(), "ecmp").capacity[0] == 110


@pytest.mark.parametrize("seed", range(4))
def test_each_router_on_a_lan_is_a_next_hop(seed):
    rows = [row for node in "sab" for row in ((node, "L", 1), ("L", node, 0))]
    rows += [row for a, b in ("sc", "at", "bt", "ct") for row in ((a, b, 1), (b, a, 1))]
    order = np.random.default_rng(seed).permutation(len(rows))
    loads = named_loads(from_rows([rows[at] for at in order], {("s", "t"): 12}))
    assert loads == pytest.approx(
        dict.fromkeys(["La", "Lb", "sc", "at", "bt", "ct"], 4) | {"sL": 8}
    )


def test_the_largest_metric_of_is_is_carries_nothing():
    largest = 2**24 - 1
    rows = [("A", "B", largest), ("A", "C", largest - 1), ("C", "B", 5), ("B", "D", largest)]
    network = from_rows(rows, {("A", "B"): 1, ("A", "D"): 1})
    assert named_loads(network) == {"AC": 1, "CB": 1}


def random_rows(rng, lengths):
    ends = rng.integers(6, size=(rng.integers(8, 26), 2)).astype(str).tolist()
    return [(a, b, rng.choice(lengths), rng.choice([0, 1, 2, 3, 4])) for a, b in ends]


LENGTHS = st.sampled_from([[1.0, 1, 2], [0.0, 0, 1], [0, 0.1, 0.2, 0.3], [0, 1e-14, 1], [0.0]])


@given(st.integers(0, 10**6), LENGTHS, st.booleans())
@settings(max_examples=40)
def test_the_order_of_the_rows_does_not_matter(seed, lengths, directed):
    rng = np.random.default_rng(seed)
    rows = random_rows(rng, lengths)
    nodes = sorted({node for row in rows for node in row[:2]})
    demands = {(a, b): rng.random() for a in nodes for b in nodes}
    shuffled = [rows[at] for at in rng.permutation(len(rows))]
    loads = []
    for each in (rows, shuffled):
        network = from_rows(each, demands, directed)
        found = Ecmp(network).after().loads(network.demands.demand[None])[0]
        links, labels = network.links, np.array(network.nodes.labels)
        keys = zip(labels[links.source], labels[links.target], links.length, strict=True)
        loads.append(dict(zip(keys, found, strict=True)))
    assert loads[0] == pytest.approx(loads[1])


@given(st.integers(0, 10**6), LENGTHS, st.booleans(), st.sampled_from([1, 3]))
@settings(max_examples=60)
def test_a_failure_gives_the_loads_of_the_network_routed_anew(seed, lengths, compiled, snapshots):
    rng = np.random.default_rng(seed)
    network = from_rows(random_rows(rng, lengths), None, directed=seed % 2)
    demand, circuits = rng.random((snapshots, network.num_sessions)), network.circuits
    routers = Ecmp(network, compiled=compiled)
    intact = routers.after().loads(demand)
    for count in (1, 1, 4):
        down = rng.integers(len(circuits.link), size=count)
        capacity = circuits.capacity.copy()
        capacity[down] = 0
        problem = route(with_circuit_capacity(network, capacity), "ecmp")
        crossing = np.zeros((network.num_links, network.num_sessions))
        crossing[:, problem.session] = problem.incidence.to_dense()
        after = routers.after(down)
        assert np.flatnonzero(after.served).tolist() == problem.session.tolist()
        assert after.capacity.tolist() == problem.capacity.tolist()
        for loads in (after.loads(demand), after.loads(demand, intact)):
            np.testing.assert_allclose(loads, demand @ crossing.T, rtol=1e-6)
        np.testing.assert_allclose(after.crossing(0), crossing[0], rtol=1e-6)


def test_next_hops_in_blocks_are_the_same(monkeypatch):
    network = Network.from_networkx(nx.grid_2d_graph(3, 4), capacity=1.0)
    demand = np.ones((2, network.num_sessions))
    whole = Ecmp(network).after([0, 1]).loads(demand)
    monkeypatch.setattr(forwarding, "_BLOCK_ENTRIES", 20)
    np.testing.assert_array_equal(Ecmp(network).after([0, 1]).loads(demand), whole)
