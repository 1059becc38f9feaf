"""The share of each link in the traffic of one session, under equal-cost multipath."""

from math import inf
from typing import NamedTuple

from torchnum.kernels.paths.next_hops import NextHops, Routers, find_next_hops
from torchnum.kernels.paths.tree import Vector, pop, push

_LEAST_SHARE = 1e-30  # an entry of the incidence must stay above 0, in float32 too


class Shares(NamedTuple):
    """Row `r` sends `share[i]` over `links[i]`, for `ptr[r] <= i < ptr[r + 1]`."""

    ptr: Vector
    links: Vector
    share: Vector


def spread(routers: Routers, hops: NextHops, arrived: Vector, pairs: tuple, out: Shares) -> int:
    """Write a row for each of the leading sessions that fit in `out`, and return their number.

    `arrived` holds a 0 for each node. Equal targets should be adjacent.
    """
    graph, tree, heap = routers.graph, hops.tree, hops.heap
    source, target = pairs
    end = 0
    for session in range(len(source)):
        if end + len(graph.tail) > len(out.links):
            return session
        if session == 0 or target[session] != target[session - 1]:
            find_next_hops(routers, hops, target[session])
        size = 0
        if tree.distance[source[session]] < inf:
            arrived[source[session]] = 1.0
            size = push(heap, 0, -1.0 * tree.rank[source[session]], source[session])
        while size > 0:  # the farthest node first, which by then has all of its traffic
            node = heap.item[0]
            size = pop(heap, size)
            for slot in range(graph.out_ptr[node], graph.out_ptr[node + 1]):
                link = graph.out_links[slot]
                if hops.share[link] > 0:
                    ahead = graph.head[link]
                    if arrived[ahead] == 0:
                        size = push(heap, size, -1.0 * tree.rank[ahead], ahead)
                    out.links[end] = link
                    out.share[end] = max(arrived[node] * hops.share[link], _LEAST_SHARE)
                    arrived[ahead] += out.share[end]
                    end += 1
            arrived[node] = 0.0
        out.ptr[session + 1] = end
    return len(source)
