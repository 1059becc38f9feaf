"""Equal-cost multipath: the share of each node's traffic to one target that each link takes."""

from math import inf
from typing import NamedTuple

from torchnum.kernels.paths.tree import Graph, Heap, Tree, Vector, grow_tree

TIE = 1 + 1e-12  # routes are equally long up to rounding, as 0.1 + 0.2 and 0.3 are


class Routers(NamedTuple):
    """A network as its routers see it. A link that is down has length inf."""

    graph: Graph
    reverse: Graph  # with every link turned round
    circuits: Vector  # by link: how many next hops it is
    cyclic: Vector  # by link: whether it is on a cycle of length 0
    lan: Vector  # by node: whether it stands for a LAN
    flat: bool  # whether any link is too short to change a distance


class NextHops(NamedTuple):
    """The answer for one target. A link that is used leads to a node of lower `tree.rank`."""

    tree: Tree
    heap: Heap
    share: Vector  # by link, of what leaves its tail; valid where the tail reaches the target


def find_next_hops(routers: Routers, hops: NextHops, target: int) -> int:
    """Fill in `hops`, and return how many nodes reach the target."""
    graph, tree, share = routers.graph, hops.tree, hops.share
    grow_tree(routers.reverse, tree, hops.heap, target)
    distance, reached = tree.distance, 0
    for node in range(len(distance)):
        reached += distance[node] < inf
    for rank in range(1, reached):  # distances that tie become equal
        nearer = distance[tree.ranked[rank - 1]]
        if distance[tree.ranked[rank]] <= nearer * TIE:
            distance[tree.ranked[rank]] = nearer
    for rank in range(reached):
        node = tree.ranked[rank]
        own = distance[node]
        for slot in range(graph.out_ptr[node], graph.out_ptr[node + 1]):
            link = graph.out_links[slot]
            ahead = distance[graph.head[link]]
            shortest = (ahead < own) & (ahead + graph.length[link] <= own * TIE)
            share[link] = routers.circuits[link] * shortest
    if routers.flat:
        _add_flat_links(routers, hops, reached)
        _expand_lans(routers, hops, reached)
        _sort_topologically(graph, hops, reached)
    for rank in range(1, reached):
        node = tree.ranked[rank]
        each = 1 / _sum_of_shares(graph, share, node)
        for slot in range(graph.out_ptr[node], graph.out_ptr[node + 1]):
            share[graph.out_links[slot]] *= each
    return reached


def _sum_of_shares(graph: Graph, share: Vector, node: int) -> float:
    total = 0.0
    for slot in range(graph.out_ptr[node], graph.out_ptr[node + 1]):
        total += share[graph.out_links[slot]]
    return total


def _add_flat_links(routers: Routers, hops: NextHops, reached: int) -> None:
    """Use the links between equally distant nodes, but on a cycle only towards the nearest exit."""
    graph, tree = routers.graph, hops.tree
    distance, steps, queue, end = tree.distance, tree.depth, tree.link, 0
    for rank in range(reached):
        node = tree.ranked[rank]
        steps[node] = -1
        if rank == 0 or _sum_of_shares(graph, hops.share, node) > 0:
            steps[node], queue[end] = 0, node
            end += 1
    for place in range(reached):  # breadth first from the exits
        node = queue[place]
        own = distance[node]
        for slot in range(graph.in_ptr[node], graph.in_ptr[node + 1]):
            link = graph.in_links[slot]
            tail = graph.tail[link]
            if distance[tail] != own or own + graph.length[link] > own * TIE:
                continue
            if steps[tail] < 0:
                steps[tail], queue[end] = steps[node] + 1, tail
                end += 1
            if tail != tree.ranked[0] and (steps[tail] > steps[node] or not routers.cyclic[link]):
                hops.share[link] = routers.circuits[link]


def _expand_lans(routers: Routers, hops: NextHops, reached: int) -> None:
    """A link into a LAN is as many next hops as there are routers to go on to."""
    graph = routers.graph
    for rank in range(1, reached):
        node = hops.tree.ranked[rank]
        if routers.lan[node]:
            beyond = _sum_of_shares(graph, hops.share, node)
            for slot in range(graph.in_ptr[node], graph.in_ptr[node + 1]):
                hops.share[graph.in_links[slot]] *= beyond


def _sort_topologically(graph: Graph, hops: NextHops, reached: int) -> None:
    """Kahn's algorithm, since the distances no longer order the nodes."""
    tree, waiting, end = hops.tree, hops.tree.depth, 1
    for rank in range(reached):
        node = tree.ranked[rank]
        waiting[node] = 0
        for slot in range(graph.out_ptr[node], graph.out_ptr[node + 1]):
            waiting[node] += hops.share[graph.out_links[slot]] > 0
    for rank in range(reached):
        node = tree.ranked[rank]
        tree.rank[node] = rank
        for slot in range(graph.in_ptr[node], graph.in_ptr[node + 1]):
            link = graph.in_links[slot]
            tail = graph.tail[link]
            if tree.distance[tail] < inf and hops.share[link] > 0:
                waiting[tail] -= 1
                if waiting[tail] == 0:
                    tree.ranked[end] = tail
                    end += 1
