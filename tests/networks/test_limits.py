import warnings
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchnum import InputError, Network, NUMWarning, read_network, route
from torchnum.networks import limits


def walks(network, problem):
    """The nodes along each session's paths."""
    found, ptr = [[] for _ in range(problem.num_sessions)], problem.routes.ptr.tolist()
    for path, session in enumerate(problem.session.tolist()):
        links = problem.routes.links[ptr[path] : ptr[path + 1]].numpy()
        nodes = [network.links.source[links[0]], *network.links.target[links]]
        found[session].append(tuple(network.nodes.ids[node] for node in nodes))
    return found


def random_graph(seed):
    graph, rng = nx.gnp_random_graph(7, 0.5, seed, directed=seed % 2), np.random.default_rng(seed)
    graph.add_edge(0, 1)
    for *_, data in graph.edges(data=True):
        data.update(weight=rng.choice([0, 1, 1, 2, 7]), delay=rng.integers(6))
    return graph


def allowed(graph, source, target, max_hops, max_stretch, max_delay):
    every = {
        tuple(p): nx.path_weight(graph, p, "weight")
        for p in nx.all_simple_paths(graph, source, target)
    }
    return {
        path: length
        for path, length in every.items()
        if len(path) - 1 <= (max_hops or 9)
        and (max_stretch is None or length <= max_stretch * min(every.values()))
        and nx.path_weight(graph, path, "delay") <= (max_delay or 99)
    }


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 3, 6, 40]),
    st.fixed_dictionaries(
        {
            "max_hops": st.sampled_from([None, 2, 3]),
            "max_stretch": st.sampled_from([None, 1, 2.5]),
            "max_delay": st.sampled_from([None, 4, 8]),
        }
    ),
    st.booleans(),
)
@settings(max_examples=40)
def test_the_paths_are_the_best_within_the_limits(seed, k, most, disjoint):
    graph = random_graph(seed)
    network = Network.from_networkx(graph, capacity=1)
    with warnings.catch_warnings(action="ignore", category=NUMWarning):
        found = walks(network, route(network, k, disjoint=disjoint, **most))
    for paths, *ends in zip(found, *network.endpoints(), strict=True):
        valid = allowed(graph, *ends, **most)
        assert len(set(paths)) == len(paths)
        if disjoint:
            edges = [frozenset(step) for path in paths for step in nx.utils.pairwise(path)]
            assert len(set(edges)) == len(edges)
            assert set(paths) <= set(valid)
            assert bool(paths) == bool(valid)
        else:
            assert [valid[path] for path in paths] == sorted(valid.values())[:k]


def test_compiled_code_little_room_and_shares_agree(monkeypatch):
    network = Network.from_networkx(nx.compose(nx.cycle_graph(7), random_graph(2)), capacity=1)
    whole = walks(network, route(network, 5, max_hops=3))
    monkeypatch.setattr(limits, "_FIRST_ROOM", 0)
    monkeypatch.setattr(limits, "_INTERPRETED_STEPS", 0)
    first, second = (walks(network, route(network, 5, max_hops=3, share=(r, 2))) for r in (0, 1))
    assert first + second == whole


def test_a_path_behind_countless_shorter_ones_is_found():
    graph = nx.grid_2d_graph(15, 15)
    graph.add_edge((0, 0), (14, 14), weight=1000)
    network = Network.from_networkx(graph, [((0, 0), (14, 14))], capacity=1)
    assert walks(network, route(network, 4, max_hops=27)) == [[((0, 0), (14, 14))]]


def test_a_huge_k_means_every_path_within_the_limits():
    network = Network.from_networkx(nx.complete_graph(20), [(0, 1)], capacity=1)
    assert route(network, 10**9, max_hops=3).num_paths == 1 + 18 + 18 * 17


@pytest.fixture
def triangle(tmp_path):
    net, demands = tmp_path / "net.csv", tmp_path / "d.csv"
    net.write_text("source,target,capacity,metric,delay\nA,B,1,1,0.1\nB,C,1,1,0.2\nA,C,1,5,9\n")
    demands.write_text("name,source,target,demand,path\nlisted,A,C,1,A-B-C\nfree,A,C,1,\n")
    return read_network(net, demands)


def test_listed_paths_are_held_to_the_limits_and_a_session_with_none_is_named(triangle):
    with pytest.warns(NUMWarning, match=r"on hops for 1 session: 'listed' \('A' to 'C'\)"):
        assert walks(triangle, route(triangle, max_hops=1)) == [[], [("A", "C")]]
    assert walks(triangle, route(triangle, 2, max_delay=0.3)) == [[("A", "B", "C")]] * 2


def test_each_demand_keeps_its_own_hop_limit(triangle):
    network = replace(triangle, demands=replace(triangle.demands, max_hops=np.array([np.inf, 1])))
    assert walks(network, route(network, 1)) == [[("A", "B", "C")], [("A", "C")]]
    with pytest.warns(NUMWarning, match="hop limits of 1 demand do not hold"):
        route(network, "ecmp")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_hops": 0}, "max_hops must be a whole number, 1 or more"),
        ({"max_hops": 2.5}, "whole number"),
        ({"max_stretch": 0.5}, "1 or more"),
        ({"max_delay": np.nan}, "0 or more"),
        ({"max_hops": 2, "paths": "all"}, "max_hops does not work with"),
    ],
)
def test_a_bad_limit_is_named(triangle, options, message):
    with pytest.raises(InputError, match=message):
        route(triangle, **options)


def test_a_limit_on_delay_needs_every_delay(triangle):
    with pytest.raises(InputError, match="from 'B' to 'C' has none"):
        route(triangle.changed(add=[("B", "C", 1)]), max_delay=1)
    with pytest.raises(InputError, match="the network has none"):
        route(Network.from_networkx(nx.path_graph(2), capacity=1), max_delay=1)
