"""How likely each session is to be served, if the listed failures strike independently."""

import numpy as np
import torch

from torchnum.batch.cases import Cases
from torchnum.batch.outcomes import Outcome
from torchnum.io.report.answer import SATISFIED, to_numpy
from torchnum.io.report.cases import SOLVED, Availability
from torchnum.io.report.names import Tiers
from torchnum.io.report.verdict import exceeds


class Uptime:
    """Sums the probabilities of the cases in which a session is served. Snapshots count alike."""

    def __init__(self, cases: Cases) -> None:
        self._demand, network = cases.demand, cases.network
        down = np.array([each.probability or 0.0 for each in cases.failures])
        before = np.cumprod(np.append(1, 1 - down))
        after = np.cumprod(np.append(1, 1 - down[::-1]))[::-1]
        self.of_states = np.append(before[-1], down * before[:-1] * after[1:])
        """The probability that nothing is down, then that each failure alone is."""
        self._minimum = cases.minimum
        self._tiers = Tiers.of(network)
        self._connected, self._served = np.zeros((2, network.num_sessions))
        self._whole = np.zeros(1 + len(self._tiers.labels))  # all sessions, then each tier's
        self._covered = 0.0

    def add(self, outcome: Outcome) -> None:
        weight = self.of_states[outcome.state] / len(self._demand)
        if not weight or outcome.status not in SOLVED:
            return
        demand = self._demand[outcome.snapshots]
        connected = np.ones(demand.shape, bool)
        connected[:, outcome.unserved] = demand[:, outcome.unserved] == 0
        if outcome.rates is None:
            served = connected & ~self._congested(outcome, demand.shape)
        else:
            due = np.where(demand < np.inf, demand, 0)
            if self._minimum is not None:
                due = np.where(self._minimum > 0, np.minimum(self._minimum, demand), due)
            served = (demand == 0) | ((outcome.rates >= SATISFIED * due) & (outcome.rates > 0))
        self._covered += weight * len(demand)
        self._connected += weight * connected.sum(0)
        self._served += weight * served.sum(0)
        groups = [
            served,
            *(served[:, self._tiers.of_session == at] for at in range(len(self._whole) - 1)),
        ]
        self._whole += [weight * np.count_nonzero(group.all(1)) for group in groups]

    def result(self) -> Availability:
        overall, *tiers = self._whole.tolist()
        by_tier = dict(zip(self._tiers.labels, tiers, strict=True))
        return Availability(
            self._served, self._connected, overall, by_tier, max(1 - self._covered, 0)
        )

    def _congested(self, outcome: Outcome, shape: tuple[int, ...]) -> np.ndarray:
        """Whether some of a session's traffic crosses a link that is more than full."""
        figures, found = outcome.figures, np.zeros(shape, bool)
        over = exceeds(figures["utilisation"], figures["lower_bound"], 1.0)
        for row in np.flatnonzero(over).tolist():
            assert outcome.paths is not None
            problem, path_rates = outcome.paths(row)
            full = torch.from_numpy(outcome.utilisation[row] > 1).to(problem.capacity)
            crossing = path_rates.to(full) * problem.path_prices(full)
            found[row] = to_numpy(problem.rates(crossing)) > 0
        return found
