"""From the stream of a sweep's outcomes to its report."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from torchnum.batch.availability import Uptime
from torchnum.batch.cases import Cases
from torchnum.batch.losses import Losses
from torchnum.batch.outcomes import Outcome
from torchnum.batch.reports import FailureReport, SeriesReport
from torchnum.batch.routings import Routed
from torchnum.batch.worst import WorstLinks, WorstRows
from torchnum.io.report.cases import SEVERITY
from torchnum.io.report.explain import Explanation, explain_link
from torchnum.io.report.names import Tiers, loss_column
from torchnum.networks.build import counted
from torchnum.solvers.solution import Solution, Status

_OF_SOLVE = ["throughput", "utility", "gap", "iterations", "demand", "demand_unmet"]
_OF_BALANCE = ["utilisation", "lower_bound", "limiting_link", "gap", "iterations", "demand"]
_NONE = np.empty(0, np.int32)
_MERGED = 512  # cases at a time, since one alone would cost as much

_Rows = tuple[int, int, np.ndarray, np.ndarray]  # the state, severity, snapshots and figures


class Totals:
    """Keeps a row for each state, each snapshot and each link."""

    def __init__(
        self,
        cases: Cases,
        losses: Losses,
        *,
        balance: bool,
        penalized: bool = False,
        watched: list[int] | None = None,
        uptime: Uptime | None = None,
    ) -> None:
        self._cases, self._losses, self._uptime, self._balance = cases, losses, uptime, balance
        self._columns = columns = _columns(cases, balance) + ["penalty"] * penalized
        states, times = 1 + len(cases.failures), len(cases.times)
        measure = "utilisation" if balance else "lost" if cases.failures else "shortfall"
        self._by_state = WorstRows(states, times, columns, measure)
        self._by_time = WorstRows(times, states, columns, measure)
        self._intact = np.full(times, np.nan)
        self._links = WorstLinks(cases, watched or [])
        self._unserved = [_NONE] * states
        self._seen = 0
        self._minimums: Totals | None = None

    def add(self, outcomes: Iterable[Outcome]) -> None:
        waiting: list[_Rows] = []
        merged = self._seen
        for outcome in outcomes:
            state, snapshots = outcome.state, outcome.snapshots
            if outcome.figures:
                figures = self._losses.figures(outcome)
                values = np.array([figures[name] for name in self._columns]).T
                self._links.add(outcome, figures)
                if self._uptime is not None:
                    self._uptime.add(outcome)
            else:
                values = np.full((len(snapshots), len(self._columns)), np.nan)
            self._unserved[state] = outcome.unserved.astype(np.int32)
            self._seen += len(snapshots)
            waiting.append((state, SEVERITY.index(outcome.status), snapshots, values))
            if self._seen - merged >= _MERGED:
                self._merge(waiting)
                waiting, merged = [], self._seen
        if waiting:
            self._merge(waiting)

    def _merge(self, waiting: list[_Rows]) -> None:
        states, severities, times, parts = zip(*waiting, strict=True)
        state, severity = np.repeat([states, severities], list(map(len, times)), axis=1)
        snapshot, values = np.concatenate(times), np.concatenate(parts)
        self._by_state.add(state, snapshot, severity, values)
        self._by_time.add(snapshot, state, severity, values)
        self._intact[snapshot[state == 0]] = values[state == 0, 0]

    @property
    def may_break_minimums(self) -> bool:
        return "minimums_met" in self._columns and bool((self._links.utilisation > 1).any())

    def take_minimums(self, of_minimums: "Totals") -> None:
        self._minimums = of_minimums

    def messages(self) -> list[str]:
        cases, found = self._cases, []
        if missing := len(cases) - self._seen:
            noun = "case" if len(cases.times) > 1 and cases.failures else "failure"
            noun = noun if cases.failures else "snapshot"
            missing -= noun == "failure" and not self._seen
            found.append(f"the run was stopped before {missing:,} of the {noun}s had begun")
        unknown = sum(each.probability is None for each in cases.failures)
        if self._uptime is not None and unknown:
            found.append(
                f"the availability ignores {counted(unknown, 'failure')} with no probability"
            )
        return found

    def report(
        self,
        routed: Routed,
        intact: Solution | None,
        limit: float | None,
        stop: Status,
        notices: tuple[str, ...],
    ) -> SeriesReport | FailureReport:
        cases, links = self._cases, self._links
        common: dict[str, Any] = {
            "network": cases.network,
            "problem": routed.problem,
            "reaction": routed.reaction,
            "limit": limit,
            "times": cases.times,
            "failures": cases.failures,
            "links": links.figures(limit or 1.0),
            "worst_case": links.worst_case(limit or (1.0 if self._balance else None)),
            "explained": self._explained(),
            "seconds": 0.0,
            "notices": notices,
        }
        figures = self._figures(lambda totals: totals._by_time)
        figures["snapshot"] = np.array(cases.series.positions)
        if cases.failures:
            figures["worst_failure"] = (self._by_time.at - 1).clip(min=-1)
            figures[f"intact_{self._columns[0]}"] = self._intact
        status = self._by_time.status(stop)
        over_time = SeriesReport(names=cases.times, status=status, figures=figures, **common)
        if intact is None:
            return over_time
        return self._of_failures(common, over_time, intact, stop)

    def _of_failures(
        self, common: dict[str, Any], over_time: SeriesReport, intact: Solution, stop: Status
    ) -> FailureReport:
        cases, (always, *unserved) = self._cases, self._unserved
        cut_off = tuple(np.setdiff1d(each, always) if len(always) else each for each in unserved)
        both = self._figures(lambda totals: totals._by_state)
        if len(cases.times) > 1:
            both["worst_time"] = self._by_state.at
        figures = {name: values[1:] for name, values in both.items()}
        figures["cut_off_sessions"] = np.array([len(each) for each in cut_off])
        if len(always):  # a failure is not to blame for those
            peak = cases.demand.max(0)
            own = np.array([peak[each].sum() for each in cut_off])
            figures["cut_off_demand"] = np.minimum(figures["cut_off_demand"], own)
        if self._uptime is not None:
            known = [each.probability is not None for each in cases.failures]
            figures["probability"] = np.where(known, self._uptime.of_states[1:], np.nan)
        report = FailureReport(
            names=tuple(each.name for each in cases.failures),
            status=self._by_state.status(stop)[1:],
            figures=figures,
            cut_off=cut_off,
            intact=intact,
            intact_figures={name: float(values[0]) for name, values in both.items()},
            over_time=over_time,
            availability=None if self._uptime is None else self._uptime.result(),
            **common,
        )
        figures["rank"] = report.ranking.argsort() + 1
        return report

    def _figures(self, rows_of: Callable[["Totals"], WorstRows]) -> dict[str, np.ndarray]:
        figures = rows_of(self).figures()
        if self._minimums is not None:
            alone = rows_of(self._minimums).figures()["minimums_met"]
            figures["minimums_met"] = np.fmin(figures["minimums_met"], alone)
        return figures

    def _explained(self) -> tuple[Explanation, ...]:
        cases, links, found = self._cases, self._links, []
        for link, (paths, row) in links.paths.items():
            assert paths is not None
            failure = cases.states[links.state[link]].name
            time = cases.times[links.snapshot[link]] if len(cases.times) > 1 else ""
            found.append(explain_link(link, *paths(row))._replace(failure=failure, time=time))
        return tuple(found)


def _columns(cases: Cases, balance: bool) -> list[str]:
    columns = [*_OF_BALANCE] if balance else [*_OF_SOLVE, "shortfall", "utilisation"]
    if balance or cases.failures:
        columns += ["lost", *map(loss_column, Tiers.of(cases.network).labels)]
    return [*columns, "cut_off_demand", *["minimums_met"] * (cases.minimum is not None)]
