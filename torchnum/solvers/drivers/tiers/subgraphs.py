"""Shortest paths for many commodities, each with link weights and a subgraph of its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from torchnum.model.every_path import EveryPath

_BLOCK_LINKS = 1 << 20  # commodities × links at a time, which bounds the memory


class Trees(NamedTuple):
    """For each commodity and node."""

    distance: np.ndarray
    parent: np.ndarray  # numbered through all commodities' nodes; negative if there is none


class Subgraphs:
    """Weights have one row for each commodity, with inf on the links that it may not use."""

    def __init__(self, graph: EveryPath) -> None:
        self.tail, self.head, self.nodes = graph.tail.numpy(), graph.head.numpy(), graph.num_nodes
        self.by_tail = np.argsort(self.tail, kind="stable")
        self.degree = np.bincount(self.tail, minlength=self.nodes)

    def blocks(self, commodities: np.ndarray) -> Iterator[np.ndarray]:
        size = max(_BLOCK_LINKS // max(len(self.tail), 1), 1)
        return (commodities[first : first + size] for first in range(0, len(commodities), size))

    def search(self, sources: np.ndarray, weights: np.ndarray) -> Trees:
        """One run of Dijkstra's algorithm, on a disjoint copy of the graph for each commodity."""
        size, first = len(sources) * self.nodes, np.arange(len(sources)) * self.nodes
        ptr = np.concatenate([[0], np.tile(self.degree, len(sources)).cumsum()]).astype(np.int32)
        heads = (self.head[self.by_tail] + first[:, None]).astype(np.int32)
        copies = csr_array((weights[:, self.by_tail].ravel(), heads.ravel(), ptr), (size, size))
        distance, parent, _ = csgraph.dijkstra(
            copies, indices=first + sources, min_only=True, return_predecessors=True
        )
        return Trees(distance.reshape(-1, self.nodes), parent.reshape(-1, self.nodes))

    def tight(self, lower: np.ndarray, weights: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The links that may lie on a shortest path, if the distances are within these bounds."""
        reached = lower[:, self.tail] + weights
        return np.isfinite(reached) & (reached <= upper[:, self.head])

    def paths(
        self, sources: np.ndarray, weights: np.ndarray, rows: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A shortest path of commodity `rows[i]` to `targets[i]`, for each i that has one.

        Returns the mask of those, the number of links of each path, and the links in travel order.
        """
        distance, parent = self.search(sources, weights)
        from_parent = parent[:, self.head] % self.nodes == self.tail
        from_parent &= parent[:, self.head] >= 0
        row, link = np.nonzero(from_parent & self.tight(distance, weights, distance))
        last_link = np.full(distance.shape, -1)
        last_link[row, self.head[link]] = link
        found = np.isfinite(distance[rows, targets])
        rows, node = rows[found], targets[found]
        walking, owners, links = np.arange(len(rows)), [link[:0]], [link[:0]]
        while len(walking := walking[last_link[rows[walking], node[walking]] >= 0]):
            owners.append(walking)
            links.append(last_link[rows[walking], node[walking]])
            node[walking] = self.tail[links[-1]]
        owner, link = np.concatenate(owners[::-1]), np.concatenate(links[::-1])
        hops = np.bincount(owner, minlength=len(rows))
        return found, hops, link[np.argsort(owner, kind="stable")]
