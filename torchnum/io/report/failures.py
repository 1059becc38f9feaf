"""The report on failures: a row for each, from the worst to the least."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchnum.io.report.answer import Answer
from torchnum.io.report.cases import Availability, Rows, Sweep
from torchnum.io.report.names import Tiers, loss_column
from torchnum.io.report.snapshots import SeriesSweep
from torchnum.io.report.summary import Summary
from torchnum.io.report.verdict import Finding
from torchnum.solvers.solution import Solution

_LISTED = 10  # failures in a summary, or sessions that are least available
_NAMED = 20  # sessions named in a summary or a cell; cut_off.csv has them all
_OF_SOLVE = ("throughput", "utility", "gap", "iterations", "lost")
_OF_BALANCE = ("utilisation", "lower_bound", "limiting_link", "gap", "iterations")
_OF_CUTS = ("cut_off_demand", "cut_off_sessions", "cut_off", "links")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FailureSweep(Sweep):
    """Across a series, each figure of a failure is its worst at any time.

    Attributes:
        failures: Each one's `name` and `links`.
        cut_off: For each, the sessions that it leaves without a path.
        intact: The solution when nothing has failed, at the snapshot with the most demand.
        intact_figures: The row that `figures` would have for no failure.
        over_time: A row for each snapshot, with the worst that any failure gives there.
        availability: If some failure has a probability.
    """

    tables = ("failures.csv", "cut_off.csv")

    cut_off: tuple[np.ndarray, ...]
    intact: Solution
    intact_figures: dict[str, float] | None = None
    over_time: SeriesSweep | None = None
    availability: Availability | None = None

    @property
    def measure(self) -> str:
        """The figure that ranks the failures which break no minimum and cut nothing off."""
        return "utilisation" if self.balanced else "lost"

    @cached_property
    def ranking(self) -> np.ndarray:
        """Broken minimums first, then lost traffic, then utilisation. Unsolved ones come last."""
        names = ("minimums_met", "lost", *["utilisation"] * self.balanced)
        harms = [
            self.figures[name] * (1 if name == "minimums_met" else -1)
            for name in names
            if name in self.figures
        ]
        return np.lexsort([*harms[::-1], ~np.isin(np.arange(len(self)), self.solved)])

    @property
    def answer(self) -> Answer:
        return Answer(self.problem, self.intact, self.network)

    def session_names(self, sessions: np.ndarray) -> list[str]:
        return [self._names.session(each) for each in sessions.tolist()]

    def _findings(self) -> Summary:
        name = "utilisation" if self.balanced else "throughput"
        worst, counts = self._worst_row(self.measure), np.array(list(map(len, self.cut_off)))
        cutting = np.lexsort((-counts, -self.figures["cut_off_demand"]))[: np.count_nonzero(counts)]
        intact = getattr(self.intact, "utilisation", float(self.intact.rates.sum()))
        if self.balanced and self.intact_figures:
            intact = float(np.fmax(intact, self.intact_figures[name]))
        found = {
            "failures": len(self),
            name: None if worst is None else float(self.figures[name][worst]),
            "intact": {name: intact, "status": self.intact.status.value},
            "worst": self._describe(self.ranking[: min(len(self.solved), _LISTED)]),
            "failures_that_cut_off": len(cutting),
            "most_cut_off": self._describe(cutting[:_LISTED]),
        }
        if self.over_time is not None and len(self.times) > 1:
            found |= {"snapshots": len(self.times), "over_time": self.over_time.spreads()}
        if losses := self._tier_losses():
            found["tiers"] = losses
        if self.availability is not None:
            found["availability"] = self._availability(self.availability)
        return found

    def _worst(self, name: str) -> Finding | None:
        found, sign = [], -1 if name == "minimums_met" else 1
        timed, intact = name == self.measure and len(self.times) > 1, self.intact_figures or {}
        if not np.isnan(value := intact.get(name, np.nan)):
            found.append(Finding(value, self.case_name(-1, intact["worst_time"] if timed else -1)))
        if (row := self._worst_row(name)) is not None:
            where = self.case_name(row, self.figures["worst_time"][row] if timed else -1)
            found.append(Finding(float(self.figures[name][row]), where))
        return max(found, key=lambda each: float(f"{sign * each.value:.10g}"), default=None)

    def _describe(self, rows: np.ndarray) -> list[Summary]:
        columns = self._columns(self.figures, rows)
        return [
            {
                "failure": self.names[row],
                "status": self.status[row],
                **{name: values[at] for name, values in columns.items()},
                "cut_off_sessions": len(self.cut_off[row]),
                "cut_off": self.session_names(self.cut_off[row][:_NAMED]),
            }
            for at, row in enumerate(rows.tolist())
        ]

    def _tier_losses(self) -> list[Summary]:
        found = []
        for label in Tiers.of(self.network).labels:
            if (row := self._worst_row(name := loss_column(label))) is not None:
                lost = float(self.figures[name][row])
                failure = self.names[row] if lost > 0 else None
                found.append({"tier": label, "lost": lost, "failure": failure})
        return found

    def _availability(self, found: Availability) -> Summary:
        least = np.argsort(found.sessions, kind="stable")[:_LISTED].tolist()
        return {
            "overall": found.overall,
            "left_out": found.left_out,
            "tiers": found.tiers,
            "least": [
                {
                    "session": each,
                    "name": self._names.session(each),
                    "availability": float(found.sessions[each]),
                    "connected": float(found.connected[each]),
                }
                for each in least
            ],
        }

    def _tables(self) -> dict[str, Rows]:
        tables: dict[str, Rows] = {
            "failures.csv": self._rows(),
            "cut_off.csv": self._cut_off_rows(),
        }
        if self.over_time is not None and len(self.times) > 1:
            tables |= self.over_time._tables()
        if self.availability is not None:
            tables["availability.csv"] = self._availability_rows(self.availability)
        return tables

    def _rows(self) -> Rows:
        columns: dict[str, Any] = self._columns(self.figures) | {
            "rank": (self.ranking.argsort() + 1).tolist(),
            "failure": self.names,
            "status": self.status,
            "cut_off_sessions": list(map(len, self.cut_off)),
            "cut_off": [self._some_names(each) for each in self.cut_off],
            "links": [" ".join(map(str, each.links)) for each in self.failures],
        }
        # The released columns keep their places.
        first = "rank", "failure", "status", *(_OF_BALANCE if self.balanced else _OF_SOLVE)
        columns = {name: columns[name] for name in (*first, *_OF_CUTS)} | columns
        rows = list(zip(*columns.values(), strict=True))
        return [list(columns), *(rows[row] for row in self.ranking)]

    def _some_names(self, sessions: np.ndarray) -> str:
        more = [f"and {len(sessions) - _NAMED} more"] * (len(sessions) > _NAMED)
        return "; ".join([*self.session_names(sessions[:_NAMED]), *more])

    def _cut_off_rows(self) -> Iterator[Sequence[Any]]:
        yield "failure", "session", "source", "target", "demand"
        demand = self.problem.demand.tolist()
        for row in self.ranking:
            for each in self.cut_off[row].tolist():
                yield self.names[row], each, *self._names.cells(each)[2:], demand[each]

    def _availability_rows(self, found: Availability) -> Iterator[Sequence[Any]]:
        yield "session", "name", "source", "target", "tier", "availability", "connected"
        labels, index = Tiers.of(self.network)
        figures = zip(found.sessions.tolist(), found.connected.tolist(), strict=True)
        for session, both in enumerate(figures):
            yield *self._names.cells(session), labels[index[session]] if labels else "", *both
