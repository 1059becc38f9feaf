"""The worst of a stream of outcomes: for each failure, each snapshot and each link.

Memory grows with the failures plus the snapshots, and never with their product.
"""

from collections.abc import Callable

import numpy as np

from torchnum.batch.cases import Cases
from torchnum.batch.outcomes import Outcome
from torchnum.io.report.cases import SEVERITY, SOLVED, WorstCase
from torchnum.solvers.solution import Status

_TIE = 1e-9  # a case must be worse by this part, so that rounding lays no blame
_LOWEST = ("minimums_met",)
_OF_ONE_CASE = ("throughput", "utility", "limiting_link", "iterations")


class WorstRows:
    """Each row has the worst value of each figure over `each` cases.

    A figure without a worst, such as the limiting link, is that of the case `at`, which has the
    highest `measure`.
    """

    def __init__(self, size: int, each: int, columns: list[str], measure: str) -> None:
        self._each, self._columns, self._measure = each, columns, columns.index(measure)
        self._sign = np.array([-1.0 if name in _LOWEST else 1.0 for name in columns])
        self._own = np.array([name in _OF_ONE_CASE for name in columns])
        self._values = np.full((size, len(columns)), np.nan)
        self._severity = np.full(size, len(SEVERITY) - 1)
        self._seen = np.zeros(size, np.int64)
        self.at = np.full(size, -1)

    def add(
        self, rows: np.ndarray, at: np.ndarray, severity: np.ndarray, values: np.ndarray
    ) -> None:
        """Some cases, each with its row and its place in `SEVERITY`. A refused one is all NaN."""
        order = np.argsort(rows, kind="stable")
        rows, starts, counts = np.unique(rows[order], return_index=True, return_counts=True)
        values, at, old = values[order] * self._sign, at[order], self._values[rows]
        self._seen[rows] += counts
        worst = np.minimum.reduceat(severity[order], starts)
        self._severity[rows] = np.minimum(self._severity[rows], worst)
        highest, measure = np.fmax.reduceat(values, starts), self._measure
        level = ~_exceeds(highest[:, measure].repeat(counts), values[:, measure])
        level &= ~np.isnan(values[:, measure]) | np.isnan(highest[:, measure]).repeat(counts)
        first = np.minimum.reduceat(np.where(level, np.arange(len(at)), len(at)), starts)
        worse = np.isnan(old[:, measure]) | _exceeds(highest[:, measure], old[:, measure])
        own = np.where(worse[:, None], values[first], old)
        self._values[rows] = np.where(self._own, own, np.fmax(highest, old))
        self.at[rows[worse]] = at[first[worse]]

    def figures(self) -> dict[str, np.ndarray]:
        return dict(zip(self._columns, (self._values * self._sign).T.copy(), strict=True))

    def status(self, stop: Status) -> tuple[Status, ...]:
        """The least good of each row's cases, or `stop` if some were never begun."""
        severity = np.where(self._seen < self._each, SEVERITY.index(stop), self._severity)
        return tuple(SEVERITY[each] for each in severity.tolist())


class WorstLinks:
    """Each link's worst case, and the links of the network's worst cases."""

    def __init__(self, cases: Cases, watched: list[int]) -> None:
        self._cases, self._watched, count = cases, watched, cases.network.num_links
        self.utilisation, self.load = np.full(count, -np.inf), np.full(count, -np.inf)
        self.state, self.snapshot = np.zeros(count, np.int64), np.zeros(count, np.int64)
        self._worst, self._intact = np.full((2, len(cases.times), count), np.nan)
        self._shown: dict[str, tuple[tuple[float, ...], WorstCase]] = {}
        self.paths: dict[int, tuple[Callable | None, int]] = {}
        """For each watched link, what lists the paths of its worst case, and the row to ask for."""

    def add(self, outcome: Outcome, figures: dict[str, np.ndarray]) -> None:
        if outcome.status not in SOLVED:
            return
        snapshots, utilisation = outcome.snapshots, outcome.utilisation
        self._worst[snapshots] = np.fmax(self._worst[snapshots], utilisation)
        if not outcome.state:
            self._intact[snapshots] = utilisation
        np.maximum(self.load, outcome.loads.max(0), out=self.load)
        highest = utilisation.max(0)
        worse = np.flatnonzero(_exceeds(highest, self.utilisation))
        if len(worse):
            self.utilisation[worse], self.state[worse] = highest[worse], outcome.state
            self.snapshot[worse] = snapshots[utilisation[:, worse].argmax(0)]
        for link in self._watched:
            if link in worse:
                self.paths[link] = outcome.paths, int(utilisation[:, link].argmax())
        self._keep("hottest", outcome, [figures["utilisation"]])
        harms = (figures[name] for name in ("lost", "shortfall", "utilisation") if name in figures)
        broken = [-figures["minimums_met"]] if "minimums_met" in figures else []
        self._keep("first", outcome, [*broken, *harms])

    def worst_case(self, limit: float | None) -> WorstCase | None:
        """The hottest if that is above a `limit`, and otherwise the one that ranks first."""
        if not self._shown:
            return None
        (utilisation,), hottest = self._shown["hottest"]
        return hottest if limit and utilisation > limit else self._shown["first"][1]

    def figures(self, limit: float) -> dict[str, np.ndarray]:
        capacity, unknown = self._cases.network.links.capacity, np.isinf(self.utilisation)
        worst, load = (np.where(unknown, np.nan, each) for each in (self.utilisation, self.load))
        finite = capacity < np.inf
        figures = {
            "capacity": capacity,
            "worst_utilisation": worst,
            "worst_failure": self.state - 1,
            "worst_time": self.snapshot,
            "needed_capacity": np.where(finite, worst * np.where(finite, capacity, 0), load)
            / limit,
            "worst_load": load,
            "percentile_95": _percentile(self._worst),
        }
        if self._cases.failures:
            figures["intact_utilisation"] = np.fmax.reduce(self._intact)
            figures["intact_percentile_95"] = _percentile(self._intact)
        return figures

    def _keep(self, kind: str, outcome: Outcome, keys: list[np.ndarray]) -> None:
        row = int(np.lexsort(keys[::-1])[-1]) if len(outcome.snapshots) > 1 else 0
        key = tuple(float(each[row]) for each in keys)
        if kind not in self._shown or key > self._shown[kind][0]:
            links = outcome.capacity, outcome.utilisation[row].copy()
            case = WorstCase(outcome.state - 1, int(outcome.snapshots[row]), *links)
            self._shown[kind] = key, case


def _exceeds(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return new - _TIE * np.abs(new) > old


def _percentile(by_time: np.ndarray) -> np.ndarray:
    """Over the snapshots that were solved."""
    solved = by_time[~np.isnan(by_time).any(1)]
    if not len(solved):
        return np.full(by_time.shape[1], np.nan)
    return np.percentile(solved, 95, axis=0)
