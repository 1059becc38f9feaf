"""The k shortest loopless paths within limits on hops, delay and length.

This is Yen's algorithm with Lawler's rule. Each of its searches is an A* over labels, which are
partial paths, and keeps at a node those that no shorter one beats in both hops and delay. A label
that loops is beaten by its own beginning. The labels of the paths found so far form a trie.
"""

from math import inf
from typing import NamedTuple

from torchnum.kernels.paths.tree import Graph, Heap, Output, Tree, Vector, grow_tree, pop, push

_NOTHING, _NO_ROOM = -1, -2


class Measure(NamedTuple):
    """Length, hops or delay. One that has no limit should be 0 on every link."""

    reverse: Graph  # with every link turned round, and this measure as its length
    tree: Tree  # of the least that remains to the target
    used: Vector  # by label
    limit: Vector  # by session; for length, as a multiple of the shortest


class Labels(NamedTuple):
    node: Vector
    link: Vector
    parent: Vector
    sibling: Vector  # the label before it: at its node during a search, and then under its parent
    child: Vector  # the last one that a found path goes on to
    fork: Vector  # for the end of a candidate, the label at which it leaves the trie


class Work(NamedTuple):
    """A mark by node is set when it equals `clock[0]`, and one by link when it is `clock[1]`."""

    graph: Graph
    length: Measure
    hops: Measure
    delay: Measure
    labels: Labels
    frontier: Heap
    candidates: Heap
    clock: Vector
    closed: Vector
    seen: Vector
    settled: Vector  # by node that is seen: its last label
    taken: Vector  # by link
    out: Output


def search_within(work: Work, pairs: tuple, k: int, disjoint: bool) -> int:
    """Route the leading sessions that fit, and return their number. Equal targets are adjacent."""
    source, target, counts = pairs
    labels, path = work.labels, 0
    for session in range(len(source)):
        for measure in (work.length, work.hops, work.delay):
            if session == 0 or target[session] != target[session - 1]:
                grow_tree(measure.reverse, measure.tree, work.frontier, target[session])
            measure.used[0] = 0.0
        labels.node[0], labels.parent[0], labels.child[0] = source[session], -1, -1
        work.clock[1] += 1
        count = _add_paths(work, session, target[session], path, k, disjoint)
        if count == _NO_ROOM:
            return session
        counts[session] = count
        path += count
    return len(source)


def _add_paths(work: Work, session: int, target: int, first: int, k: int, disjoint: bool) -> int:
    """Write one session's paths from `first` on, and return how many."""
    labels, heap = work.labels, work.candidates
    top, size, spur, fork = 1, 0, 0, 0
    for count in range(k):
        while True:  # a candidate from each label of the last path, back to where it forked
            end = _search(work, session, target, spur, top)
            if end == _NO_ROOM:
                return _NO_ROOM
            if end != _NOTHING:
                labels.fork[end], top = spur, end + 1
                size = push(heap, size, work.length.used[end], end)
            if spur == fork:
                break
            spur = labels.parent[spur]
        if size == 0:
            return count
        end = heap.item[0]
        size = pop(heap, size)
        if not _write(work, end, first + count):
            return _NO_ROOM
        if disjoint:
            _take_edges(work, first + count)
        else:
            spur, fork = labels.parent[end], labels.fork[end]
            while end != fork:
                parent = labels.parent[end]
                labels.sibling[end], labels.child[parent] = labels.child[parent], end
                end = parent
    return k


