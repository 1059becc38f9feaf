"""Traffic assignment by the conjugate Frank-Wolfe method, as a careful SciPy script would do it.

The directions are those of Mitradjieva and Lindberg (Transportation Science, 2013).
"""

import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from torchnum import Network

Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""From the loads, each link's cost and its first two derivatives."""


def frank_wolfe(network: Network, curve: Curve, gap: float, seconds: float) -> tuple[float, float]:
    """The total cost, and its relative distance from the best bound. No links may be parallel."""
    assert network.demands is not None
    links, nodes, demand = network.links, network.num_nodes, network.demands.demand
    origins, row = np.unique(network.demands.source, return_inverse=True)
    assert demand is not None
    target, ends = network.demands.target, (links.source, links.target)
    number = np.zeros((nodes, nodes), np.int32)
    number[ends] = np.arange(network.num_links)

    def all_or_nothing(prices: np.ndarray) -> np.ndarray:
        graph = csr_array((prices, ends), (nodes, nodes))
        before = dijkstra(graph, indices=origins, return_predecessors=True)[1]
        loads, rows, at, amount = np.zeros(len(prices)), row, target, demand
        while len(at):
            back = before[rows, at]
            loads += np.bincount(number[back, at], amount, len(prices))
            going = back != origins[rows]
            rows, at, amount = rows[going], back[going], amount[going]
        return loads

    started, bound = time.perf_counter(), -np.inf
    loads = aim = all_or_nothing(curve(np.zeros(network.num_links))[1])
    while True:
        costs, prices, bends = curve(loads)
        vertex, total = all_or_nothing(prices), costs.sum()
        bound = max(bound, total + prices @ (vertex - loads))
        reached = total / bound - 1 if bound > 0 else np.inf
        if reached <= gap or time.perf_counter() - started > seconds:
            return total, reached
        last = (aim - loads) * bends
        divisor = last @ (vertex - aim)
        kept = np.clip(last @ (vertex - loads) / divisor, 0, 0.99) if divisor else 0
        aim = kept * aim + (1 - kept) * vertex
        loads = loads + _line_search(curve, loads, aim - loads) * (aim - loads)


def _line_search(curve: Curve, loads: np.ndarray, direction: np.ndarray) -> float:
    def slope(step: float) -> float:
        return curve(loads + step * direction)[1] @ direction

    if slope(0) >= 0:
        return 0.0
    return 1.0 if slope(1) <= 0 else brentq(slope, 0, 1, xtol=1e-9, rtol=1e-3)
