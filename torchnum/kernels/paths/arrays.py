"""Allocating the records that the searches share."""

import numpy as np

from torchnum.kernels.paths.tree import Graph, Heap, Tree


def new_graph(
    tail: np.ndarray, head: np.ndarray, length: np.ndarray, usable: np.ndarray, num_nodes: int
) -> Graph:
    """Links keep their numbers, but only the `usable` ones leave or enter a node."""
    alive = np.flatnonzero(usable)

    def adjacency(end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ptr = np.concatenate([[0], np.bincount(end[alive], minlength=num_nodes).cumsum()])
        return ptr.astype(np.int32), alive[np.argsort(end[alive], kind="stable")].astype(np.int32)

    # A power of two changes no comparison, and keeps sums of huge lengths finite.
    _, exponent = np.frexp(length.max(initial=0.0))
    return Graph(
        tail.astype(np.int32),
        head.astype(np.int32),
        np.ldexp(length.astype(float), -exponent),
        *adjacency(tail),
        *adjacency(head),
    )


def new_heap(size: int) -> Heap:
    return Heap(np.empty(size), np.empty(size, np.int64))


def new_tree(num_nodes: int) -> Tree:
    return Tree(np.empty(num_nodes), *np.empty((5, num_nodes), np.int32))


def turned_round(graph: Graph) -> Graph:
    """The graph with every link reversed, in which a tree holds the distances to a target."""
    tail, head, length, out_ptr, out_links, in_ptr, in_links = graph
    return Graph(head, tail, length, in_ptr, in_links, out_ptr, out_links)
