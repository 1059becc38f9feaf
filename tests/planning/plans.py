"""Small networks to plan, and the independent answers to compare with."""

from dataclasses import replace

import networkx as nx
import numpy as np

import torchnum
from experiments.benchmarks.plan_peer import least_cost, over_arcs, over_paths
from torchnum import Network, Series


def network_of(edges, demands):
    """From rows of source, target, capacity and, if there is one, price."""
    graph = nx.Graph()
    for source, target, capacity, *price in edges:
        graph.add_edge(
            source, target, capacity=capacity, **dict(zip(["price"], price, strict=False))
        )
    return Network.from_networkx(graph, demands)


def mesh(seed, nodes=7, candidates=0, load=2.5):
    """A ring with chords, random demands and random prices."""
    random = np.random.default_rng(seed)
    chords = nx.gnm_random_graph(nodes, nodes // 2 + 2, seed=seed).edges
    edges = list(nx.compose(nx.cycle_graph(nodes), nx.Graph(chords)).edges)
    capacity = random.choice([5.0, 10.0, 40.0], len(edges))
    capacity[random.choice(len(edges), candidates, replace=False)] = 0
    rows = zip(edges, capacity, random.lognormal(0, 0.7, len(edges)), strict=True)
    demand = load * random.lognormal(0.5, 1, (nodes, nodes)) * (random.random((nodes, nodes)) < 0.6)
    np.fill_diagonal(demand, 0)
    return network_of([(*ends, *rest) for ends, *rest in rows], demand)


def series_of(network, count, seed=0):
    """Snapshots in which some sessions are idle."""
    random, shape = np.random.default_rng(seed), (count, network.num_sessions)
    demand = network.demands.demand * random.lognormal(0, 0.5, shape) * (random.random(shape) < 0.9)
    network = replace(network, demands=replace(network.demands, demand=demand.max(0)))
    return Series(network, tuple(f"t{at}" for at in range(count)), demand)


def down_sets(network, fail):
    """The links that are down: none, and then those of each failure."""
    links, every = network.links, np.arange(network.num_links)
    edges = [every // 2 == edge for edge in range(network.num_links // 2)]
    nodes = [(links.source == node) | (links.target == node) for node in range(network.num_nodes)]
    return [every < 0, *{None: [], "links": edges, "nodes": nodes}[fail]]


def optimum(given, paths, fail="links", *, limit=1.0, price=1.0, modules=None, capacity=None):
    """By HiGHS on the whole program. `modules` gives an edge's `(capacity, cost)` pairs."""
    series = given if isinstance(given, Series) else Series.of(given)
    network = series.network
    price = np.broadcast_to(price, network.num_links)
    built = (network.links.capacity > 0) | (price < np.inf)
    if paths != "all":
        opened = replace(network, links=replace(network.links, capacity=1.0 * built))
        problem = torchnum.route(opened, paths)
    blocks = [
        over_arcs(network, usable, demand)
        if paths == "all"
        else over_paths(problem, usable, demand)
        for usable in (limit * (built & ~down) for down in down_sets(network, fail))
        for demand in series.demand
    ]
    offers = [
        ((link, link + 1), *module)
        for link in range(0, network.num_links, 2)
        if price[link] < np.inf
        for module in ([(1, price[link])] if modules is None else modules(link))
    ]
    capacity = network.links.capacity if capacity is None else capacity
    return least_cost(blocks, capacity, offers, whole=modules is not None)


def assert_suffices(plan, given, paths, fail="links", **options):
    """HiGHS needs nothing more."""
    capacity = plan.network.links.capacity * (1 + 1e-8)
    assert optimum(given, paths, fail, capacity=capacity, **options) <= 1e-7 * (plan.cost or 1)


def assert_optimal(plan, best, tol=1e-3):
    assert plan.status == "optimal"
    assert plan.gap <= tol
    assert plan.lower_bound <= best * (1 + 1e-7) + 1e-9
    assert best * (1 - 1e-7) <= plan.cost <= plan.lower_bound * (1 + tol) * (1 + 1e-12)
