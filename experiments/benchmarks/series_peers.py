"""The linear program of `deploy.robust`, for HiGHS. Nothing here imports torch.

    minimize the mean or the worst of u,  subject to  utilisation[t, l] ≤ u[t],  x in the simplices

Each peer may stop at the same proved gap as `deploy.robust`. None breaks ties by length.
"""

import time
from typing import Any

import numpy as np
import scipy.sparse as sparse

from experiments.benchmarks.formulations import Arrays
from experiments.benchmarks.isolation import deadline, median_seconds

_REPEATED = 2.0  # seconds: a run that is shorter is timed several times


class Program:
    """The columns are the split and u. The first rows make each session's ratios add up to 1."""

    def __init__(self, arrays: Arrays, demand: np.ndarray, risk: str, method: str) -> None:
        import highspy

        self.session, self.demand, self.risk = arrays.session, demand, risk
        self.usage = sparse.csr_array(sparse.diags_array(1 / arrays.capacity) @ arrays.incidence)
        count, paths, sessions = len(demand), len(self.session), demand.shape[1]
        self.even = 1 / np.bincount(self.session)[self.session]
        self.usage /= self.utilisation(self.even).max(1).mean()
        self.solver = solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        for name, value in {"solver": method, "run_crossover": "off"}.items():
            solver.setOptionValue(name, value)
        solver.addVars(
            paths + count + 1, np.zeros(paths + count + 1), np.full(paths + count + 1, np.inf)
        )
        sums = sparse.csr_array(
            (np.ones(paths), (self.session, np.arange(paths))), (sessions, paths)
        )
        self._add(sums, 1, 1)
        if risk == "worst":  # the last column is above every u
            below = [
                sparse.csr_array((count, paths)),
                sparse.eye_array(count),
                -np.ones((count, 1)),
            ]
            self._add(sparse.hstack(below, "csr"), -np.inf, 0)
        self.first_row, self.rows = solver.getNumRow(), np.empty((2, 0), int)
        self.aim(risk)

    def aim(self, risk: str) -> None:
        count = len(self.demand)
        cost = np.append(np.full(count, (risk == "mean") / count), risk == "worst")
        self.solver.changeColsCost(count + 1, len(self.session) + np.arange(count + 1), cost)

    def utilisation(self, split: np.ndarray) -> np.ndarray:
        paths = np.flatnonzero(split)
        shape = len(split), self.demand.shape[1]
        spread = sparse.csr_array((split[paths], (paths, self.session[paths])), shape)
        return (self.usage @ spread @ self.demand.T).T

    def add_rows(self, matrix: np.ndarray, link: np.ndarray) -> None:
        loads, count = self.usage[link], len(link)
        loads.data *= self.demand[matrix.repeat(np.diff(loads.indptr)), self.session[loads.indices]]
        levels = sparse.csr_array(
            (-np.ones(count), (np.arange(count), matrix)), (count, len(self.demand))
        )
        self._add(sparse.hstack([loads, levels], "csr"), -np.inf, 0)
        self.rows = np.hstack([self.rows, [matrix, link]])

    def solve(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The utilisations, the columns after the split, and the LP's optimum."""
        self.solver.run()
        values = np.array(self.solver.getSolution().col_value)
        split, levels = np.split(values, [len(self.session)])
        return self.utilisation(split), levels, self.solver.getObjectiveValue()

    def _add(self, rows: Any, lower: float, upper: float) -> None:
        count, arrays = rows.shape[0], (rows.nnz, rows.indptr, rows.indices, rows.data)
        self.solver.addRows(
            count, np.full(count, lower, float), np.full(count, upper, float), *arrays
        )


def whole(program: Program, gap: float) -> float:
    """Every row at once. It breaks no ties, which would take a second solve."""
    program.solver.setOptionValue("ipm_optimality_tolerance", gap / 10)
    program.add_rows(*np.indices((len(program.demand), program.usage.shape[0])).reshape(2, -1))
    worst = program.solve()[0].max(1)
    return float(worst.max() if program.risk == "worst" else worst.mean())


def adding_rows(program: Program, gap: float) -> float:
    """The most violated row of each matrix, on a warm basis. The worst's ties go to the mean."""
    utilisation, levels = program.utilisation(program.even), np.zeros(len(program.demand) + 1)
    most, optimum = np.inf, 0.0
    for risk in dict.fromkeys([program.risk, "mean"]):
        program.aim(risk)
        program.solver.changeColBounds(program.solver.getNumCol() - 1, 0, most)
        figure, bound = np.max if risk == "worst" else np.mean, 0.0
        while figure(worst := utilisation.max(1)) > bound * (1 + gap) or worst.max() > most * (
            1 + gap
        ):
            matrix = np.flatnonzero(
                worst > levels[-1 if risk == "worst" else slice(-1)] * (1 + 1e-6)
            )
            if risk == "worst":  # few matrices can be the worst
                matrix = matrix[np.argsort(-worst[matrix])[:20]]
            program.add_rows(matrix, utilisation.argmax(1)[matrix])
            utilisation, levels, bound = program.solve()
        optimum, most = optimum or figure(utilisation.max(1)), utilisation.max()
    return float(optimum)


PEERS = {
    "whole, simplex": ("simplex", whole),
    "whole, interior point": ("ipm", whole),
    "adding rows": ("simplex", adding_rows),
}


def by_peer(
    name: str, arrays: Arrays, demand: np.ndarray, risk: str, gap: float, limit: float
) -> tuple[float, float]:
    """The seconds, and the risk. A run longer than `limit` ends the process."""
    import highspy  # noqa: F401  # not part of the time

    method, run = PEERS[name]
    with deadline(limit):
        started = time.perf_counter()
        program = Program(arrays, demand, risk, method)
        value = run(program, gap)
        seconds = time.perf_counter() - started
    if seconds < _REPEATED:
        seconds = median_seconds(lambda: run(Program(arrays, demand, risk, method), gap), seconds)
    unit = (arrays.incidence / arrays.capacity[:, None]).sum() / program.usage.sum()
    return seconds, float(value * unit)
