"""The whole LP of a plan, with a routing for every scenario, for HiGHS. The tests use it too."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sparse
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
    **options: Any,
) -> float:
    """An offer is some links, a capacity for each, and its cost. inf if nothing is enough."""
    carried, wanted, loads, usable = zip(*blocks, strict=True)
    bought = np.zeros((len(capacity), len(offers)))
    for at, (links, size, _) in enumerate(offers):
        bought[list(links), at] = size
    supplied = sparse.vstack([sparse.csr_array(each[:, None] * bought) for each in usable])
    equal = sparse.block_diag([*carried, sparse.csr_array((0, len(offers)))], format="csr")
    rows = sparse.vstack([equal, sparse.hstack([sparse.block_diag(loads), -supplied])], "csc")
    (height, width), exact = rows.shape, np.concatenate(wanted)
    routed = width - len(offers)

    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = height, width
    lp.col_cost_ = np.append(np.zeros(routed), [cost for *_, cost in offers])
    lp.col_lower_, lp.col_upper_ = np.zeros(width), np.full(width, np.inf)
    lp.row_lower_ = np.append(exact, np.full(height - len(exact), -np.inf))
    lp.row_upper_ = np.concatenate([exact, *(each * capacity for each in usable)])
    matrix = lp.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = rows.indptr, rows.indices, rows.data
    if whole:
        kinds = highspy.HighsVarType
        lp.integrality_ = [kinds.kContinuous] * routed + [kinds.kInteger] * len(offers)
    highs = highspy.Highs()
    for name, value in ({"output_flag": False} | options).items():
        highs.setOptionValue(name, value)
    highs.passModel(lp)
    highs.run()
    status = highs.getModelStatus().name
    # HiGHS does not call an answer optimal that meets only a loose gap that it was given.
    if status not in ("kOptimal", "kInfeasible") and not (options and status == "kUnknown"):
        raise RuntimeError(f"HiGHS ended with {status}")
    return np.inf if status == "kInfeasible" else highs.getObjectiveValue()
