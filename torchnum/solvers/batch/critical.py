"""`balance` over the few links that decide it, for many capacities and demands on the same paths.

Leave out all links but a critical set. A path is then just the subset that it crosses, a path whose
subset holds another's of the same session is of no use, and sessions with the same choice of
subsets are one class. That leaves a tiny LP, whose optimum bounds the whole problem's from below.
If its routing loads no other link more, it is optimal. Otherwise those links become critical too.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from torchnum.collectives import Ranks
from torchnum.model.problem import Problem
from torchnum.solvers.formulation.axis import take
from torchnum.solvers.formulation.paths import ListedPaths
from torchnum.solvers.highs import new_solver

_FEWEST_PATHS = 8000  # a batch is quicker on less
_WIDEST, _PADDING = 16, 4  # paths of a session, and the places of the table for each path
_MOST_LINKS, _ADDED = 63, 8  # that are critical, as bits of one word; and in each round
_PATHS_PER_CLASS = 50  # with fewer, the LP costs as much as the iterations that it spares
_DEAD = -1  # all bits, and so a superset of every path that works


class Balanced(NamedTuple):
    """As in a `Balance`."""

    path_rates: np.ndarray
    loads: np.ndarray
    prices: np.ndarray
    utilisation: float
    lower_bound: float
    gap: float
    iterations: int  # rounds


class _Choices(NamedTuple):
    """The sessions that have more than one useful path, by class."""

    sessions: np.ndarray
    places: np.ndarray  # for each, its paths in the order of its class's options
    member: np.ndarray  # the class of each
    options: np.ndarray  # for each class: the links that only some options cross, as bits
    common: np.ndarray  # for each session: those that all cross


class _Critical(NamedTuple):
    links: list[int]
    subsets: np.ndarray  # of each path, in the narrowest integers that have a bit for each link
    crossing: csr_array  # the rows of the incidence for `links`


class CriticalLinks:
    """Keeps the critical set of the first problem, as a start for the others."""

    def __init__(self, problem: Problem, tol: float) -> None:
        session, count = problem.session.numpy(), problem.num_sessions
        widths = np.bincount(session, minlength=count)
        rank = np.arange(len(session)) - (widths.cumsum() - widths)[session]
        self._tol, self._shape = tol, (int(widths.max()), count)
        self._place = rank * count + session  # of each path, in a table with a column a session
        by_link, size = problem.routes.as_scipy(np.float64).T.tocsr(), self._shape[0] * count
        places = self._place.astype(by_link.indices.dtype)[by_link.indices]
        self._crossing = csr_array(
            (by_link.data, places, by_link.indptr), (problem.num_links, size)
        )
        self._routing = ListedPaths(problem, None, "auto", Ranks())
        blank = np.full(size, _DEAD, np.int16)
        blank[self._place] = 0
        self._start = _Critical([], blank, self._crossing[:0])
        self._solver = new_solver({"presolve": "off"})

    @staticmethod
    def suits(problem: Problem) -> bool:
        plain = problem.penalty is None and problem.routes.values is None
        plain &= problem.device.type == "cpu" and problem.capacity.element_size() == 8
        if not plain or problem.num_paths < _FEWEST_PATHS or (problem.session.diff() < 0).any():
            return False
        widest = int(problem.session.bincount().max())
        return widest <= _WIDEST and widest * problem.num_sessions <= _PADDING * problem.num_paths

    def balance(self, capacity: np.ndarray, demand: np.ndarray) -> Balanced | None:
        """None if too many links are critical, or the answer could not be proved."""
        critical, failed = self._start, np.flatnonzero(capacity == 0).tolist()
        room = np.where(capacity > 0, capacity, np.inf)
        for rounds in range(1, _MOST_LINKS):
            links, subsets = critical.links, critical.subsets.copy()
            for link in failed:
                subsets[self._paths(link)] = _DEAD
            found = self._relaxed(critical._replace(subsets=subsets), room[links], demand)
            if found is None:
                return None
            rates, own_prices, bound = found
            rates = rates.take(self._place)
            kept = take(torch.from_numpy(rates), self._routing.kept_paths)
            loads = self._routing.loads(kept).numpy()
            utilisation = loads / room
            worst = float(utilisation.max())
            if worst <= bound * (1 + self._tol):
                self._start = self._start if self._start.links else critical
                prices, bound = np.zeros(len(capacity)), min(bound, worst)
                prices[links] = own_prices
                gap = worst / bound - 1 if worst else 0.0
                return Balanced(rates, loads, prices, worst, bound, gap, rounds)
            utilisation[links] = 0
            hottest = np.argsort(-utilisation)[: _ADDED if links else 2]
            added = hottest[utilisation[hottest] > bound].tolist()
            if not added or len(links) + len(added) > _MOST_LINKS:
                return None
            critical = self._with(critical, added)
        return None

    def _paths(self, link: int) -> np.ndarray:
        crossing = self._crossing
        return crossing.indices[crossing.indptr[link] : crossing.indptr[link + 1]]

    def _with(self, critical: _Critical, added: list[int]) -> _Critical:
        links = critical.links + added
        subsets = critical.subsets.astype(
            np.promote_types(np.min_scalar_type(-(1 << len(links))), np.int16)
        )
        for bit, link in enumerate(added, len(critical.links)):
            subsets[self._paths(link)] |= 1 << bit
        return _Critical(links, subsets, self._crossing[links])

    def _relaxed(
        self, critical: _Critical, capacity: np.ndarray, demand: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """The rates, prices and bound that are best if only the critical links count."""
        links, subsets = critical.links, critical.subsets.reshape(self._shape)
        useful = _undominated(subsets)
        counts = useful.sum(0, dtype=np.uint8)
        if demand[counts == 0].any():
            return None  # which the solver refuses in its own words
        rates = useful * (demand * (counts == 1))
        if not links:
            return rates.ravel(), np.empty(0), 0.0
        choices = _classes(subsets, useful, np.flatnonzero((counts > 1) & (demand > 0)))
        if len(choices.options) * _PATHS_PER_CLASS > len(self._place):
            return None
        own, flat = demand[choices.sessions], rates.ravel()
        settled = (critical.crossing @ flat + own @ _bits(choices.common, len(links))) / capacity
        owner, option = np.nonzero(choices.options != _DEAD)
        totals = np.bincount(choices.member, own, len(choices.options))
        added = _bits(choices.options[owner, option], len(links)) * totals[owner, None] / capacity
        if (found := self._solve(settled, added, owner)) is None:
            return None
        shares = np.zeros(choices.options.shape)
        shares[owner, option], weights = found
        rates[choices.places, choices.sessions[:, None]] = shares[choices.member] * own[:, None]
        # The usual bound, which trusts nothing of the LP: each class pays for its cheapest option.
        paid = np.full(shares.shape, np.inf)
        paid[owner, option] = added @ weights
        return flat, weights / capacity, float(settled @ weights + paid.min(1).sum())

    def _solve(
        self, settled: np.ndarray, added: np.ndarray, owner: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Each option's share of its class, and each link's weight. Both kinds add up to 1."""
        import highspy

        (options, links), classes = added.shape, int(owner.max(initial=-1)) + 1
        unit = max(settled.max(), added.max(initial=0)) or 1.0
        # A column for each option, with a last entry in its class's row, and one for the worst.
        values = np.ones((options + 1, links + 1))
        values[:-1, :-1], values[-1, :-1], values[-1, -1] = added / unit, -1, 0
        column, row = np.nonzero(values)
        entries, columns = values[column, row], options + 1
        row[row == links] += owner
        self._solver.passModel(
            columns,
            links + classes,
            len(row),
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            np.append(np.zeros(options), 1),
            np.zeros(columns),
            np.full(columns, np.inf),
            np.append(np.full(links, -np.inf), np.ones(classes)),
            np.append(-settled / unit, np.ones(classes)),
            np.searchsorted(column, np.arange(columns)).astype(np.int32),
            row.astype(np.int32),
            entries,
            np.zeros(columns, np.int32),  # none is an integer
        )
        self._solver.run()
        if self._solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = self._solver.getSolution()
        shares = np.array(solution.col_value[:options]).clip(min=0)
        weights = np.negative(solution.row_dual[:links]).clip(min=0)
        return shares / np.bincount(owner, shares)[owner], weights / (weights.sum() or 1)


