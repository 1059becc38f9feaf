"""The cheapest whole modules that satisfy some cuts, as an integer program for HiGHS.

Every plan satisfies them, so its bound holds for all plans. Its answer need not be a plan.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchnum.planning.modules import Order
from torchnum.planning.offers import ROUNDING, Offers
from torchnum.planning.stack import Cuts
from torchnum.solvers.highs import new_integer_solver

_NODES = 100  # of the search tree
_SMALL = 1e-7  # of a row: a smaller coefficient is raised to this, or HiGHS would drop it
_TRUSTED = 1 - 1e-6  # of HiGHS's bound, which holds within its tolerances


class Choice(NamedTuple):
    orders: list[Order] | None  # None if HiGHS found none that is cheaper
    bound: float


def choose(offers: Offers, cuts: Cuts, best: list[Order], tol: float) -> Choice:
    """`best` is a plan, which is what there is to beat."""
    assert offers.catalogues is not None
    count, ceiling = len(offers.price), sum(each.cost for each in best)
    lack = cuts.least / (1 + ROUNDING) - cuts.weight @ np.nan_to_num(offers.installed, posinf=0)
    links = np.arange(len(offers.edge))
    by_edge = csr_array((np.ones(len(links)), (links, offers.edge)), shape=(len(links), count))
    weight = cuts.weight[lack > 0] @ by_edge / lack[lack > 0, None]
    edges = np.flatnonzero(weight.any(0) & ~offers.barred)  # only these matter
    listed = [(edge, *each) for edge in edges for each in offers.catalogues[edge].modules]
    if not listed:
        return Choice(None, 0.0)
    edge, size, cost = map(np.array, zip(*listed, strict=True))
    rows = csr_array(np.minimum(weight[:, edge] * size, 1))  # one module can do no more than all
    highs = _program(rows, cost / ceiling, tol)
    start = np.array([n for each in edges for n in best[each].counts], float)
    highs.setSolution(len(start), np.arange(len(start)), start)
    highs.run()
    info = highs.getInfo()
    bound = float(np.nan_to_num(info.mip_dual_bound, posinf=0, neginf=0)) * ceiling * _TRUSTED
    if not (highs.getSolution().value_valid and info.objective_function_value < _TRUSTED):
        return Choice(None, bound)
    counts = np.rint(highs.getSolution().col_value).astype(int)
    orders = [
        catalogue.cover(float(size[edge == at] @ counts[edge == at]) * (1 - 1e-12))
        for at, catalogue in enumerate(offers.catalogues)
    ]
    return Choice(orders, bound)


def _program(rows: csr_array, cost: np.ndarray, tol: float) -> Any:
    """Minimize cost·n over whole n ≥ 0 with rows·n ≥ 1."""
    highs = new_integer_solver(_NODES, {"mip_rel_gap": tol / 2, "mip_abs_gap": 0.0})
    height, width = rows.shape
    columns = np.arange(width, dtype=np.int32)
    highs.addVars(width, np.zeros(width), np.full(width, inf))
    highs.changeColsCost(width, columns, cost)
    highs.changeColsIntegrality(width, columns, np.ones(width, np.uint8))
    entries = rows.nnz, rows.indptr[:-1], rows.indices, rows.data.clip(min=_SMALL)
    highs.addRows(height, np.ones(height), np.full(height, inf), *entries)
    return highs
