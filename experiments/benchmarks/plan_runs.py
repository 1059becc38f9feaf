"""The workloads of `plan`, and each side's run, for a process of its own."""

import time
import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from experiments.benchmarks.isolation import deadline, median_seconds
from experiments.benchmarks.plan_peer import least_cost, over_paths
from experiments.benchmarks.timings import timed
from torchnum import Network, NUMWarning, balance, plan, read_network, route
from torchnum.networks.generators import gravity_demands
from torchnum.networks.search import find_paths

GAP, PATHS = 1e-3, 4
PEERS: dict[str, dict] = {
    "HiGHS simplex": {"solver": "simplex"},
    "HiGHS interior point": {
        "solver": "ipm",
        "ipm_optimality_tolerance": GAP,
        "run_crossover": "off",
    },
}


class Planned(NamedTuple):
    seconds: float
    cost: float
    gap: float = 0.0
    scenarios: int = 0
    sessions: int = 0
    rounded_up: float = 0.0  # what the plan in any amounts would cost in whole ports


def doubled(key: str) -> Network:
    """All edges have one capacity, which would just carry half of the traffic with no failure.

    The price is an edge's length, and at least that of 1 km.
    """
    network = read_network(f"topohub:{key}", capacity=1.0, price_attribute="dist")
    find_paths(network, *network.endpoints(0, 1), PATHS, compiled=True)  # loads it for either side
    if not key.startswith("sndlib/"):
        network = gravity_demands(network, seed=1)
    capacity = balance(route(network, PATHS)).utilisation / 2 * network.links.capacity
    return replace(network, links=replace(network.links, capacity=capacity))


def prices(network: Network) -> np.ndarray:
    assert network.price is not None
    return network.price.clip(min=1)


def by_torchnum(key: str, ports: int | None = None) -> Planned:
    """With `ports`, an edge's present capacity is so many of them."""
    warnings.simplefilter("ignore", NUMWarning)  # some failures cut sessions off
    network = doubled(key)
    run = partial(plan, network, paths=PATHS, fail="links", price=prices(network), tol=GAP)
    rounded_up, first = 0.0, run()  # which loads the kernels
    if ports is not None:
        unit = float(network.links.capacity[0]) / ports
        rounded_up = prices(network) @ np.ceil(first.added.numpy() / unit) * unit / 2
        run = partial(run, unit=unit)
    result, seconds = timed(run)
    if ports is None and result.status != "optimal":
        raise RuntimeError(f"plan stopped at gap {result.gap:.1e} on {key}")
    sizes = len(result.cases), network.num_sessions
    return Planned(median_seconds(run, seconds), result.cost, result.gap, *sizes, rounded_up)


def by_highs(key: str, peer: str, limit: float) -> Planned:
    """As for torchnum, the time includes finding the paths and building the program."""
    network = doubled(key)
    started = time.perf_counter()
    assert network.demands is not None
    demand, price, links = network.demands.demand, prices(network), np.arange(network.num_links)
    assert demand is not None
    with deadline(limit):
        problem = route(network, PATHS)
        up = (1.0 * (links // 2 != edge) for edge in range(-1, network.num_links // 2))
        blocks = [over_paths(problem, each, demand) for each in up]
        offers = [((link, link + 1), 1.0, price[link]) for link in links[::2].tolist()]
        cost = least_cost(blocks, network.links.capacity, offers, **PEERS[peer])
    return Planned(time.perf_counter() - started, cost)
