"""The price of each session's cheapest path in a network, without loading Numba."""

import numpy as np
from scipy.sparse import csgraph

from torchnum.model.every_path import cheapest_graph
from torchnum.networks.network import Network

_BLOCK = 1 << 20  # distances held at a time


def cheapest_prices(
    network: Network, prices: np.ndarray, usable: np.ndarray, sessions: slice
) -> np.ndarray:
    """Over the `usable` links; inf where a session's target cannot be reached."""
    nodes, links = network.num_nodes, network.links
    graph, _ = cheapest_graph(links.source, links.target, nodes, prices, usable)

    source, target = network.endpoints(sessions.start, sessions.stop)
    order = np.argsort(source, kind="stable")
    sources, firsts = np.unique(source[order], return_index=True)
    bounds, step = np.append(firsts, len(order)), max(_BLOCK // max(nodes, 1), 1)
    found = np.empty(len(order))
    for start in range(0, len(sources), step):
        block = sources[start : start + step]
        own = order[bounds[start] : bounds[start + len(block)]]
        distances = csgraph.dijkstra(graph, indices=block)
        found[own] = distances[np.searchsorted(block, source[own]), target[own]]
    return found
