"""Sending traffic along the next hops: one session at a time, or all to a target at once."""

from math import inf
from typing import NamedTuple

from torchnum.kernels.paths.next_hops import NextHops, Routers, find_next_hops
from torchnum.kernels.paths.tree import Graph, Vector, pop, push

_LEAST_SHARE = 1e-30  # an entry of the incidence must stay above 0, in float32 too


class Shares(NamedTuple):
    """Row `r` sends `share[i]` over `links[i]`, for `ptr[r] <= i < ptr[r + 1]`."""

    ptr: Vector
    links: Vector
    share: Vector


class ByTarget(NamedTuple):
    """Session `session[i]` goes from `source[i]` to node `t`, for `ptr[t] <= i < ptr[t + 1]`."""

    ptr: Vector
    session: Vector
    source: Vector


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


def list_next_hops(
    routers: Routers,
    hops: NextHops,
    sessions: ByTarget,
    served: Vector,
    targets: Vector,
    out: Shares,
) -> int:
    """Write a row for each of the leading targets that fit in `out`, and return their number.

    A row has the links into a node before those out of it. `served` is set for their sessions.
    """
    graph, tree = routers.graph, hops.tree
    end = 0
    for row in range(len(targets)):
        if end + len(graph.tail) > len(out.links):
            return row
        target = targets[row]
        for rank in range(find_next_hops(routers, hops, target) - 1, 0, -1):
            node = tree.ranked[rank]
            for slot in range(graph.out_ptr[node], graph.out_ptr[node + 1]):
                link = graph.out_links[slot]
                out.links[end], out.share[end] = link, hops.share[link]
                end += hops.share[link] > 0
        for at in range(sessions.ptr[target], sessions.ptr[target + 1]):
            served[sessions.session[at]] = tree.distance[sessions.source[at]] < inf
        out.ptr[row + 1] = end
    return len(targets)


class Batch(NamedTuple):
    """The next hops to `targets[k]` are row `rows[k]` of `table`."""

    table: Shares
    rows: Vector
    targets: Vector
    sign: float


def add_loads(
    graph: Graph, sessions: ByTarget, batch: Batch, demand: Vector, arrived: Vector, loads: Vector
) -> None:
    """Add `batch.sign` times the loads of its targets' demands.

    In the interpreter, each entry of the last three may be an array over a series.
    """
    table = batch.table
    for k in range(len(batch.rows)):
        row, target = batch.rows[k], batch.targets[k]
        for node in range(len(arrived)):
            arrived[node] = 0.0
        for at in range(sessions.ptr[target], sessions.ptr[target + 1]):
            arrived[sessions.source[at]] += batch.sign * demand[sessions.session[at]]
        for at in range(table.ptr[row], table.ptr[row + 1]):
            link = table.links[at]
            amount = table.share[at] * arrived[graph.tail[link]]
            arrived[graph.head[link]] += amount
            loads[link] += amount


def add_series(
    graph: Graph, sessions: ByTarget, batch: Batch, demand: Vector, arrived: Vector, loads: Vector
) -> None:
    """`add_loads` for each row of `demand` and of `loads`."""
    for snapshot in range(len(demand)):
        add_loads(graph, sessions, batch, demand[snapshot], arrived, loads[snapshot])


def find_crossing(
    graph: Graph, sessions: ByTarget, batch: Batch, link: int, onward: Vector, crossing: Vector
) -> None:
    """Set `crossing` to the share of each of the batch's sessions that takes `link`."""
    table = batch.table
    for k in range(len(batch.rows)):
        row, target = batch.rows[k], batch.targets[k]
        for node in range(len(onward)):
            onward[node] = 0.0
        for at in range(table.ptr[row + 1] - 1, table.ptr[row] - 1, -1):
            step = table.links[at]
            beyond = 1.0 if step == link else onward[graph.head[step]]
            onward[graph.tail[step]] += table.share[at] * beyond
        for at in range(sessions.ptr[target], sessions.ptr[target + 1]):
            crossing[sessions.session[at]] = onward[sessions.source[at]]
