"""The restricted master LP, for HiGHS: the least movement of traffic that clears every overload.

As in generalized upper bounding, each bundle has a *key* branch, the one with the most traffic, and
the variables move traffic between the key and the other branches. With only one other, a bundle
needs bounds and no row, so a single pivot of the dual simplex method can reroute thousands.

The variables are changes, in units of the worst overload. Solving again therefore refines an
answer by as many digits as the solver's tolerance has, down to rounding.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from torchnum.solvers.highs import new_solver
from torchnum.solvers.methods.max_min.bundles import Array, Bundles, Index, Runs, row_blocks
from torchnum.solvers.methods.max_min.stopping import run_highs, stop_if_late

TIE = 1e-9  # HiGHS's tolerance. A price this far below the highest is taken for 0
_ROUNDING = 4 * float(np.finfo(float).eps)  # of a bundle's traffic: what emptying its key may leave
_PIVOTS_PER_ROW = 50  # far more than a solve needs unless it cycles
_HOP_COST, _JITTER = 0.3, 0.1  # beside the cost 1 of moving a unit of traffic
_SMALLEST = 1e-4  # of the worst overload: smaller bundles cost no more to move
_ELASTIC_COST = 1e-4  # scales the moves' costs in the elastic LP, where an overload costs 1
_PIECE = 1 << 19  # nonzeros that are handed to HiGHS between two looks at the limit
_OPTIONS: dict[str, bool | float | str] = {
    "presolve": "off",  # it would lose the proof of infeasibility
    "solver": "simplex",
    "simplex_dual_edge_weight_strategy": 1,  # Devex
    "primal_feasibility_tolerance": TIE,
}


def reroute(
    bundles: Bundles, chosen: Index, flows: Array, slack: Array, attempt: int, every_cut: bool
) -> tuple[Array, Array | None, int]:
    """Move the `flows` of the `chosen` branches so as to add at most `slack` to each link's load.

    Gives the flows that the solver ended on, the prices that prove it if none fit, and the work
    in pivots times nonzeros. A later `attempt` gets other costs and more pivots. With `every_cut`
    the prices cover all bottlenecks, and not just the first that is found.
    """
    runs = Runs.of(bundles.runs.owner[chosen])
    keys, volumes = runs.argmin(-flows), runs.sum(flows)

    # A move onto each other branch, and one back to the key from each that carries traffic.
    count = 1 + (flows > 0)
    count[keys] = 0
    other = np.repeat(np.arange(len(flows)), count)
    back, owner = np.diff(other, prepend=-1) == 0, runs.owner[other]
    sign, key = np.where(back, -1.0, 1.0), keys[owner]
    shared = runs.sum(np.minimum(count, 1)) > 1
    upper = np.where(back, flows[other], np.where(shared, volumes, flows[keys])[owner])

    # Only feasibility matters, so any costs would do. These favour short branches and large
    # bundles, and are perturbed against degeneracy.
    longer = sign * (bundles.hops[chosen[other]] - bundles.hops[chosen[key]])
    jitter = np.random.default_rng(attempt).random(len(other))
    size = (volumes[owner] / -slack.min()).clip(_SMALLEST, 1)
    cost = (1 + _HOP_COST * longer.clip(min=0) + _JITTER * jitter) / np.sqrt(size)

    unit = 2.0 ** np.floor(np.log2(-slack.min()))  # a power of 2, so a bound comes back exactly
    in_row = np.flatnonzero(shared[owner])
    program = _Program(
        moves=_differences(bundles.branches, chosen[other], chosen[key], sign),
        cost=cost,
        upper=upper / unit,
        slack=slack / unit,
        from_keys=(np.flatnonzero(np.diff(owner[in_row], prepend=-1)), in_row, sign[in_row]),
        on_keys=flows[keys[shared]] / unit,
        attempt=attempt,
    )
    found = None if every_cut else program.solve()
    moved, ray = found or program.solve_elastic() or (np.zeros_like(cost), None)
    moved = sign * (moved * unit).clip(0, upper)
    flows = flows + np.bincount(other, moved, len(flows))
    left = flows[keys] - np.bincount(owner, moved, len(keys))
    flows[keys] = np.where(left > _ROUNDING * volumes, left, 0)
    work = program.pivots * program.moves.nnz
    if ray is None:
        return flows, None, work
    prices = np.abs(ray) / np.abs(ray).max()
    return flows, np.where(prices > TIE, prices, 0), work


def _differences(rows: csr_array, first: Index, second: Index, sign: Array) -> csr_array:
    """sign·(rows[first] − rows[second])."""
    pairs = np.column_stack([first, second]).ravel().astype(rows.indices.dtype)
    ptr = np.arange(0, len(pairs) + 1, 2, dtype=pairs.dtype)
    signs = np.column_stack([sign, -sign]).ravel()
    return csr_array((signs, pairs, ptr), shape=(len(sign), rows.shape[0])) @ rows


@dataclass
class _Program:
    """Minimize cost·z over 0 ≤ z ≤ upper, movesᵀ·z ≤ slack and from_keys·z ≤ on_keys."""

    moves: csr_array
    cost: Array
    upper: Array
    slack: Array
    from_keys: tuple[Index, Index, Array]  # row starts, columns and values
    on_keys: Array
    attempt: int
    pivots: int = 0  # so far

    def solve(self) -> tuple[Array, Array | None] | None:
        """z, and the links' part of a Farkas ray if z does not fit. None if HiGHS cannot tell."""
        solver = self._solver(self.cost)
        status, ray = self._run(solver), None
        if status == "kInfeasible":
            _, found, ray = solver.getDualRay()
            ray = ray[: len(self.slack)]
            if not (found and ray.any()):
                return None
        elif status != "kOptimal":
            return None
        return np.array(solver.getSolution().col_value), ray

    def solve_elastic(self) -> tuple[Array, Array | None] | None:
        """The same from the least total overload, whose duals cover every overloaded cut at once.

        It takes more pivots than the first ray, but also works where near ties hide that.
        """
        solver, count = self._solver(_ELASTIC_COST * self.cost), len(self.cost)
        over = np.flatnonzero(self.slack < 0)
        ones, starts = np.ones(len(over)), np.arange(len(over))
        solver.addCols(len(over), ones, 0 * ones, np.inf * ones, len(over), starts, over, -ones)
        self._run(solver)
        solver.changeColsCost(count, np.arange(count), np.zeros(count))  # or they tilt the duals
        if self._run(solver) != "kOptimal":
            return None
        solution = solver.getSolution()
        values, duals = np.array(solution.col_value), np.array(solution.row_dual[: len(self.slack)])
        return values[:count], duals if values[count:].sum() > TIE and duals.any() else None

    def _run(self, solver: Any) -> str:
        status = run_highs(solver)
        self.pivots += solver.getInfo().simplex_iteration_count
        return status

    def _solver(self, cost: Array) -> Any:
        moves, links, keys = self.moves, len(self.slack), len(self.on_keys)
        pivots = min(_PIVOTS_PER_ROW * (links + keys) * 2**self.attempt, np.iinfo(np.int32).max)
        solver = new_solver({**_OPTIONS, "simplex_iteration_limit": pivots})
        solver.addRows(links, np.full(links, -np.inf), self.slack, 0, [0], [0], [0.0])
        for first, last in row_blocks(moves.indptr, _PIECE):
            stop_if_late()
            ptr, count = moves.indptr[first : last + 1], last - first
            own = slice(ptr[0], ptr[-1])
            entries = ptr[-1] - ptr[0], ptr[:-1] - ptr[0], moves.indices[own], moves.data[own]
            solver.addCols(
                count, cost[first:last], np.zeros(count), self.upper[first:last], *entries
            )
        rows = self.from_keys
        solver.addRows(keys, np.full(keys, -np.inf), self.on_keys, len(rows[1]), *rows)
        return solver
