"""Paths as prefix trees: prices go down them and loads come up, in one operation a node.

The sessions are cut into blocks that fit in cache, each with a tree of its own paths. A lane is
the run of blocks that one thread takes; lanes are fixed, so that sums are reproducible.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from torchnum.kernels.compile import Floats, Indices, Nodes, serial, threaded

_BLOCK_PATHS = (256, 8192)  # many blocks balance the lanes; large ones share more prefixes


class Forest(NamedTuple):
    """Block b has the sessions, paths and nodes from entry b to entry b + 1 of the first three."""

    sessions: Indices
    paths: Indices
    nodes: Indices
    # Per node. Numbers are local to the block: node 0 is the root, and parents come first.
    parent: Nodes
    link: Nodes
    value: Floats  # empty if all are 1
    leaf: Nodes  # per path, the node where it ends
    most_paths: int  # in any block
    most_nodes: int


def grow(
    ptr: Indices,
    links: NDArray[np.int32],
    values: Floats,
    session_ptr: Indices,
    num_links: int,
    threads: int,
) -> Forest:
    """The forest of a path-major CSR matrix, whose blocks end where sessions do."""
    num_paths = len(ptr) - 1
    size = int(np.clip(num_paths // 32, *_BLOCK_PATHS))
    cuts = np.searchsorted(session_ptr, np.arange(0, num_paths, size))
    sessions = np.unique(np.append(cuts, len(session_ptr) - 1))
    paths = session_ptr[sessions]
    leaf = np.empty(num_paths, np.uint32)
    steps = links.view(np.uint32)

    def tree(span: tuple[int, int]) -> tuple[Nodes, Nodes, Floats]:
        first, last = span
        return _grow_tree(ptr[first : last + 1], steps, values, num_links, leaf[first:last])

    with ThreadPoolExecutor(threads) as pool:
        trees = list(pool.map(tree, pairwise(paths)))
    empty = np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0)
    parent, link, value = map(np.concatenate, zip(empty, *trees, strict=True))
    nodes = np.cumsum([0, *(len(each[0]) for each in trees)], dtype=np.int64)
    most_paths, most_nodes = (int(np.diff(each).max(initial=1)) for each in (paths, nodes))
    return Forest(sessions, paths, nodes, parent, link, value, leaf, most_paths, most_nodes)


def split(forest: Forest, lanes: int) -> Indices:
    """Cut the blocks into lanes of equal work: lane i takes those from entry i to entry i + 1."""
    work = forest.nodes + 2 * forest.paths
    return np.searchsorted(work, np.linspace(0, work[-1], lanes + 1))


@serial
def _grow_tree(
    ptr: Indices, links: Nodes, values: Floats, num_links: int, leaf: Nodes
) -> tuple[Nodes, Nodes, Floats]:
    size = ptr[-1] - ptr[0] + 1
    weighted = len(values) > 0
    parent, link = np.empty(size, np.uint32), np.empty(size, np.uint32)
    depth, value = np.empty(size, np.uint32), np.empty(size if weighted else 0)
    parent[0], link[0], depth[0], value[:1] = 0, num_links, 0, 0.0

    # A node is found by hashing (parent, link), unless it is the last one seen on its link.
    slots = np.uint64(2 ** int(np.log2(size) + 1.5) - 1)
    table = np.zeros(np.int64(slots) + 1, np.uint32)
    recent = np.zeros(2**14, np.uint32)
    count = 1
    for path in range(len(leaf)):
        node = np.uint32(0)
        for entry in range(np.uint64(ptr[path]), np.uint64(ptr[path + 1])):
            step = links[entry]
            child = recent[step & np.uint32(2**14 - 1)]
            slot = np.uint64(node) * np.uint64(40503) + np.uint64(step) * np.uint64(2654435761)
            while not (
                link[child] == step
                and parent[child] == node
                and (not weighted or value[child] == values[entry])
            ):
                slot = (slot + np.uint64(1)) & slots
                child = table[slot]
                if child == 0:
                    child = table[slot] = np.uint32(count)
                    parent[child], link[child], depth[child] = node, step, depth[node] + 1
                    if weighted:
                        value[child] = values[entry]
                    count += 1
            node = recent[step & np.uint32(2**14 - 1)] = child
        leaf[path] = node
    return _by_depth(parent, link, value, depth[:count], leaf)


@serial
def _by_depth(
    parent: Nodes, link: Nodes, value: Floats, depth: Nodes, leaf: Nodes
) -> tuple[Nodes, Nodes, Floats]:
    """Renumber level by level, so that a node seldom waits for the one just before it.

    Siblings would wait for each other at their parent, so each level is dealt from four piles.
    """
    count = len(depth)
    start, seen = np.zeros(count + 1, np.uint32), np.zeros(count, np.uint32)
    for node in range(count):
        start[depth[node] + 1] += 1
    for level in range(count):
        start[level + 1] += start[level]
    number = np.empty(count, np.uint32)
    parents, links = np.empty(count, np.uint32), np.empty(count, np.uint32)
    values = np.empty(count if len(value) else 0)
    for node in range(count):
        level = depth[node]
        place = seen[level]
        new = number[node] = start[level] + place
        seen[level] = place + 4 if new + 4 < start[level + 1] else place % 4 + 1
        parents[new], links[new] = number[parent[node]], link[node]
        if len(value):
            values[new] = value[node]
    for path in range(len(leaf)):
        leaf[path] = number[leaf[path]]
    return parents, links, values


@serial
def _tree(forest: Forest, block: int) -> tuple[Nodes, Nodes, Floats, Nodes]:
    first, last = forest.nodes[block], forest.nodes[block + 1]
    leaf = forest.leaf[forest.paths[block] : forest.paths[block + 1]]
    return forest.parent[first:last], forest.link[first:last], forest.value[first:last], leaf


@serial
def block_prices(forest: Forest, block: int, prices: Floats, work: Floats, out: Floats) -> None:
    """Aᵀ·λ for the block's paths. `work` has room for its nodes."""
    parent, link, value, leaf = _tree(forest, block)
    work[0] = 0.0
    if len(value):
        for node in range(np.uint64(1), np.uint64(len(link))):
            work[node] = work[parent[node]] + value[node] * prices[link[node]]
    else:
        for node in range(np.uint64(1), np.uint64(len(link))):
            work[node] = work[parent[node]] + prices[link[node]]
    for path in range(len(leaf)):
        out[path] = work[leaf[path]]