def _search(work: Work, session: int, target: int, spur: int, top: int) -> int:
    """The last label of the best new path through `spur`. Its labels are stored from `top` on."""
    graph, labels, heap = work.graph, work.labels, work.frontier
    length, hops, delay = work.length, work.hops, work.delay
    work.clock[0] += 1
    now, label, free, size = work.clock[0], spur, top, 0
    while label >= 0:
        work.closed[labels.node[label]] = now
        label = labels.parent[label]
    longest = inf
    if length.limit[session] < inf:
        longest = length.limit[session] * length.tree.distance[labels.node[0]]
    label = spur
    while labels.node[label] != target:
        node = labels.node[label]
        if free + graph.out_ptr[node + 1] - graph.out_ptr[node] > len(labels.node):
            return _NO_ROOM
        for slot in range(graph.out_ptr[node], graph.out_ptr[node + 1]):
            link = graph.out_links[slot]
            head = graph.head[link]
            if work.closed[head] == now or work.taken[link] == work.clock[1]:
                continue
            bound = _extend(length, label, link, free)
            if (
                bound < inf
                and bound <= longest
                and _extend(hops, label, link, free) <= hops.limit[session]
                and _extend(delay, label, link, free) <= delay.limit[session]
                and not (label == spur and _is_in_trie(labels, spur, link))
            ):
                labels.node[free], labels.link[free], labels.parent[free] = head, link, label
                size = push(heap, size, bound, -free)  # the newest first, so ties are not explored
                free += 1
        while True:
            if size == 0:
                return _NOTHING
            label = -heap.item[0]
            size = pop(heap, size)
            if _settle(work, label):
                break
    return _keep(work, label, spur, top)


def _extend(measure: Measure, label: int, link: int, new: int) -> float:
    """Store what the `new` label has used, and return the least that a path through it uses."""
    measure.used[new] = measure.used[label] + measure.reverse.length[link]
    return measure.used[new] + measure.tree.distance[measure.reverse.tail[link]]


def _is_in_trie(labels: Labels, label: int, link: int) -> bool:
    child = labels.child[label]
    while child >= 0 and labels.link[child] != link:
        child = labels.sibling[child]
    return child >= 0


def _settle(work: Work, label: int) -> bool:
    """Add a label to its node's, unless one of those, which are no longer, dominates it."""
    node, hops, delay = work.labels.node[label], work.hops.used, work.delay.used
    if work.seen[node] != work.clock[0]:
        work.seen[node], work.settled[node] = work.clock[0], -1
    other = work.settled[node]
    while other >= 0:
        if hops[other] <= hops[label] and delay[other] <= delay[label]:
            return False
        other = work.labels.sibling[other]
    work.labels.sibling[label], work.settled[node] = work.settled[node], label
    return True


def _keep(work: Work, label: int, spur: int, top: int) -> int:
    """Move the labels from `spur` to `label` down to `top`, which frees the search's others."""
    labels, onward = work.labels, -1
    while label != spur:
        labels.child[label], onward = onward, label
        label = labels.parent[label]
    while onward >= 0:
        old, onward = onward, labels.child[onward]
        labels.node[top], labels.link[top] = labels.node[old], labels.link[old]
        labels.parent[top], labels.child[top] = label, -1
        for measure in (work.length, work.hops, work.delay):
            measure.used[top] = measure.used[old]
        label, top = top, top + 1
    return label


def _write(work: Work, end: int, path: int) -> bool:
    """Whether there was room for the path that ends in a label."""
    labels, out = work.labels, work.out
    label, stop = end, out.ptr[path]
    while label > 0:
        label, stop = labels.parent[label], stop + 1
    if path + 1 >= len(out.ptr) or stop > len(out.links):
        return False
    out.ptr[path + 1] = stop
    for slot in range(stop - 1, out.ptr[path] - 1, -1):
        out.links[slot], end = labels.link[end], labels.parent[end]
    return True


def _take_edges(work: Work, path: int) -> None:
    """Bar the links of a path, and those that run against it."""
    graph, out = work.graph, work.out
    for at in range(out.ptr[path], out.ptr[path + 1]):
        link = out.links[at]
        work.taken[link], head = work.clock[1], graph.head[link]
        for slot in range(graph.out_ptr[head], graph.out_ptr[head + 1]):
            if graph.head[graph.out_links[slot]] == graph.tail[link]:
                work.taken[graph.out_links[slot]] = work.clock[1]
