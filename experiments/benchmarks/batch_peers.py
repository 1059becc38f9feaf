"""What a batch is compared with: loops over HiGHS."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog

from experiments.benchmarks.formulations import Arrays


class Program(NamedTuple):
    """minimize cost·x subject to links @ x ≤ capacity, and sessions @ x ≤ or = the demands."""

    cost: np.ndarray
    links: sparse.csr_array
    capacity: np.ndarray
    sessions: sparse.csr_array
    exact: bool

    @classmethod
    def of(cls, arrays: Arrays, *, balance: bool) -> "Program":
        """For `balance`, the last variable is the worst utilisation. Only demands ever change."""
        paths = len(arrays.session)
        shape = len(arrays.demand), paths + balance
        sessions = sparse.csr_array((np.ones(paths), (arrays.session, np.arange(paths))), shape)
        if not balance:
            return cls(-np.ones(paths), arrays.incidence, arrays.capacity, sessions, False)
        links = sparse.hstack([arrays.incidence, -arrays.capacity[:, None]], "csr")
        return cls(np.append(np.zeros(paths), 1), links, 0 * arrays.capacity, sessions, True)


def by_linprog(program: Program, demands: np.ndarray) -> list[float]:
    cost, links, capacity, sessions, exact = program
    if exact:
        return [linprog(cost, links, capacity, sessions, demand).fun for demand in demands]
    rows = sparse.vstack([links, sessions], "csc")
    return [-linprog(cost, rows, np.append(capacity, demand)).fun for demand in demands]


def by_highspy(program: Program, demands: np.ndarray, *, warm: bool) -> list[float]:
    """One model, whose bounds change. If `warm`, each solve starts from the last basis."""
    import highspy

    rows = sparse.vstack([program.links, program.sessions], "csc")
    model, count = highspy.HighsLp(), len(program.cost)
    model.num_row_, model.num_col_, model.col_cost_ = rows.shape[0], count, program.cost
    model.col_lower_, model.col_upper_ = np.zeros(count), np.full(count, np.inf)
    model.row_lower_ = np.full(rows.shape[0], -np.inf)
    model.row_upper_ = np.append(program.capacity, demands[0])
    model.a_matrix_.start_, model.a_matrix_.index_ = rows.indptr, rows.indices
    model.a_matrix_.value_ = rows.data
    solver: Any = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.passModel(model)
    changing, values = np.arange(len(program.capacity), rows.shape[0], dtype=np.int32), []
    for demand in demands:
        lower = demand if program.exact else np.full_like(demand, -np.inf)
        solver.changeRowsBounds(len(demand), changing, lower, demand)
        if not warm:
            solver.clearSolver()
        solver.run()
        solver.getSolution()
        values.append(abs(solver.getObjectiveValue()))
    return values