def _undominated(subsets: np.ndarray) -> np.ndarray:
    """The paths that work, and whose subset holds no other's. Of equals, the first is kept."""
    useful = subsets != _DEAD
    for later in range(1, len(subsets)):
        for earlier in range(later):
            both = subsets[earlier] & subsets[later]
            needed = both != subsets[earlier]
            useful[later] &= needed
            useful[earlier] &= ~(needed & (both == subsets[later]))
    return useful


def _classes(subsets: np.ndarray, useful: np.ndarray, sessions: np.ndarray) -> _Choices:
    options = np.where(useful.take(sessions, 1), subsets.take(sessions, 1), _DEAD)
    common = np.bitwise_and.reduce(options)
    options = np.where(options == _DEAD, _DEAD, options ^ common).T.copy()
    places = options.argsort(1)
    options = np.take_along_axis(options, places, 1)
    order = np.lexsort(options.T)
    options = options[order]
    first = np.append(True, (options[1:] != options[:-1]).any(1))[: len(order)]
    return _Choices(
        sessions[order], places[order], first.cumsum() - 1, options[first], common[order]
    )


def _bits(words: np.ndarray, count: int) -> np.ndarray:
    return ((words >> np.arange(count, dtype=words.dtype)[:, None]) & 1).T.astype(float)
