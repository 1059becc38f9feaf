"""Moving traffic to shorter routes, by cancelling the negative cycles of each commodity.

A cycle may follow a link that has slack, at its length, or go against the commodity's own traffic,
at minus its length. Bellman and Ford's labels find one as a loop among the links that set them.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from torchnum.kernels.compile import Floats, Indices, Nodes, serial
from torchnum.kernels.flows.records import Ends, Flows

_UNREACHED = 2**62
_NONE = -1
_MOST_SCANS = 2000  # of each node: with real capacities, cancelling need not end by itself
_SCANS_PER_SEARCH = 0.25  # of the nodes, between two searches for loops


class Residual(NamedTuple):
    """The residual graph. The links at node `v` are `links[ptr[v]:ptr[v + 1]]`; ~link enters it."""

    ptr: Indices
    links: Indices
    other: Nodes  # the node at the other end
    length: Indices  # negative for a link that enters
    least_slack: Floats  # by link: no more slack than this counts as none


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
    own, label = np.zeros(len(slack)), np.empty(ends.num_nodes, np.int64)
    cancelled = count = 0
    for group in range(first, last):
        label[:] = _UNREACHED
        label[sources[group]] = 0
        for arc in range(traffic.ptr[group], traffic.ptr[group + 1]):
            own[traffic.links[arc]] = traffic.amounts[arc]
            label[ends.head[traffic.links[arc]]] = labels[arc]
        cancelled += _settle(ends, graph, own, slack, label)
        for link in range(len(own)):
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


@serial
def _settle(ends: Ends, graph: Residual, own: Floats, slack: Floats, label: Indices) -> int:
    nodes = ends.num_nodes
    parent, via = np.full(nodes, _NONE), np.empty(nodes, np.int64)
    queue, queued, seen = (
        np.empty(nodes, np.int64),
        np.zeros(nodes, np.bool_),
        np.zeros(nodes, np.int64),
    )
    front = size = cancelled = walks = 0
    for node in range(nodes):
        if label[node] != _UNREACHED:
            queue[size], queued[node] = node, True
            size += 1
    next_search = size
    for scan in range(_MOST_SCANS * nodes):
        if size == 0:
            break
        node = queue[front]
        queued[node], front, size = False, front + 1 if front + 1 < nodes else 0, size - 1
        for at in range(graph.ptr[node], graph.ptr[node + 1]):
            other, further, link = graph.other[at], label[node] + graph.length[at], graph.links[at]
            if further < label[other] and (
                slack[link] > graph.least_slack[link] if link >= 0 else own[~link] > 0
            ):
                label[other], parent[other], via[other] = further, node, link
                if not queued[other]:
                    queue[(front + size) % nodes], queued[other] = other, True
                    size += 1
        if scan < next_search:
            continue
        # Every loop of parents leads to a node that is still to be scanned.
        next_search, earlier = scan + max(size, int(_SCANS_PER_SEARCH * nodes)), walks
        for place in range(size):
            node, walks = queue[(front + place) % nodes], walks + 1
            while node != _NONE and seen[node] <= earlier:
                seen[node], node = walks, parent[node]
            if node == _NONE or seen[node] != walks:
                continue
            _cancel(node, parent, via, own, slack)
            cancelled += 1
            while parent[node] != _NONE:
                if not queued[node]:
                    queue[(front + size) % nodes], queued[node] = node, True
                    size += 1
                before = parent[node]
                parent[node], node = _NONE, before
    return cancelled


@serial
def _cancel(start: int, parent: Indices, via: Indices, own: Floats, slack: Floats) -> None:
    """Send as much as fits round the loop through `start`."""
    most, node = inf, start
    while True:
        most = min(most, slack[via[node]] if via[node] >= 0 else own[~via[node]])
        node = parent[node]
        if node == start:
            break
    while True:
        link, change = (via[node], most) if via[node] >= 0 else (~via[node], -most)
        own[link] += change
        slack[link] -= change
        node = parent[node]
        if node == start:
            break
