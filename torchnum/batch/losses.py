"""What a case costs the users: traffic lost, in all and by tier, and minimums that are not met."""

import numpy as np

from torchnum.batch.cases import Cases
from torchnum.batch.outcomes import Outcome
from torchnum.io.report.answer import shortfall_of
from torchnum.io.report.names import Tiers, loss_column

_ROUNDING = 1e-12


class Losses:
    """Adds its figures to an outcome's own. The outcomes with nothing failed must come first.

    With `of_minimums`, the demands of the cases are the minimums, and say how far those fit.
    """

    def __init__(self, cases: Cases, *, of_minimums: bool = False) -> None:
        self._demand, self._of_minimums = cases.demand, of_minimums
        self._total, self._failures = cases.demand.sum(1), bool(cases.failures)
        self._minimum, self._tiers = cases.minimum, Tiers.of(cases.network)
        self._names = ["lost", *map(loss_column, self._tiers.labels)]
        self._intact = np.full((len(self._total), 1 + len(self._tiers.labels)), np.nan)

    def figures(self, outcome: Outcome) -> dict[str, np.ndarray]:
        snapshots, unserved, figures = outcome.snapshots, outcome.unserved, dict(outcome.figures)
        fits = figures.pop("minimums_met", 1.0)
        cut_off = self._demand[snapshots[:, None], unserved]
        figures["demand"] = self._total[snapshots]
        if outcome.rates is None:
            lost = self._by_tier(cut_off, unserved)
        else:
            lost = self._throughput_lost(outcome, outcome.rates)
            figures |= self._unmet(snapshots, outcome.rates, figures["throughput"])
        if outcome.rates is None or self._failures:
            figures |= zip(self._names, lost.T, strict=True)
        figures["cut_off_demand"] = cut_off.sum(1)
        if self._minimum is not None:
            if self._of_minimums:
                fits = 1 / np.maximum(figures["lower_bound"], 1)
            due = np.minimum(self._minimum, self._demand[snapshots])
            total, stranded = due.sum(1), due[:, unserved].sum(1)
            connected = 1 - stranded / np.where(total > 0, total, 1)
            figures["minimums_met"] = fits * connected.clip(min=0)
        return figures

    def _by_tier(self, amounts: np.ndarray, sessions: np.ndarray | slice) -> np.ndarray:
        """The total, then each tier's."""
        tier = self._tiers.of_session[sessions] if self._tiers.labels else None
        each = (amounts[:, tier == at].sum(1) for at in range(len(self._tiers.labels)))
        return np.array([amounts.sum(1), *each]).T

    def _throughput_lost(self, outcome: Outcome, rates: np.ndarray) -> np.ndarray:
        carried = self._by_tier(rates, slice(None))
        if not outcome.state:
            self._intact[outcome.snapshots] = carried
        lost = self._intact[outcome.snapshots] - carried
        return np.where(np.abs(lost) <= _ROUNDING * carried, 0, lost)

    def _unmet(self, snapshots: np.ndarray, rates: np.ndarray, carried: np.ndarray) -> dict:
        demand, total = self._demand[snapshots], self._total[snapshots]
        met = np.divide(carried, total, out=np.ones_like(total), where=total > 0)
        return {
            "demand_unmet": np.where(total < np.inf, (1 - met).clip(min=0), np.nan),
            "shortfall": shortfall_of(demand, rates),
        }
