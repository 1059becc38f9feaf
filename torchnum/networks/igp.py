"""A network as OSPF and IS-IS see it: next hops, LANs, and links that are left out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchnum.kernels.paths import forwarding, next_hops, running, tree
from torchnum.kernels.paths.arrays import new_graph, new_heap, new_tree, turned_round
from torchnum.kernels.paths.next_hops import NextHops, Routers
from torchnum.kernels.paths.tree import Graph
from torchnum.networks.network import Network
from torchnum.networks.parts import Circuits

LARGEST_METRIC = 2**24 - 1
"""IS-IS leaves a link with this metric out of its shortest paths (RFC 5305, section 3)."""
_FLAT = 4e-12  # of the sum of all lengths: a shorter link may join nodes whose distances tie


def even_split(circuits: Circuits, down: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each link's circuits that are up, and the load at which the smallest of them is full."""
    up = circuits.capacity > 0
    if down is not None:
        up[down] = False
    link, size = circuits.link[up], circuits.link.max(initial=-1) + 1
    count = np.bincount(link, minlength=size).astype(float)
    least = np.where(count > 0, np.inf, 0.0)
    np.minimum.at(least, link, circuits.capacity[up])
    return count, count * least


def routers_of(network: Network, count: np.ndarray) -> Routers:
    """`count` is the number of each link's circuits that are up."""
    links, nodes = network.links, network.num_nodes
    listed = links.length != LARGEST_METRIC
    graph = new_graph(links.source, links.target, links.length, listed & (count > 0), nodes)
    flat = listed & (graph.length <= _FLAT * graph.length[listed].sum())
    cyclic, lan = np.zeros(len(flat), bool), np.zeros(nodes, bool)
    if flat.any():
        from scipy.sparse import csgraph, csr_array

        tail, head, free = graph.tail, graph.head, links.length == 0
        among = csr_array((np.ones(flat.sum()), (tail[flat], head[flat])), shape=(nodes, nodes))
        _, part = csgraph.connected_components(among, connection="strong")
        cyclic = part[tail] == part[head]
        lan[tail[free]] = True
        lan[tail[listed & ~free]] = lan[head[free]] = False
    return Routers(graph, turned_round(graph), count, cyclic, lan, bool(flat.any()))


def with_circuits(routers: Routers, count: np.ndarray) -> Routers:
    """The same network with fewer circuits up."""
    graph = routers.graph._replace(length=np.where(count > 0, routers.graph.length, np.inf))
    return routers._replace(graph=graph, reverse=turned_round(graph), circuits=count)


def new_next_hops(graph: Graph) -> NextHops:
    nodes, links = len(graph.out_ptr) - 1, len(graph.tail)
    return NextHops(new_tree(nodes), new_heap(links + 1), np.zeros(links))


def search_steps(graph: Graph) -> float:
    """The rough cost of one target, in microseconds of the interpreter."""
    return 3 * len(graph.out_ptr) + 0.8 * len(graph.tail)


def run(kernel: Callable[..., Any], *arguments: Any, compiled: bool) -> Any:
    if compiled:
        return running.compiled(kernel, tree, next_hops, forwarding)(*arguments)
    return kernel(*map(running.viewed, arguments))
