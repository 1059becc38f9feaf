"""Moving traffic to shorter routes, by the network simplex method on each commodity's flow.

A cycle may follow a link that has slack, at its length, or go against the commodity's own traffic,
at minus its length. Each pivot sends as much as fits round one of negative length, so the flow is
feasible throughout. A link outside the basis need not be empty or full, so any flow is a start.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchnum.kernels.compile import Floats, Indices, Nodes, lean_inlined, lean_inner, serial
from torchnum.kernels.flows.records import Ends, Flows

Flags = NDArray[np.bool_]

_UNREACHED = 2**62
_NONE = -1
_MOST_SCANS = 2000  # of each node, in case rounding makes the pivots cycle


class Residual(NamedTuple):
    """The residual graph. The links at node `v` are `links[ptr[v]:ptr[v + 1]]`; ~link enters it."""

    ptr: Indices
    links: Indices
    other: Nodes  # the node at the other end
    length: Indices  # negative for a link that enters
    least_slack: Floats  # by link: no more slack than this counts as none


class Basis(NamedTuple):
    """A forest, by node. It is strongly feasible: more traffic fits from each parent to its child.

    A node's label exceeds its parent's by the length between them. A root's label is arbitrary.
    """

    label: Indices
    parent: Indices
    via: Indices  # the link from the parent, or ~link if it leads to the parent
    depth: Indices
    child: Indices  # the first
    after: Indices  # the next and the previous sibling
    before: Indices


@serial
def shorten(
    first: int,
    last: int,
    ends: Ends,
    graph: Residual,
    sources: Nodes,
    traffic: Flows,
    labels: Indices,
    slack: Floats,
    out: Flows,
    out_labels: Indices,
) -> int:
    """Reroute the commodities `first:last` in turn within `slack`, which follows their changes.

    `labels` estimates the length of the route to the head of each arc of `traffic`. Returns
    the number of cycles cancelled.
    """
    own, free = np.zeros(len(slack)), np.empty(len(slack))
    rows = np.empty((7, ends.num_nodes), np.int64)
    basis = Basis(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6])
    label, queue, queued = basis.label, np.empty_like(rows[0]), np.empty(ends.num_nodes, np.bool_)
    cancelled = count = 0
    for group in range(first, last):
        label[:] = _UNREACHED
        label[sources[group]] = 0
        for arc in range(traffic.ptr[group], traffic.ptr[group + 1]):
            own[traffic.links[arc]] = traffic.amounts[arc]
            label[ends.head[traffic.links[arc]]] = labels[arc]
        for link in range(len(own)):
            usable = slack[link] > graph.least_slack[link]
            free[link], slack[link] = (slack[link], 0.0) if usable else (0.0, slack[link])
        cancelled += _optimize(graph, basis, own, free, queue, queued)
        for link in range(len(own)):
            slack[link] += free[link]
            if own[link] > 0:
                out.links[count], out.amounts[count] = link, own[link]
                out_labels[count] = label[ends.head[link]] - label[sources[group]]
                own[link], count = 0.0, count + 1
        out.ptr[group - first + 1] = count
    return cancelled


@serial
def longest_routes(ends: Ends, lengths: Indices, shares: Flows, labels: Indices) -> None:
    """The first labels for `shorten`, from ordered flows."""
    longest = np.zeros(ends.num_nodes, np.int64)
    for group in range(len(shares.ptr) - 1):
        start, stop = shares.ptr[group], shares.ptr[group + 1]
        for link in shares.links[start:stop]:
            further = longest[ends.tail[link]] + lengths[link]
            longest[ends.head[link]] = max(longest[ends.head[link]], further)
        for arc in range(start, stop):
            labels[arc] = longest[ends.head[shares.links[arc]]]
        for link in shares.links[start:stop]:
            longest[ends.head[link]] = 0


@lean_inner
def _optimize(
    graph: Residual, basis: Basis, own: Floats, free: Floats, queue: Indices, queued: Flags
) -> int:
    """Pivot until no link can shorten the flow. Returns how many pivots moved traffic.

    The nodes whose labels have changed wait in a queue, and each enters its most violated link.
    """
    label, parent, _, depth, child, after, _ = basis
    nodes, front, size, cancelled = len(label), 0, 0, 0
    for node in range(nodes):
        parent[node], child[node], depth[node] = _NONE, _NONE, 0
        queued[node] = label[node] != _UNREACHED
        queue[size] = node
        size += queued[node]
    for _ in range(_MOST_SCANS * nodes):
        if size == 0:
            break
        node = queue[front]
        best, saving = _most_violated(graph, label, own, free, node)
        if not saving:
            queued[node], front, size = False, front + 1 if front + 1 < nodes else 0, size - 1
            continue
        tail, head, link = node, graph.other[best], graph.links[best]
        if saving < 0:
            tail, head, link, saving = head, tail, ~link, -saving
        leaving, above_tail, amount = _augment(basis, own, free, tail, head, link)
        cancelled += amount > 0
        if leaving == _NONE:
            continue
        top, shift = (tail, saving) if above_tail else (head, -saving)
        if above_tail:
            _rehang(basis, tail, head, ~link, leaving)
        else:
            _rehang(basis, head, tail, link, leaving)
        node = top
        while True:  # through the subtree that has moved, in preorder
            label[node], depth[node] = label[node] + shift, depth[parent[node]] + 1
            if not queued[node]:
                end = front + size
                queue[end if end < nodes else end - nodes], queued[node] = node, True
                size += 1
            if child[node] != _NONE:
                node = child[node]
                continue
            while node != top and after[node] == _NONE:
                node = parent[node]
            if node == top:
                break
            node = after[node]
    return cancelled


@lean_inlined
def _most_violated(
    graph: Residual, label: Indices, own: Floats, free: Floats, node: int
) -> tuple[int, int]:
    """A place in `graph`, and the length that it saves, negated if that is towards the node."""
    best = most = 0
    for at in range(graph.ptr[node], graph.ptr[node + 1]):
        saving = label[graph.other[at]] - label[node] - graph.length[at]
        link = graph.links[at] if saving > 0 else ~graph.links[at]
        if (abs(saving) > abs(most)) & (_fits(own, free, link) > 0):
            best, most = at, saving
    return best, most


@lean_inlined
def _augment(
    basis: Basis, own: Floats, free: Floats, tail: int, head: int, link: int
) -> tuple[int, bool, float]:
    """Send what fits over `link` and back through the forest.

    Returns the node below the link that leaves the basis, whether that is on the tail's side, and
    the amount. Of the links that block, the first after the apex leaves (Cunningham's rule).
    """
    _, parent, via, depth, _, _, _ = basis
    down, up, down_fits, up_fits = tail, head, inf, inf
    down_at = up_at = _NONE
    while down != up:
        if depth[down] > depth[up]:
            fits = _fits(own, free, via[down])
            if fits <= down_fits:
                down_fits, down_at = fits, down
            down = parent[down]
        else:  # two trees are joined by artificial links, which carry nothing
            fits = _fits(own, free, ~via[up]) if depth[up] else 0.0
            if fits == 0:
                return up, False, 0.0
            if fits < up_fits:
                up_fits, up_at = fits, up
            up = parent[up]
    fits = _fits(own, free, link)
    amount = min(down_fits, fits, up_fits)
    _send(own, free, link, amount)
    while tail != down:
        _send(own, free, via[tail], amount)
        tail = parent[tail]
    while head != up:
        _send(own, free, ~via[head], amount)
        head = parent[head]
    if down_fits == amount:
        return down_at, True, amount
    return _NONE if fits == amount else up_at, False, amount


@lean_inlined
def _rehang(basis: Basis, node: int, onto: int, link: int, last: int) -> None:
    """Cut `last` from its parent, and hang its subtree by `node` from `onto`."""
    _, parent, via, _, child, after, before = basis
    while True:
        above, back = parent[node], ~via[node]
        if above != _NONE:
            if before[node] == _NONE:
                child[above] = after[node]
            else:
                after[before[node]] = after[node]
            if after[node] != _NONE:
                before[after[node]] = before[node]
        if child[onto] != _NONE:
            before[child[onto]] = node
        parent[node], via[node], before[node], after[node] = onto, link, _NONE, child[onto]
        child[onto] = node
        if node == last:
            return
        node, onto, link = above, node, back


@lean_inlined
def _fits(own: Floats, free: Floats, link: int) -> float:
    return free[link] if link >= 0 else own[~link]


@lean_inlined
def _send(own: Floats, free: Floats, link: int, amount: float) -> None:
    forward, change = (link, amount) if link >= 0 else (~link, -amount)
    own[forward] += change
    free[forward] -= change
