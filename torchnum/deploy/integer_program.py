"""Whole parts by HiGHS's branch and cut, for problems so small that single moves are too coarse."""

import numpy as np
import scipy.sparse

from torchnum.deploy.matrices import Matrices
from torchnum.deploy.risk import Risk
from torchnum.solvers.highs import new_integer_solver

_MOST_PATHS, _MOST_ENTRIES = 1000, 10_000  # beyond which the local search is as good, and quicker
_NODES_BY_PATHS = 600_000  # nodes of the search tree × paths


def is_small(matrices: Matrices) -> bool:
    return matrices.num_paths <= _MOST_PATHS and matrices.usage.nnz * len(matrices) <= _MOST_ENTRIES


def improved(
    matrices: Matrices, risk: Risk, counts: np.ndarray, whole: int, max_paths: int, enough: float
) -> np.ndarray:
    """The parts of each path, with a risk no higher than that of `counts`.

    The columns are the parts, whether each path is in use, each matrix's excess over θ, and θ.
    """
    paths, count, links = matrices.num_paths, len(matrices), matrices.usage.shape[1]
    worst = matrices.utilisation(counts / whole).max(1)
    unit, each = risk.of(worst), scipy.sparse.eye_array(paths)
    traffic = matrices.demand[:, matrices.session, None] / (whole * unit)
    loads = scipy.sparse.vstack([(matrices.usage * one).T for one in traffic])
    excess = scipy.sparse.kron(scipy.sparse.eye_array(count), np.ones((links, 1)))
    sums = scipy.sparse.csr_array((np.ones(paths), np.arange(paths), matrices.starts))
    constraints = [
        ([loads, None, -excess, -np.ones((count * links, 1))], -np.inf, 0),
        ([sums, None, None, None], whole, whole),
        ([each, -whole * each, None, None], -np.inf, 0),
        ([None, sums, None, None], 0, max_paths),
    ]
    blocks, lower, upper = zip(*constraints, strict=True)
    rows = scipy.sparse.block_array(blocks, format="csr")
    heights = [count * links, sums.shape[0], paths, sums.shape[0]]

    solver = new_integer_solver(_NODES_BY_PATHS // paths, {"objective_target": enough / unit})
    idle = matrices.traffic == 0
    least = np.append(counts * idle, np.zeros(paths + count + 1))
    most = np.append(np.where(idle, counts, whole * matrices.working), np.ones(paths))
    size = len(least)
    solver.addVars(size, least, np.append(most, np.full(count + 1, np.inf)))
    solver.changeColsCost(
        count + 1, np.arange(2 * paths, size), np.append(np.full(count, risk.cap), 1)
    )
    solver.changeColsIntegrality(2 * paths, np.arange(2 * paths), np.ones(2 * paths, np.uint8))
    low, high = (np.repeat(np.array(each, float), heights) for each in (lower, upper))
    solver.addRows(rows.shape[0], low, high, rows.nnz, rows.indptr, rows.indices, rows.data)
    solver.setSolution(2 * paths, np.arange(2 * paths), np.append(counts, counts > 0).astype(float))
    solver.run()
    found = np.rint(solver.getSolution().col_value[:paths]).astype(np.int64)
    is_whole = len(found) == paths and (sums @ found == whole).all()
    if not is_whole or (sums @ (found > 0) > max_paths).any():
        return counts
    return found if risk.of(matrices.utilisation(found / whole).max(1)) < unit else counts
