"""The k shortest loopless paths: Yen's algorithm, run lazily on the source's shortest-path tree.

A branch (path, kept) stands for all paths that end in the last `kept` links of a found path and
arrive there by a new link. The tree gives each branch a lower bound for free, and only the branch
with the least bound is searched. That search ends at the first node whose own tree path is clear,
usually one step away. Branching from the target's end leaves every path a prefix of the tree.
"""

from math import inf
from typing import NamedTuple

from torchnum.kernels.paths.tree import (
    Frontier,
    Graph,
    Heap,
    Output,
    Tree,
    Vector,
    pop,
    push,
    reach,
    write_found_path,
    write_tree_path,
)


class Branches(NamedTuple):
    """The open branches of one session, and the branch that each found path came from."""

    heap: Heap
    origin: Vector
    kept: Vector


def add_loopless(
    graph: Graph,
    tree: Tree,
    frontier: Frontier,
    branches: Branches,
    out: Output,
    first: int,
    k: int,
) -> int:
    """Follow the shortest path, `first`, with the next ones. Return how many, or -1 for no room."""
    num_nodes, heap = len(tree.distance), branches.heap
    shortest = tree.distance[graph.head[out.links[out.ptr[first + 1] - 1]]]
    branches.kept[first] = -1
    size = 0
    for path in range(first + 1, first + k):
        if not has_room(out, path, num_nodes) or size + num_nodes > len(heap.key):
            return -1
        size = _open_branches(graph, tree, frontier, branches, out, path - 1, size)
        while True:
            if size == 0:
                return path - first
            bound, branch = heap.key[0], heap.item[0]
            size = pop(heap, size)
            origin, kept = divmod(branch, num_nodes)
            rival = heap.key[0] if size > 0 else inf
            # A branch may lead nowhere. Doubling its allowance keeps such searches short and few.
            limit = max(rival, 2 * bound - shortest)
            length, joint = _search(graph, tree, frontier, branches, out, origin, kept, limit)
            if joint >= 0 and length <= rival:
                break
            if length < inf:
                size = push(heap, size, length, branch)
        branches.origin[path], branches.kept[path] = origin, kept
        _write_branch(graph, tree, frontier, out, path, joint, origin, kept)
    return k


def has_room(out: Output, path: int, num_nodes: int) -> bool:
    """Whether `path` fits however long it is."""
    return path + 1 < len(out.ptr) and out.ptr[path] + num_nodes <= len(out.links)


def _open_branches(
    graph: Graph,
    tree: Tree,
    frontier: Frontier,
    branches: Branches,
    out: Output,
    path: int,
    size: int,
) -> int:
    """Push each branch of a new path that its origin does not cover, with a lower bound."""
    frontier.clock[0] += 1
    now, end = frontier.clock[0], out.ptr[path + 1]
    suffix = 0.0
    for kept in range(end - out.ptr[path]):
        own = out.links[end - 1 - kept]
        node = graph.head[own]
        frontier.closed[node] = now
        if kept >= branches.kept[path]:
            bound = inf
            for slot in range(graph.in_ptr[node], graph.in_ptr[node + 1]):
                link = graph.in_links[slot]
                tail = graph.tail[link]
                if frontier.closed[tail] != now and not _is_taken(branches, out, path, kept, link):
                    bound = min(bound, suffix + graph.length[link] + tree.distance[tail])
            if bound < inf:
                size = push(branches.heap, size, bound, path * len(tree.distance) + kept)
        suffix += graph.length[own]
    return size


def _is_taken(branches: Branches, out: Output, path: int, kept: int, link: int) -> bool:
    """Whether a path found so far enters the same last `kept` links by `link`."""
    while out.links[out.ptr[path + 1] - 1 - kept] != link:
        if branches.kept[path] != kept:
            return False
        path = branches.origin[path]
    return True


def _search(
    graph: Graph,
    tree: Tree,
    frontier: Frontier,
    branches: Branches,
    out: Output,
    path: int,
    kept: int,
    limit: float,
) -> tuple[float, int]:
    """The length of a branch's best path, and the node where that leaves the tree.

    Past `limit` it gives up, with a better lower bound and no node.
    """
    frontier.clock[0] += 1
    now, end, heap = frontier.clock[0], out.ptr[path + 1], frontier.heap
    node, cost = graph.head[out.links[end - 1]], 0.0
    for slot in range(end - 1, end - 1 - kept, -1):
        frontier.closed[node] = now
        node = graph.tail[out.links[slot]]
        cost += graph.length[out.links[slot]]
    fork, size = node, 0
    while True:
        frontier.closed[node] = now
        for slot in range(graph.in_ptr[node], graph.in_ptr[node + 1]):
            link = graph.in_links[slot]
            if node != fork or not _is_taken(branches, out, path, kept, link):
                further = cost + graph.length[link]
                size = reach(tree, frontier, size, graph.tail[link], link, further)
        length = inf
        while frontier.closed[node] == now:
            if size == 0:
                return inf, -1
            length, node = heap.key[0], tree.ranked[heap.item[0]]
            size = pop(heap, size)
        if length > limit:
            return length, -1
        ancestor = node
        while ancestor >= 0 and frontier.closed[ancestor] != now:
            ancestor = tree.parent[ancestor]
        if ancestor < 0:
            return length, node
        cost = frontier.cost[node]


def _write_branch(
    graph: Graph,
    tree: Tree,
    frontier: Frontier,
    out: Output,
    path: int,
    joint: int,
    origin: int,
    kept: int,
) -> None:
    """Write the tree path to `joint`, the detour just found, and the links kept from `origin`."""
    suffix = out.ptr[origin + 1] - kept
    fork = graph.head[out.links[suffix - 1]]
    end = write_tree_path(tree, joint, out.links, out.ptr[path])
    end = write_found_path(graph, frontier, joint, fork, out.links, end)
    for step in range(kept):
        out.links[end + step] = out.links[suffix + step]
    out.ptr[path + 1] = end + kept
