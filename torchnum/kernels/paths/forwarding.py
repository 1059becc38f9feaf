"""Tables of next hops with a row for each target, and the loads that they give.

A row has the links into a node before those out of it, and a node's own links together.
"""

from math import inf
from typing import NamedTuple

from torchnum.kernels.paths.ecmp import Shares
from torchnum.kernels.paths.next_hops import TIE, NextHops, Routers, find_next_hops
from torchnum.kernels.paths.tree import Graph, Vector, pop, push


class ByTarget(NamedTuple):
    """Session `session[i]` goes from `source[i]` to node `t`, for `ptr[t] <= i < ptr[t + 1]`."""

    ptr: Vector
    session: Vector
    source: Vector


class Search(NamedTuple):
    """What writing a table reads and changes. A row is a place in `targets`."""

    hops: NextHops
    sessions: ByTarget
    targets: Vector
    distances: Vector  # with nothing down: `row * nodes + node`
    served: Vector  # by session
    left: Vector  # by node: how many of its next hops still lead to the target


def write_rows(routers: Routers, search: Search, rows: Vector, keep: bool, out: Shares) -> int:
    """Search the leading `rows` that fit in `out`, and return their number.

    With `keep`, their distances are stored.
    """
    graph, hops, tree = routers.graph, search.hops, search.hops.tree
    nodes, end = len(tree.distance), 0
    for k in range(len(rows)):
        if end + len(graph.tail) > len(out.links):
            return k
        target = search.targets[rows[k]]
        for rank in range(find_next_hops(routers, hops, target) - 1, 0, -1):
            node = tree.ranked[rank]
            for slot in range(graph.out_ptr[node], graph.out_ptr[node + 1]):
                link = graph.out_links[slot]
                out.links[end], out.share[end] = link, hops.share[link]
                end += hops.share[link] > 0
        for node in range(nodes if keep else 0):
            search.distances[rows[k] * nodes + node] = tree.distance[node]
        _mark_served(search, target)
        out.ptr[k + 1] = end
    return len(rows)


def repair_rows(routers: Routers, search: Search, rows: Vector, intact: Shares, out: Shares) -> int:
    """As `write_rows`, from the `intact` table of a network that is not flat.

    Only the nodes that lose all their next hops move further away, so only they are searched
    (Ramalingam and Reps, 1996). No other node comes to use them, so they lead the new row.
    """
    graph, circuits, left = routers.graph, routers.circuits, search.left
    stranded, end = search.hops.tree.link, 0
    for k in range(len(rows)):
        if end + len(graph.tail) > len(out.links):
            return k
        first, last = intact.ptr[rows[k]], intact.ptr[rows[k] + 1]
        for node in range(len(left)):
            left[node] = 0.0
        left[search.targets[rows[k]]] = 1.0
        for at in range(last - 1, first - 1, -1):
            link = intact.links[at]
            left[graph.tail[link]] += circuits[link] * (left[graph.head[link]] > 0)
        count = 0
        for node in range(len(left)):
            stranded[count] = node
            count += left[node] == 0
        if count:
            end = _reroute(routers, search, rows[k], count, out, end)
        for at in range(first, last):
            link = intact.links[at]
            if circuits[link] > 0 and left[graph.head[link]] > 0:
                out.links[end], out.share[end] = link, circuits[link] / left[graph.tail[link]]
                end += 1
        out.ptr[k + 1] = end
    return len(rows)


def _reroute(routers: Routers, search: Search, row: int, count: int, out: Shares, end: int) -> int:
    """Append the next hops of the `count` stranded nodes to `out`, and return the new end."""
    graph, tree = routers.graph, search.hops.tree
    distance = tree.distance
    for node in range(len(distance)):
        before = search.distances[row * len(distance) + node]
        distance[node] = before if search.left[node] > 0 else inf
    settled = _settle(graph, search, count)
    if settled < count:
        _mark_served(search, search.targets[row])
    for rank in range(settled - 1, -1, -1):
        node, start, total = tree.ranked[rank], end, 0.0
        for slot in range(graph.out_ptr[node], graph.out_ptr[node + 1]):
            link = graph.out_links[slot]
            if distance[graph.head[link]] + graph.length[link] <= distance[node] * TIE:
                out.links[end], total = link, total + routers.circuits[link]
                end += 1
        for at in range(start, end):
            out.share[at] = routers.circuits[out.links[at]] / total
    return end


def _settle(graph: Graph, search: Search, count: int) -> int:
    """Dijkstra's algorithm over the stranded nodes, from the others. Return how many it reaches."""
    tree, heap, left = search.hops.tree, search.hops.heap, search.left
    distance, size, settled = tree.distance, 0, 0
    for at in range(count):
        node = tree.link[at]
        for slot in range(graph.out_ptr[node], graph.out_ptr[node + 1]):
            link = graph.out_links[slot]
            if left[graph.head[link]] > 0:
                distance[node] = min(
                    distance[node], distance[graph.head[link]] + graph.length[link]
                )
        if distance[node] < inf:
            size = push(heap, size, distance[node], node)
    while size > 0:
        so_far, node = heap.key[0], heap.item[0]
        size = pop(heap, size)
        if so_far > distance[node]:
            continue
        tree.ranked[settled] = node
        settled += 1
        for slot in range(graph.in_ptr[node], graph.in_ptr[node + 1]):
            link = graph.in_links[slot]
            tail, further = graph.tail[link], so_far + graph.length[link]
            if left[tail] == 0 and further < distance[tail]:
                distance[tail] = further
                size = push(heap, size, further, tail)
    return settled


def _mark_served(search: Search, target: int) -> None:
    sessions, distance = search.sessions, search.hops.tree.distance
    for at in range(sessions.ptr[target], sessions.ptr[target + 1]):
        search.served[sessions.session[at]] = distance[sessions.source[at]] < inf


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
