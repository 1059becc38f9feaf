"""Path search against NetworkX, interpreted and compiled."""

import subprocess
import sys
from itertools import islice, pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchnum import InputError, Network, memory, read_network
from torchnum.networks import search
from torchnum.networks.search import find_paths

LENGTHS = ([1], [0], [0, 1], [0, 1, 2, 3], [0.1, 0.2, 0.3, 0.7], list(range(1, 100)))


@st.composite
def graphs(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    nodes = int(rng.integers(2, 10))
    edges = int(rng.integers(nodes - 1, 3 * nodes))
    graph = nx.gnm_random_graph(nodes, edges, seed=rng, directed=draw(st.booleans()))
    lengths = draw(st.sampled_from(LENGTHS))
    nx.set_edge_attributes(graph, {edge: rng.choice(lengths) for edge in graph.edges}, "weight")
    return graph


def all_pairs(network, k, **options):
    return find_paths(network, *network.endpoints(), k, **options)


def walks_by_pair(network, paths):
    """Each pair's paths as tuples of nodes, checked to be connected and loopless."""
    pairs = list(zip(*(ends.tolist() for ends in network.endpoints()), strict=True))
    walks = {pair: [] for pair in pairs}
    for session, (start, stop) in zip(paths.session, pairwise(paths.ptr), strict=True):
        links = paths.links[start:stop]
        walk = (*network.links.source[links].tolist(), int(network.links.target[links[-1]]))
        assert walk[1:] == tuple(network.links.target[links])
        assert (walk[0], walk[-1]) == pairs[session]
        assert len(set(walk)) == len(walk)
        walks[pairs[session]].append(walk)
    return walks


def lengths(graph, walks):
    return [nx.path_weight(graph, list(walk), "weight") for walk in walks]


def assert_k_shortest(graph, k, pair, walks):
    reachable = nx.has_path(graph, *pair)
    expected = islice(nx.shortest_simple_paths(graph, *pair, "weight"), k) if reachable else []
    assert len(set(walks)) == len(walks)
    assert lengths(graph, walks) == pytest.approx(lengths(graph, expected))


def assert_same(paths, others):
    for field in ("session", "ptr", "links"):
        np.testing.assert_array_equal(getattr(paths, field), getattr(others, field))


@settings(max_examples=60)
@given(graphs(), st.sampled_from([1, 2, 4, 12]))
def test_loopless_paths_have_the_lengths_networkx_finds(graph, k):
    network = Network.from_networkx(graph, capacity=1)
    for pair, walks in walks_by_pair(network, all_pairs(network, k, compiled=False)).items():
        assert_k_shortest(graph, k, pair, walks)


@settings(max_examples=60)
@given(graphs(), st.sampled_from([2, 3, 50]))
def test_disjoint_paths_are_as_many_as_the_smallest_cut_allows(graph, k):
    network = Network.from_networkx(graph, capacity=1)
    found = all_pairs(network, k, disjoint=True, compiled=False)
    for pair, walks in walks_by_pair(network, found).items():
        edges = [frozenset(edge) for walk in walks for edge in pairwise(walk)]
        assert len(set(edges)) == len(edges)
        assert len(walks) == min(k, nx.edge_connectivity(graph, *pair))
        assert (np.diff(lengths(graph, walks)) > -1e-12).all()


def test_each_disjoint_path_is_the_shortest_over_the_edges_left():
    graph = nx.complete_graph(8)
    rng = np.random.default_rng(0)
    nx.set_edge_attributes(graph, {edge: rng.random() for edge in graph.edges}, "weight")
    network = Network.from_networkx(graph, capacity=1)
    for pair, walks in walks_by_pair(network, all_pairs(network, 3, disjoint=True)).items():
        left = graph.copy()
        for walk in walks:
            assert list(walk) == nx.shortest_path(left, *pair, "weight")
            left.remove_edges_from(pairwise(walk))


def test_a_shortest_path_that_blocks_the_second_is_given_up():
    graph = nx.path_graph(4)
    graph.add_edges_from([(0, 2), (1, 3)], weight=5)
    network = Network.from_networkx(graph, capacity=1)
    walks = walks_by_pair(network, all_pairs(network, 2, disjoint=True))
    assert sorted(walks[0, 3]) == [(0, 1, 3), (0, 2, 3)]


@given(graphs())
def test_shortest_paths_from_one_source_form_a_tree(graph):
    network = Network.from_networkx(graph, capacity=1)
    walks = walks_by_pair(network, all_pairs(network, 1))
    for walk in (walk for found in walks.values() for walk in found if len(walk) > 2):
        assert walks[walk[0], walk[-2]] == [walk[:-1]]


@given(graphs(), st.sampled_from([1, 3, 40]), st.booleans())
def test_compiled_code_finds_the_same_paths(graph, k, disjoint):
    network = Network.from_networkx(graph, capacity=1)
    assert_same(*(all_pairs(network, k, disjoint=disjoint, compiled=way) for way in (False, True)))


@pytest.mark.parametrize("length", [None, "dist"])
def test_a_real_network_agrees_with_networkx(length):
    network = read_network("topohub:topozoo/TataNld", capacity=1, length_attribute=length)
    links = network.links
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(zip(links.source, links.target, links.length, strict=True))
    source, target = (ends[::251] for ends in network.endpoints())
    paths = find_paths(network, source, target, 6, compiled=True)
    found = np.add.reduceat(links.length[paths.links], paths.ptr[:-1])
    expected = [
        length
        for pair in zip(source, target, strict=True)
        for length in lengths(graph, islice(nx.shortest_simple_paths(graph, *pair, "weight"), 6))
    ]
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("disjoint", [False, True])
def test_paths_do_not_depend_on_threads_blocks_or_session_order(monkeypatch, disjoint):
    network = read_network("topohub:sndlib/germany50", capacity=1)
    source, target = network.endpoints()
    whole = find_paths(network, source, target, 4, disjoint=disjoint, compiled=True)
    monkeypatch.setattr(search, "_BLOCK_LINKS", 500)
    order = np.random.default_rng(0).permutation(len(source))
    mixed = find_paths(network, source[order], target[order], 4, disjoint=disjoint, threads=3)
    assert (np.diff(mixed.session) >= 0).all()
    assert_same(
        whole, search.by_session(search.Paths(order[mixed.session], mixed.ptr, mixed.links))
    )


def test_a_huge_k_gives_every_loopless_path():
    graph = nx.complete_graph(7)
    graph.add_nodes_from(range(7, 20))  # so that the sample sees almost no path
    network = Network.from_networkx(graph, capacity=1)
    for pair, walks in walks_by_pair(network, all_pairs(network, 10**12, compiled=True)).items():
        assert sorted(walks) == sorted(map(tuple, nx.all_simple_paths(graph, *pair)))


def test_parallel_links_of_different_lengths_are_different_paths():
    graph = nx.MultiDiGraph([(0, 1, {"weight": 2}), (0, 1, {"weight": 1}), (1, 2, {"weight": 1})])
    network = Network.from_networkx(graph, [(0, 2)], capacity=1)
    assert all_pairs(network, 5).links.tolist() == [1, 2, 0, 2]
    assert all_pairs(network, 5, disjoint=True).links.tolist() == [1, 2]


def test_lengths_whose_sum_overflows_still_give_a_path():
    graph = nx.DiGraph([(0, 1, {"weight": 1e308}), (1, 2, {"weight": 1e308})])
    assert all_pairs(Network.from_networkx(graph, [(0, 2)], capacity=1), 1).links.tolist() == [0, 1]


@pytest.mark.parametrize("k", [200, 10**9])
def test_paths_that_cannot_fit_are_refused_with_their_size(monkeypatch, k):
    monkeypatch.setattr(memory, "available", lambda: 10**9)
    network = read_network("topohub:backbone/europe", capacity=1)
    with pytest.raises(InputError, match=r"725,052 sessions .* needs about [\d.]+ [GTP]B"):
        all_pairs(network, k)


def test_a_small_network_never_loads_the_compiler():
    script = """
import sys
from torchnum import read_network
from torchnum.networks.search import find_paths
network = read_network("topohub:sndlib/germany50", capacity=1)
assert len(find_paths(network, *network.endpoints(), 4).session) == 4 * 662
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
