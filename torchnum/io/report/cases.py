"""What the reports of all sweeps share: a row for each case and each link, and the verdict."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from torchnum.io.report.display import csv_line
from torchnum.io.report.explain import Explanation, explanation_figures, explanation_rows
from torchnum.io.report.names import Names, time_title
from torchnum.io.report.summary import FORMAT_VERSION, Summary, to_json
from torchnum.io.report.verdict import Evidence, Finding, before_change, hot_links, judge
from torchnum.model.capabilities import Capability
from torchnum.model.problem import Problem
from torchnum.networks.failures import Failure
from torchnum.networks.network import Network
from torchnum.solvers.solution import Status
from torchnum.storage import StrPath, atomic_writes, check_destination

SOLVED = (Status.MAX_ITER, Status.IMPRECISE, Status.OPTIMAL)
SEVERITY = (Status.INTERRUPTED, Status.TIME_LIMIT, Status.INVALID, *SOLVED)

Rows = Iterable[Sequence[Any]]


class WorstCase(NamedTuple):
    """The links in one case, for the map."""

    failure: int  # −1 if nothing has failed
    snapshot: int
    capacity: np.ndarray
    utilisation: np.ndarray


class Availability(NamedTuple):
    """Probabilities. The cases that are left out count against each, so it is a lower bound."""

    sessions: np.ndarray  # that each is served
    connected: np.ndarray  # that each has a path
    overall: float  # that all sessions are served at once
    tiers: dict[str, float]  # the same for those of each tier
    left_out: float  # of several failures at once, and of any case that was not solved


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep:
    """A row of figures for each snapshot or each failure.

    Attributes:
        names: Each snapshot's time, or each failure's name.
        status: A `Status` for each row.
        figures: An array for each numeric column of the table, such as "utilisation". A row that
            was refused or never begun has NaN. A link, failure or time is given by its position.
        links: The same for links.csv. "worst_failure" is −1 if the worst needs no failure.
        reaction: "kept", "rerouted by ECMP" or "re-optimised".
        explained: The `sessions` and their `traffic` on each link that was asked about.
        before: With a change, the report on the network without it.
        notices: The warnings that solving gave.
    """

    tables: ClassVar[tuple[str, ...]]

    network: Network
    problem: Problem
    names: tuple[str, ...]
    status: tuple[Status, ...]
    figures: dict[str, np.ndarray]
    seconds: float
    notices: tuple[str, ...]
    # The defaults also stand in for what older pickles lack.
    times: tuple[str, ...] = ()
    failures: tuple[Failure, ...] = ()
    reaction: str | None = None
    limit: float | None = None
    links: dict[str, np.ndarray] | None = None
    worst_case: WorstCase | None = None
    explained: tuple[Explanation, ...] = ()
    before: "Sweep | None" = None

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        counts = ", ".join(f"{status}={count}" for status, count in Counter(self.status).items())
        return f"{type(self).__name__}(fits={self.fits}, {counts})"

    @property
    def balanced(self) -> bool:
        return "lower_bound" in self.figures

    @property
    def fits(self) -> bool | None:
        """Whether no case loses traffic or passes the limit. None if that is not known."""
        return self._verdict()["fits"]

    @cached_property
    def solved(self) -> np.ndarray:
        """The rows that count in the summary: those that no stop of the whole run cut short."""
        return np.flatnonzero([each in SOLVED for each in self.status])

    @cached_property
    def node_names(self) -> list[str]:
        return self._names.nodes

    def summary(self) -> Summary:
        """What `--json` prints."""
        counts, network, verdict = Counter(self.status), self.network, self._verdict()
        every_path = Capability.ALL_PATHS in self.problem.capabilities
        hot = {}
        if self.links is not None:
            hot = hot_links(self.links["worst_utilisation"], verdict, self._describe_link)
        return {
            "format_version": FORMAT_VERSION,
            **verdict,
            "reaction": self.reaction,
            "status": min(counts, key=SEVERITY.index, default=Status.OPTIMAL).value,
            "statuses": {status.value: count for status, count in counts.items()},
            "network": network.name,
            "nodes": network.num_nodes,
            "links": network.num_links,
            "sessions": self.problem.num_sessions,
            "paths": "all" if every_path else self.problem.num_paths or None,
            "gap": float(self.figures["gap"][self.solved].max()) if len(self.solved) else None,
            "seconds": self.seconds,
            "unit": network.unit or None,
            **{name: worst.value for name in ("lost", "penalty") if (worst := self._worst(name))},
            **self._findings(),
            **hot,
            **explanation_figures(self.explained, network),
            **({} if self.before is None else {"before": before_change(self.before.summary())}),
            "notices": list(dict.fromkeys([*network.notices, *self.notices])),
        }

    @classmethod
    def files(cls, folder: StrPath) -> list[Path]:
        """Those that `write` always makes."""
        return [Path(folder, name) for name in (*cls.tables, "links.csv", "summary.json")]

    def write(self, folder: StrPath) -> None:
        """Write the tables and `summary.json`. Earlier ones are replaced once all are complete."""
        tables = self._tables()
        if self.links is not None:
            tables["links.csv"] = self._link_rows(self.links)
        if self.explained:
            tables["explain.csv"] = explanation_rows(self.explained, self.network)
        paths = [Path(folder, name) for name in (*tables, "summary.json")]
        for path in paths:
            check_destination(path)
        with atomic_writes(paths) as (*files, summary):
            for file, rows in zip(files, tables.values(), strict=True):
                file.writelines(map(csv_line, rows))
            summary.write(f"{to_json(self.summary())}\n".encode())

    def compared_with(self, before: "Sweep") -> Self:
        """A link is compared with the hottest that had the same ends."""
        assert self.links is not None
        assert before.links is not None
        earlier: dict[tuple[int, int], float] = {}
        for ends, value in zip(
            _ends(before.network), before.links["worst_utilisation"], strict=True
        ):
            earlier[ends] = np.fmax(value, earlier.get(ends, np.nan))
        column = np.array([earlier.get(ends, np.nan) for ends in _ends(self.network)])
        links, notices = self.links | {"utilisation_before": column}, self.notices + before.notices
        return replace(self, links=links, before=before, notices=notices)

    def case_name(self, failure: float, snapshot: float) -> str:
        """Such as " when A - B fails at 10:00", and empty where there is nothing to tell apart."""
        time = self._time_name(snapshot)
        when = f" when {self._failure_name(failure)} fails" if failure >= 0 else ""
        when = when or (" with nothing failed" if self.failures else "")
        return f"{when} at {time_title(time)}" if time else when

    @cached_property
    def _names(self) -> Names:
        return Names(self.network)

    def _findings(self) -> Summary:
        raise NotImplementedError

    def _tables(self) -> dict[str, Rows]:
        """Each table's header and rows."""
        raise NotImplementedError

    def _worst(self, name: str) -> Finding | None:
        """A figure's worst value in any case."""
        raise NotImplementedError

    def _worst_row(self, name: str) -> int | None:
        """A stopped case counts for what it has proved, but not for where it had got to."""
        if name not in self.figures:
            return None
        values = self.figures[name] * (-1 if name == "minimums_met" else 1)
        rows = np.arange(len(self)) if name in ("cut_off_demand", "lower_bound") else self.solved
        rows = rows[~np.isnan(values[rows])]
        return int(rows[values[rows].argmax()]) if len(rows) else None

    def _verdict(self) -> Summary:
        bound = self._worst("lower_bound")
        worst = max(self._worst("utilisation"), bound, key=lambda each: each.value if each else -1)
        evidence = Evidence(
            worst,
            bound.value if bound else 0.0,
            lost=self._worst("cut_off_demand"),
            shortfall=self._worst("shortfall"),
            minimums_met=self._worst("minimums_met"),
            complete=len(self.solved) == len(self),
            bounded=bool(self.problem.demand.isfinite().any()),
        )
        return judge(evidence, self.limit, self.network.unit, balance=self.balanced)

    def _columns(self, figures: dict[str, np.ndarray], rows: Any = slice(None)) -> dict[str, list]:
        """Numbers as a table shows them: a count is whole, and a position is a name."""
        shown: dict[str, Any] = {
            "iterations": lambda count: count if np.isnan(count) else int(count),
            "limiting_link": lambda link: "" if np.isnan(link) else self._names.link(int(link)),
            "worst_failure": self._failure_name,
            "worst_time": self._time_name,
        }
        columns = {name: values[rows].tolist() for name, values in figures.items()}
        return {k: list(map(shown[k], v)) if k in shown else v for k, v in columns.items()}

    def _failure_name(self, position: float) -> str:
        return self.failures[int(position)].name if position >= 0 else ""

    def _time_name(self, position: float) -> str:
        return self.times[int(position)] if position >= 0 and len(self.times) > 1 else ""

    def _describe_link(self, link: int) -> Summary:
        assert self.links is not None
        row = {name: values[0] for name, values in self._columns(self.links, [link]).items()}
        row["utilisation"] = row.pop("worst_utilisation")
        return {"link": link, "name": self._names.link(link), **row}

    def _link_rows(self, figures: dict[str, np.ndarray]) -> Iterator[Sequence[Any]]:
        columns, nodes = self._columns(figures), self.node_names
        yield "link", "source", "target", *columns
        rows = zip(_ends(self.network), zip(*columns.values(), strict=True), strict=True)
        for link, ((source, target), row) in enumerate(rows):
            yield link, nodes[source], nodes[target], *row


def _ends(network: Network) -> Iterator[tuple[int, int]]:
    return zip(network.links.source.tolist(), network.links.target.tolist(), strict=True)
