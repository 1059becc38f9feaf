"""The paths of a run of source-target pairs, by the interpreter or by compiled code."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchnum.kernels.paths import disjoint, loopless, running, tree
from torchnum.kernels.paths.arrays import new_heap, new_tree
from torchnum.kernels.paths.disjoint import Flow, add_disjoint
from torchnum.kernels.paths.loopless import Branches, add_loopless, has_room
from torchnum.kernels.paths.tree import (
    Frontier,
    Graph,
    Output,
    Workspace,
    grow_tree,
    write_tree_path,
)


class Found(NamedTuple):
    """Each session's number of paths, and those paths as in `Output`."""

    counts: np.ndarray
    ptr: np.ndarray
    links: np.ndarray


def search_pairs(
    graph: Graph,
    source: np.ndarray,
    target: np.ndarray,
    k: int,
    edge_disjoint: bool,
    *,
    max_paths: int,
    max_links: int,
    compiled: bool,
) -> Found:
    """Paths for as many of the leading sessions as fit. Equal sources should be adjacent."""
    num_nodes = len(graph.out_ptr) - 1
    counts = np.empty(len(source), np.int32)
    out = Output(np.zeros(max_paths + 1, np.int64), np.empty(max_links + num_nodes, np.int32))
    work, branches, flow = _allocate(graph, out, max_paths, len(out.links) if k > 1 else 0)
    # Numba leaves out the search whose argument is None, which shortens the first run.
    searches = (None, flow) if edge_disjoint else (branches, None)
    arguments: Any = (work, *searches, (source, target, counts), k)
    done = _compiled()(*arguments) if compiled else _search(*running.viewed(arguments))
    paths = int(counts[:done].sum())
    return Found(counts[:done], out.ptr[: paths + 1], out.links[: out.ptr[paths]])


def is_loaded() -> bool:
    """Whether this process has already paid for the compiled search."""
    return _compiled.cache_info().currsize > 0


def _search(
    work: Workspace, branches: Branches | None, flow: Flow | None, pairs: tuple, k: int
) -> int:
    graph, shortest, frontier, out = work
    source, target, counts = pairs
    path = 0
    for session in range(len(source)):
        if session == 0 or source[session] != source[session - 1]:
            grow_tree(graph, shortest, frontier.heap, source[session])
            if flow is not None:
                for node in range(len(flow.cut)):
                    flow.cut[node] = k
        if not has_room(out, path, len(shortest.distance)):
            return session
        count = 0
        if shortest.distance[target[session]] < np.inf:
            out.ptr[path + 1] = write_tree_path(shortest, target[session], out.links, out.ptr[path])
            count = 1
            if flow is not None and k > 1:
                count = add_disjoint(work, flow, path, k)
            if branches is not None and k > 1:
                count = add_loopless(work, branches, path, k)
        if count < 0:
            return session
        counts[session] = count
        path += count
    return len(source)


@cache
def _compiled() -> Any:
    return running.compiled(_search, tree, loopless, disjoint)


def _allocate(
    graph: Graph, out: Output, max_paths: int, max_branches: int
) -> tuple[Workspace, Branches, Flow]:
    def marks(size: int) -> np.ndarray:
        return np.zeros(size, np.int64)

    num_nodes, num_links = len(graph.out_ptr) - 1, len(graph.tail)
    origin, kept = np.empty((2, max_paths), np.int32)
    cost, via = np.empty(num_nodes), np.empty(num_nodes, np.int32)
    reached, closed = marks(num_nodes), marks(num_nodes)
    frontier = Frontier(new_heap(num_links + 1), marks(1), reached, closed, cost, via)
    return (
        Workspace(graph, new_tree(num_nodes), frontier, out),
        Branches(new_heap(max_branches), origin, kept, np.empty(max_branches, np.int32)),
        Flow(marks(1), marks(num_links), marks(num_nodes), marks(num_nodes)),
    )
