"""The whole LP of a plan, with a routing for every scenario, for HiGHS. The tests use it too."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog
from scipy.sparse import csgraph

from torchnum import Network, Problem


class Block(NamedTuple):
    """One scenario's variables: `carried`·x = `wanted`, and its loads are `loads`·x."""

    carried: sparse.sparray
    wanted: np.ndarray
    loads: sparse.sparray
    usable: np.ndarray  # of each link's capacity


def over_paths(problem: Problem, usable: np.ndarray, demand: np.ndarray) -> Block:
    """A variable for each path that survives. A session that has none is left out."""
    paths = problem.routes.as_scipy(np.float64)
    live = np.flatnonzero(paths @ (usable == 0) == 0)
    served, row = np.unique(problem.session.numpy()[live], return_inverse=True)
    shape = len(served), len(live)
    carried = sparse.csr_array((np.ones(len(live)), (row, np.arange(len(live)))), shape)
    return Block(carried, demand[served], paths[live].T, usable)


def over_arcs(network: Network, usable: np.ndarray, demand: np.ndarray) -> Block:
    """A variable for each source and link that survives."""
    nodes, live = network.num_nodes, np.flatnonzero(usable)
    tail, head = network.links.source[live], network.links.target[live]
    hops = csgraph.shortest_path(
        sparse.csr_array((np.ones(len(live)), (tail, head)), (nodes, nodes))
    )
    matrix = np.zeros((nodes, nodes))
    np.add.at(matrix, network.endpoints(), demand)
    matrix[np.isinf(hops)] = 0
    arriving = sparse.eye_array(nodes, format="csc")
    carried = sparse.kron(arriving, arriving[:, head] - arriving[:, tail])
    loads = sparse.hstack([sparse.eye_array(network.num_links, format="csc")[:, live]] * nodes)
    return Block(carried, (matrix - np.diag(matrix.sum(1))).ravel(), loads, usable)


def least_cost(
    blocks: Iterable[Block],
    capacity: np.ndarray,
    offers: Sequence[tuple[Sequence[int], float, float]],
    *,
    whole: bool = False,
    method: str = "highs",
    **options: Any,
) -> float:
    """An offer is some links, a capacity for each, and its cost. inf if nothing is enough."""
    carried, wanted, loads, usable = zip(*blocks, strict=True)
    bought = np.zeros((len(capacity), len(offers)))
    for at, (links, size, _) in enumerate(offers):
        bought[list(links), at] = size
    supplied = sparse.vstack([sparse.csr_array(each[:, None] * bought) for each in usable])
    equal = sparse.block_diag([*carried, sparse.csr_array((0, len(offers)))], format="csr")
    routed = equal.shape[1] - len(offers)
    result = linprog(
        np.append(np.zeros(routed), [cost for *_, cost in offers]),
        A_ub=sparse.hstack([sparse.block_diag(loads), -supplied]),
        b_ub=np.concatenate([each * capacity for each in usable]),
        A_eq=equal,
        b_eq=np.concatenate(wanted),
        integrality=np.arange(equal.shape[1]) >= routed if whole else None,
        method=method,
        options=options,
    )
    if result.status not in (0, 2):
        raise RuntimeError(result.message)
    return np.inf if result.status else float(result.fun)