@serial
def block_min(
    forest: Forest, block: int, per_link: Floats, divide: bool, work: Floats, out: Floats
) -> None:
    """The least of `per_link` along each of the block's paths, over A's entry if `divide`."""
    parent, link, value, leaf = _tree(forest, block)
    work[0] = np.inf
    divide = divide and len(value) > 0
    for node in range(np.uint64(1), np.uint64(len(link))):
        here = per_link[link[node]] / value[node] if divide else per_link[link[node]]
        work[node] = min(work[parent[node]], here)
    for path in range(len(leaf)):
        out[path] = work[leaf[path]]


@serial
def block_loads(forest: Forest, block: int, rates: Floats, work: Floats, loads: Floats) -> None:
    """Add A·x for the block's paths to `loads`."""
    parent, link, value, leaf = _tree(forest, block)
    for node in range(len(link)):
        work[node] = 0.0
    for path in range(len(leaf)):
        work[leaf[path]] += rates[path]
    last, weighted = np.uint64(len(link) - 1), len(value) > 0
    for back in range(last):
        child = last - back
        flow = work[child]
        work[parent[child]] += flow
        loads[link[child]] += flow * value[child] if weighted else flow


PRICES, MINIMUM, BOTTLENECK, LOADS = range(4)


@threaded
def traverse(
    forest: Forest, lanes: Indices, operation: int, per_link: Floats, per_path: Floats
) -> None:
    """One of the four operations, over all blocks: one kernel, as each costs seconds to compile.

    LOADS adds to a row of `per_link` for each lane; the others read its one row.
    """
    if len(lanes) == 2:  # no thread pool, so this is safe after a fork
        _traverse(forest, lanes[0], lanes[1], operation, per_link[0], per_path)
        return
    for lane in prange(len(lanes) - 1):
        row = per_link[np.int64(lane) if operation == LOADS else 0]
        _traverse(forest, lanes[lane], lanes[lane + 1], operation, row, per_path)


@serial
def _traverse(
    forest: Forest, first: int, last: int, operation: int, per_link: Floats, per_path: Floats
) -> None:
    work = np.empty(forest.most_nodes)
    for block in range(first, last):
        paths = per_path[forest.paths[block] : forest.paths[block + 1]]
        if operation == PRICES:
            block_prices(forest, block, per_link, work, paths)
        elif operation == LOADS:
            block_loads(forest, block, paths, work, per_link)
        else:
            block_min(forest, block, per_link, operation == BOTTLENECK, work, paths)
