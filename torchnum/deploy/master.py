"""The restricted master LP, which HiGHS solves from a warm basis as rows and columns are added.

    minimize    the cost of the moves, or a figure of the levels u
    subject to  utilisation[t, l] of (base + moves) ≤ u[t]     for each matrix t and link l
                u[t] ≤ θ + excess[t],  risk = θ + cap·Σ excess,  mean = Σ u / T

A column moves a share of a session from one path to another. Only a few links are ever the worst
of a matrix and only a few sessions need to move, so most rows and columns are never built.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from torchnum.deploy.matrices import Matrices
from torchnum.deploy.risk import Risk
from torchnum.limits import current_limit
from torchnum.networks.demands import gather
from torchnum.solvers.highs import new_solver
from torchnum.solvers.methods.max_min.stopping import Stopped, run_highs

TIE = 1e-9  # HiGHS's tolerance, where a typical worst utilisation and objective are 1
_OPTIONS: dict[str, bool | float | str] = {
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact weights are dear to set up each round
    "simplex_strategy": 0,  # primal if only columns or costs are new, and else dual
    "primal_feasibility_tolerance": TIE,
    "dual_feasibility_tolerance": TIE,
    "small_matrix_value": 1e-12,
}
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 100  # that a round may add
_SAMPLE, _SETTLED = 64, 0.02  # its matrices, and the gap on them at which the others join
_DUST = 1e-10  # a share that is smaller, and loads no link by more, is rounding
_CANCELLING = 1e3  # if the loads fall by more, their change is too inexact to add to the start
_NONE = np.empty(0, np.int32)


class Goal(NamedTuple):
    """What to minimize, and the range of the risk and the most that the mean may be."""

    risk: float = 0.0
    mean: float = 0.0
    path_cost: np.ndarray | float = 0.0
    """Of a whole session on each path."""
    toll: np.ndarray | float = 0.0
    """Of moving a whole session off each path."""
    least_risk: float = 0.0
    most_risk: float = np.inf
    most_mean: float = np.inf


class Round(NamedTuple):
    """A solution of the master. It may break rows that are still to be added."""

    split: np.ndarray
    utilisation: np.ndarray
    prices: np.ndarray
    """The rows' duals, as matrices × links."""
    path_prices: np.ndarray
    bound: float = -np.inf
    """The least that the objective can be with every row and column, to HiGHS's tolerance."""

    @property
    def worst(self) -> np.ndarray:
        return self.utilisation.max(1, initial=0)


class Moves(NamedTuple):
    """Columns that the master lacks, the best first, and the most that all moves would gain."""

    source: np.ndarray
    target: np.ndarray
    gain: float


