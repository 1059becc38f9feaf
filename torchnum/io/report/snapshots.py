"""The report on a series: a row for each snapshot."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnum.io.report.cases import Rows, Sweep
from torchnum.io.report.summary import Summary
from torchnum.io.report.verdict import Finding


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesSweep(Sweep):
    """With failures, each figure is the worst that any of them, or none, gives at that time."""

    tables = ("series.csv",)

    def spreads(self) -> Summary:
        """The median, the 95th percentile and the worst of the main figures."""
        names = ["utilisation"] if self.balanced else ["throughput", "demand_unmet"]
        spreads = {name: self._spread(name, worst_is_high=name != "throughput") for name in names}
        return {name: spread for name, spread in spreads.items() if spread}

    def _findings(self) -> Summary:
        """The headline figure is that of the worst snapshot."""
        name, spreads = "utilisation" if self.balanced else "throughput", self.spreads()
        worst = spreads[name]["worst"] if name in spreads else None
        return {"snapshots": len(self), name: worst, "over_time": spreads}

    def _spread(self, name: str, *, worst_is_high: bool) -> Summary:
        rows = self.solved[~np.isnan(self.figures[name][self.solved])]
        if not len(rows):
            return {}
        values = self.figures[name][rows]
        worst = int(rows[values.argmax() if worst_is_high else values.argmin()])
        return {
            "median": float(np.median(values)),
            "percentile_95": float(np.percentile(values, 95)),
            "worst": float(self.figures[name][worst]),
            "worst_snapshot": int(self.figures.get("snapshot", range(len(self)))[worst]),
            "worst_time": self.names[worst],
        }

    def _worst(self, name: str) -> Finding | None:
        if (row := self._worst_row(name)) is None:
            return None
        where = "" if self.failures else self.case_name(-1, row)
        return Finding(float(self.figures[name][row]), where)

    def _tables(self) -> dict[str, Rows]:
        columns: dict[str, Any] = {
            "snapshot": range(len(self)),
            "time": self.names,
            "status": self.status,
        }
        columns |= self._columns(self.figures)
        return {"series.csv": [list(columns), *zip(*columns.values(), strict=True)]}
