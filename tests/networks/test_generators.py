"""Sizes, seeds and distributions of the generators."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchnum import InputError, Network, generators, route

TOPOLOGIES = [generators.erdos_renyi, generators.barabasi_albert, generators.watts_strogatz]


def degrees(network):
    return np.bincount(network.links.source)


@given(st.sampled_from(TOPOLOGIES), st.integers(3, 80), st.integers(0, 50), st.integers(0, 99))
def test_sizes_are_exact_and_every_session_has_a_path(generate, edges, sessions, seed):
    network = generate(links=2 * edges, sessions=sessions, seed=seed)
    problem = route(network)
    assert problem.num_links == 2 * edges
    assert problem.num_sessions == problem.num_paths == sessions
    assert network.notices == ()


@pytest.mark.parametrize("generate", TOPOLOGIES)
def test_defaults_are_table_three(generate):
    network = generate()
    assert (network.num_nodes, network.num_links, network.num_sessions) == (25, 100, 1000)
    for values in (network.links.capacity, network.demands.weight):
        assert values.mean() == pytest.approx(0.5, abs=0.04)
        assert values.std() == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("generate", [*TOPOLOGIES, None])
def test_a_seed_fixes_the_instance(generate):
    first, again, other = (
        route(generate(seed=seed)) if generate else generators.random_routes(50, seed=seed)
        for seed in (1, 1, 2)
    )
    assert first.routes.links.equal(again.routes.links)
    assert first.capacity.equal(again.capacity)
    assert not first.routes.links.equal(other.routes.links)


def test_each_topology_has_its_own_degrees():
    assert degrees(generators.barabasi_albert(links=4000)).max() > 30
    assert degrees(generators.erdos_renyi(links=4000)).var() == pytest.approx(4, rel=0.2)
    assert set(degrees(generators.watts_strogatz(rewiring=0))) == {4}


def test_random_routes_follow_their_distributions():
    problem = generators.random_routes(70_000)
    hops = problem.routes.ptr.diff().double()
    assert problem.num_links == 140_000
    assert (hops.min(), hops.mean(), hops.var()) == pytest.approx((1, 10, 10), rel=0.03)
    assert 0.1 <= problem.capacity.min() < problem.capacity.max() <= 1
    assert problem.capacity.mean() == pytest.approx(0.55, abs=0.01)
    assert np.bincount(problem.routes.links).var() == pytest.approx(5, rel=0.05)


def test_a_random_route_never_repeats_a_link():
    assert generators.random_routes(300, links=8).incidence.to_dense().max() == 1


def test_gravity_demands_have_rank_one_and_the_stated_overload():
    network = generators.gravity_demands(generators.barabasi_albert(), overload=3)
    problem = route(network)
    load = problem.incidence.to_dense() @ problem.demand
    assert np.percentile(load / problem.capacity, 90) == pytest.approx(3)
    matrix = np.zeros((25, 25))
    matrix[network.endpoints()] = network.demands.demand
    assert np.linalg.matrix_rank(matrix[:12, 12:]) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: generators.erdos_renyi(links=101), "even"),
        (lambda: generators.erdos_renyi(nodes=5), "from 11 to 50"),
        (lambda: generators.barabasi_albert(seed=-1), "seed"),
        (lambda: generators.watts_strogatz(rewiring=2), "rewiring"),
        (lambda: generators.random_routes(1e4), "sessions"),
        (lambda: generators.random_routes(10**12), "TB"),
        (lambda: generators.gravity_demands(nx.Graph()), "from_networkx"),
        (lambda: generators.gravity_demands(Network.from_networkx(nx.empty_graph(2))), "capacity"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call()