class Master:
    """Goals are pursued in turn. The columns stay, so an earlier answer remains feasible."""

    def __init__(self, matrices: Matrices, risk: Risk, start: Round, unit: float) -> None:
        """Moves leave from the split of `start`. `unit` is a typical worst utilisation."""
        self._matrices, self._risk, self._unit = matrices, risk, unit
        self._base, self._initial = start.split, start.utilisation
        thinnest = matrices.usage.max(1).toarray()
        reach = thinnest * matrices.demand.max(0)[matrices.session] / self._unit
        self._reach = np.where(reach > 0, reach, 1)  # the most that a whole session adds to a link
        self._solver = new_solver(_OPTIONS)
        self._add_levels()
        self._first_move = self._solver.getNumCol()
        self._source = self._target = _NONE  # the paths of each move
        self._matrix = self._link = self._load_rows = _NONE
        self._supply_row = np.full(matrices.num_paths, -1)  # bounds the moves off one path
        self._has_row = np.zeros(self._initial.shape, bool)

    def admit(self, split: np.ndarray) -> None:
        """Add the moves that lead from the start to `split`. Call it before any round."""
        matrices, paths = self._matrices, np.arange(len(split))
        surplus = (self._base - split) * (matrices.traffic > 0)
        leaving, joining = paths[surplus > 0], paths[surplus < 0]
        ptr = np.searchsorted(matrices.session[joining], np.arange(matrices.demand.shape[1] + 1))
        starts, places = gather(ptr, matrices.session[leaving])
        self._add_moves(Goal(), leaving.repeat(np.diff(starts)), joining[places])

    def rounds(self, goal: Goal, start: Round) -> Iterator[Round]:
        """Ever better solutions, until one is optimal, the limit is reached or HiGHS gives up."""
        if current_limit().reached():  # a run that was abandoned may still hold the solver
            return
        self._aim(goal)
        count, solved = len(self._matrices), False
        on_mean = goal.mean > 0 or (goal.risk > 0 and self._risk.is_mean)
        # The first solutions stray far, and the rows that they break are idle later. So a mean is
        # first minimized over a sample of the matrices.
        sample = np.arange(count) % (max(count // _SAMPLE, 1) if on_mean else 1) == 0
        unwatched = goal.least_risk if goal.mean + goal.risk else goal.most_risk
        levels = np.where(self._has_row.any(1), np.inf, unwatched)
        latest, moves = start, self._price(goal, start.path_prices, np.zeros(len(self._source)))
        while not current_limit().reached():
            rows = self._add_rows(goal, latest.utilisation, np.where(sample, levels, np.inf))
            # A vertex has about as many basic moves as there are rows with a price.
            most = max(_FEWEST_COLUMNS, 2 * np.count_nonzero(latest.prices), len(self._source) // 2)
            columns = self._add_moves(goal, moves.source[:most], moves.target[:most])
            if solved and not rows and not columns:
                if sample.all():
                    return
                sample[:] = True
                continue
            if not (solved := self._run()):
                return
            latest, levels, moves = self._read(goal)
            yield latest
            overshoot = (latest.worst - levels)[sample].sum() + moves.gain * self._unit * count
            sample |= overshoot <= _SETTLED * levels[sample].sum()

    def _add_levels(self) -> None:
        """The columns are the risk, the mean and u, then θ and excess unless the two agree."""
        count, risk = len(self._matrices), self._risk
        ones, each = np.ones((1, count)), scipy.sparse.eye_array(count)
        one = np.ones((1, 1))
        blocks = [[None, -count * one, ones], [-one, one, None]]
        if not risk.is_mean:
            blocks = [
                [*blocks[0], None, None],
                [-one, None, None, one, risk.cap * ones],
                [None, None, each, -ones.T, -each],
            ]
        rows = scipy.sparse.block_array([[_sparse(b) for b in row] for row in blocks], format="csr")
        upper = np.full(rows.shape[1], np.inf)
        if risk.cap == 1:
            upper[count + 3 :] = 0
        self._solver.addVars(len(upper), np.zeros(len(upper)), upper)
        self._append(rows, np.zeros(rows.shape[0]))
        for definition in (0, 1):  # of the mean and of the risk
            self._solver.changeRowBounds(definition, 0, 0)

    def _aim(self, goal: Goal) -> None:
        solver, unit = self._solver, self._unit
        solver.changeColBounds(0, goal.least_risk / unit, goal.most_risk / unit)
        solver.changeColBounds(1, 0, goal.most_mean / unit)
        costs = np.zeros(solver.getNumCol())
        costs[:2] = goal.risk, goal.mean
        moves = self._source, self._target
        costs[self._first_move :] = self._cost(goal, *moves) / self._scale(*moves)
        solver.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)

    def _scale(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """A move's variable is its share times this, so that no entry is above 1."""
        return np.maximum(self._reach[source], self._reach[target])

    def _cost(self, goal: Goal, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        cost, toll = (
            np.broadcast_to(each, self._base.shape) for each in (goal.path_cost, goal.toll)
        )
        return (cost[target] - cost[source] + toll[source]) / self._unit

    def _run(self) -> bool:
        for _ in range(2):
            self._solver.cbSimplexInterrupt.clear()  # each run adds its own
            try:
                if run_highs(self._solver) == "kOptimal":
                    return True
            except Stopped:
                return False
            self._solver.clearSolver()  # the warm basis may be to blame
        return False

    def _read(self, goal: Goal) -> tuple[Round, np.ndarray, Moves]:
        """The solution, the level that it allows each matrix, and the moves that it prices."""
        matrices, solution, base = self._matrices, self._solver.getSolution(), self._base
        values = np.array(solution.col_value)
        moved, split = self._split(values[self._first_move :])
        prices = np.zeros_like(self._initial)
        prices[self._matrix, self._link] = -np.array(solution.row_dual)[self._load_rows].clip(max=0)
        path_prices = matrices.path_prices(prices)
        moves = self._price(goal, path_prices, moved)
        at_start = np.sum(goal.path_cost * base)
        bound = at_start + (self._solver.getObjectiveValue() - moves.gain) * self._unit
        utilisation = self._initial + matrices.utilisation(split - base)
        if self._initial.max() > _CANCELLING * utilisation.max():
            utilisation = matrices.utilisation(split)
        levels = values[2 : 2 + len(matrices)]
        if not self._watches_mean(goal):
            levels = values[2 + len(matrices)] + values[3 + len(matrices) : self._first_move]
        found = Round(split, utilisation, prices, path_prices, bound)
        return found, levels * self._unit, moves

    def _split(self, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share that each move takes, and the split that results, without HiGHS's rounding."""
        base, source, scale = self._base, self._source, self._scale(self._source, self._target)
        moved, dust = variables / scale, _DUST / scale.clip(min=1)
        moved[moved < dust] = 0
        leaving, least = np.bincount(source, moved, len(base)), np.full(len(base), _DUST)
        np.minimum.at(least, source[moved > 0], dust[moved > 0])
        emptied = (leaving > 0) & (leaving > base - least)
        moved *= np.divide(base, leaving, out=np.ones(len(base)), where=emptied)[source]
        staying = np.where(emptied, 0, base - leaving)
        return moved, staying + np.bincount(self._target, moved, len(base))

    def _watches_mean(self, goal: Goal) -> bool:
        return goal.mean > 0 or goal.most_mean < np.inf or self._risk.is_mean

    def _price(self, goal: Goal, path_prices: np.ndarray, moved: np.ndarray) -> Moves:
        """The best move off each path, by its reduced cost."""
        matrices, size = self._matrices, len(self._base)

        def reduced_cost(source: np.ndarray, target: np.ndarray) -> np.ndarray:
            paid = (path_prices[target] - path_prices[source]) / self._unit
            return self._cost(goal, source, target) + paid

        used = np.flatnonzero(self._base)
        best = matrices.cheapest(path_prices + goal.path_cost, matrices.length)[used]
        so_far = np.bincount(self._source, moved * reduced_cost(self._source, self._target), size)
        # Staying is a move too, and costs nothing.
        gain = so_far[used] - self._base[used] * reduced_cost(used, best).clip(max=0)
        known = self._source.astype(np.int64) * size + self._target
        new = np.flatnonzero((gain > TIE * np.minimum(self._reach[used], 1)) & (best != used))
        new = new[~np.isin(used[new] * size + best[new], known)]
        new = new[np.argsort(-gain[new], kind="stable")]
        return Moves(used[new], best[new], float(gain.sum()))

    def _add_rows(self, goal: Goal, utilisation: np.ndarray, levels: np.ndarray) -> int:
        """The most violated row of each matrix that can count, and of each link."""
        excess = np.where(self._has_row, 0, utilisation - levels[:, None])
        matrices, links = map(np.arange, excess.shape)
        if not self._watches_mean(goal):
            matrices = np.argsort(-excess.max(1))[: _FEWEST_ROWS + int(2 / self._risk.cap)]
        wanted = np.zeros(excess.shape, bool)
        wanted[matrices, excess[matrices].argmax(1)] = True
        if levels.all():  # else every link that has a load is above a level
            wanted[excess.argmax(0), links] = True
        matrix, link = np.nonzero(wanted & (excess > TIE * self._unit / 2))
        count = len(matrix)
        level = -np.ones(count), matrix + 2, np.arange(count + 1)
        blocks = [
            scipy.sparse.csr_array(level, shape=(count, self._first_move)),
            self._entries(matrix, link, self._source, self._target),
        ]
        rows = self._append(
            scipy.sparse.hstack(blocks, "csr"), -self._initial[matrix, link] / self._unit
        )
        self._has_row[matrix, link] = True
        self._matrix, self._link = np.append(self._matrix, matrix), np.append(self._link, link)
        self._load_rows = np.append(self._load_rows, rows)
        return count

    def _add_moves(self, goal: Goal, source: np.ndarray, target: np.ndarray) -> int:
        count, reach = len(source), self._scale(source, target)
        loads = self._entries(self._matrix, self._link, source, target).tocoo()
        shared = np.flatnonzero(self._supply_row[source] >= 0)
        rows = np.append(self._load_rows[loads.row], self._supply_row[source[shared]])
        entries = (
            np.append(loads.data, (self._reach[source] / reach)[shared]),
            (rows, np.append(loads.col, shared)),
        )
        columns = scipy.sparse.csc_array(entries, shape=(self._solver.getNumRow(), count))
        cost, upper = self._cost(goal, source, target) / reach, self._base[source] * reach
        arrays = columns.nnz, columns.indptr, columns.indices, columns.data
        self._solver.addCols(count, cost, np.zeros(count), upper, *arrays)
        self._source = np.append(self._source, source)
        self._target = np.append(self._target, target)
        self._add_supply_rows()
        return count

    def _add_supply_rows(self) -> None:
        """A bound is enough for a path until a second move leaves it."""
        moves = np.bincount(self._source, minlength=len(self._base))
        paths = np.flatnonzero((moves > 1) & (self._supply_row < 0))
        leaving = np.flatnonzero(np.isin(self._source, paths))
        places = np.searchsorted(paths, self._source[leaving]), leaving + self._first_move
        shape = len(paths), self._solver.getNumCol()
        entries = self._reach[self._source] / self._scale(self._source, self._target)
        rows = scipy.sparse.csr_array((entries[leaving], places), shape=shape)
        self._supply_row[paths] = self._append(rows, (self._base * self._reach)[paths])

    def _entries(
        self, matrix: np.ndarray, link: np.ndarray, source: np.ndarray, target: np.ndarray
    ) -> scipy.sparse.csr_array:
        """What each move adds to each row."""
        usage, demand = self._matrices.usage, self._matrices.demand
        block = (usage[target] - usage[source]).T.tocsr()[link]
        moving = source[block.indices]
        traffic = demand[matrix.repeat(np.diff(block.indptr)), self._matrices.session[moving]]
        block.data *= traffic / (self._scale(source, target)[block.indices] * self._unit)
        block.eliminate_zeros()
        return block

    def _append(self, rows: scipy.sparse.csr_array, upper: np.ndarray) -> np.ndarray:
        first, count = self._solver.getNumRow(), len(upper)
        arrays = rows.nnz, rows.indptr, rows.indices, rows.data
        self._solver.addRows(count, np.full(count, -np.inf), upper, *arrays)
        return np.arange(first, first + count)


def _sparse(block: object) -> scipy.sparse.coo_array | None:
    return None if block is None else scipy.sparse.coo_array(block)
