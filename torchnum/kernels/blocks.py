"""Cut the incidence into blocks of sessions that fit in cache, and lay each out for speed.

Where paths begin alike, a block is their prefix tree, with one node for all that share a step.
Where they do not, and the links do not fit in cache, it is its entries in order of link, so that
the links' arrays are swept once and not read at random.
"""

from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np

from torchnum.kernels.compile import Floats, Indices, Nodes, lean_inlined, serial
from torchnum.kernels.threads import on_lanes

# Many blocks balance the threads; large ones share more prefixes, or more of a sweep.
_FEWEST_PATHS, _TREE_PATHS, _FLAT_PATHS = 2**11, 2**13, 2**17
_CACHED_LINKS, _LINE = 2**16, 8
_RECENT = 2**14  # links whose latest node is remembered
_WORTH_A_TREE = 2  # entries per node
_ENTRIES_PER_THREAD = 2**18  # with fewer, starting a thread costs more than it gives


class Forest(NamedTuple):
    """Block b has the sessions, paths and nodes from entry b to entry b + 1 of the first three."""

    session_ptr: Indices
    paths: Indices
    nodes: Indices
    # Per node. Numbers are local to the block: node 0 is the root, and parents come first.
    parent: Nodes
    link: Nodes
    value: Floats  # empty if all are 1
    leaf: Nodes  # per path, the node where it ends
    flat: bool  # a node is then an entry, `parent` is its path, and there is no root or leaf
    most_paths: int  # in any block
    most_nodes: int  # in any tree


def grow(
    ptr: Indices,
    links: Nodes,
    values: Floats,
    session_ptr: Indices,
    num_links: int,
    threads: int,
) -> Forest:
    """The forest of a path-major CSR matrix, whose blocks end where sessions do."""
    num_paths = len(ptr) - 1
    flat = num_links > _CACHED_LINKS and not _shares(ptr[:_TREE_PATHS], links, values, num_links)
    size = min(num_paths // 8, _FLAT_PATHS) if flat else min(num_paths // 32, _TREE_PATHS)
    cuts = session_ptr.searchsorted(np.arange(0, num_paths, max(size, _FEWEST_PATHS)))
    sessions = np.array(sorted({*cuts.tolist(), len(session_ptr) - 1}), np.int64)
    paths = session_ptr[sessions]
    leaf = np.empty(0 if flat else num_paths, np.uint32)

    def lay_out(block: int) -> tuple[Nodes, Nodes, Floats]:
        first, last = paths[block], paths[block + 1]
        if flat:
            return _by_link(ptr[first : last + 1], links, values, num_links)
        return _grow_tree(ptr[first : last + 1], links, values, num_links, leaf[first:last])

    # A task for each block would cost more than a small block does.
    threads = min(threads, 1 + int(ptr[-1]) // _ENTRIES_PER_THREAD)
    count = len(paths) - 1
    shares = [
        range(count * lane // threads, count * (lane + 1) // threads) for lane in range(threads)
    ]
    blocks = [*chain.from_iterable(on_lanes(lambda lane: [*map(lay_out, shares[lane])], threads))]
    empty = np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0)
    parent, link, value = map(np.concatenate, zip(empty, *blocks, strict=True))
    sizes = [len(each[0]) for each in blocks]
    nodes = np.array([0, *accumulate(sizes)], np.int64)
    most_paths = max((last - first for first, last in pairwise(paths.tolist())), default=1)
    most_nodes = 0 if flat else max(sizes, default=1)
    return Forest(sessions, paths, nodes, parent, link, value, leaf, flat, most_paths, most_nodes)


def split(forest: Forest, lanes: int) -> list[int]:
    """Cut the blocks into lanes of equal work: lane i takes those from entry i to entry i + 1."""
    if lanes == 1:
        return [0, len(forest.paths) - 1]
    work = forest.nodes + 2 * forest.paths
    middles = (work[:-1] + work[1:]) / 2
    return np.searchsorted(middles, np.linspace(0, work[-1], lanes + 1)).tolist()


def _shares(ptr: Indices, links: Nodes, values: Floats, num_links: int) -> bool:
    nodes, *_ = _grow_tree(ptr, links, values, num_links, np.empty(len(ptr) - 1, np.uint32))
    return bool(ptr[-1] >= _WORTH_A_TREE * len(nodes))


@serial
def _by_link(
    ptr: Indices, links: Nodes, values: Floats, num_links: int
) -> tuple[Nodes, Nodes, Floats]:
    """A counting sort of the entries, by the cache line of their link."""
    place, size = np.zeros(num_links // _LINE + 2, np.int64), ptr[-1] - ptr[0]
    for step in links[ptr[0] : ptr[-1]]:
        place[step // _LINE + 1] += 1
    for run in range(len(place) - 1):
        place[run + 1] += place[run]
    owner, link = np.empty(size, np.uint32), np.empty(size, np.uint32)
    value = np.empty(size if len(values) else 0)
    for path in range(len(ptr) - 1):
        for entry in range(ptr[path], ptr[path + 1]):
            at = place[links[entry] // _LINE]
            place[links[entry] // _LINE] += 1
            owner[at], link[at] = path, links[entry]
            if len(values):
                value[at] = values[entry]
    return owner, link, value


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
    slots = np.uint64(2 ** max(int(np.log2(size)) - 1, 0) - 1)
    table, chained = np.zeros(np.int64(slots) + 1, np.uint32), np.empty(size, np.uint32)
    few = np.uint32(slots & np.uint64(_RECENT - 1))
    recent = np.zeros(few + 1, np.uint32)
    count = 1
    for path in range(len(leaf)):
        node = np.uint32(0)
        for entry in range(np.uint64(ptr[path]), np.uint64(ptr[path + 1])):
            step = links[entry]
            child = recent[step & few]
            if not _is_step(parent, link, value, child, node, step, values, entry):
                slot = (np.uint64(node) * np.uint64(40503) + np.uint64(step)) & slots
                child = table[slot]
                while child and not _is_step(parent, link, value, child, node, step, values, entry):
                    child = chained[child]
                if child == 0:
                    child = np.uint32(count)
                    table[slot], chained[child] = child, table[slot]
                    parent[child], link[child], depth[child] = node, step, depth[node] + 1
                    if weighted:
                        value[child] = values[entry]
                    count += 1
                recent[step & few] = child
            node = child
        leaf[path] = node
    return _by_depth(parent, link, value, depth[:count], leaf)


@lean_inlined
def _is_step(
    parent: Nodes,
    link: Nodes,
    value: Floats,
    child: np.uint32,
    node: np.uint32,
    step: int,
    values: Floats,
    entry: int,
) -> bool:
    """Whether `child` follows `node` by this entry, whose link is `step`."""
    same = (link[child] == step) & (parent[child] == node)
    return same & (value[child] == values[entry]) if len(values) else same


@serial
def _by_depth(
    parent: Nodes, link: Nodes, value: Floats, depth: Nodes, leaf: Nodes
) -> tuple[Nodes, Nodes, Floats]:
    """Renumber level by level, so that a node seldom waits for the one just before it.

    Siblings write to the same parent, so within a level they are placed four apart.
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
