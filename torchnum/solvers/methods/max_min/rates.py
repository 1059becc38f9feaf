"""The sessions' rates as a function of the level, and the bound that prices put on the level."""

from typing import NamedTuple

import numpy as np

from torchnum.solvers.methods.max_min.bundles import Array, Bundles, Index, Mask, charges


class Rates(NamedTuple):
    """At level t each session gets weight·t, held between `lower` and `upper`."""

    weight: Array
    lower: Array
    upper: Array

    def at(self, level: float) -> Array:
        return np.minimum(np.maximum(self.weight * level, self.lower), self.upper)

    def only(self, kept: Index | Mask) -> "Rates":
        return Rates._make(each[kept] for each in self)

    def level_for(
        self, budget: float, price: Array, low: float, high: float, rounding: float
    ) -> tuple[float, float] | None:
        """The highest level in [low, high) at which price·rates ≤ budget, and the slope there.

        None if `high` is within the budget, give or take its rounding.
        """
        if price @ self.at(high) <= budget + rounding:
            return None
        begins, ends = self.lower / self.weight, self.upper / self.weight
        breakpoints = np.append(begins, ends)
        breakpoints = np.concatenate(
            [[low], np.sort(breakpoints[(breakpoints > low) & (breakpoints < high)]), [high]]
        )
        below, above = 0, len(breakpoints) - 1
        while above - below > 1:
            middle = (below + above) // 2
            if price @ self.at(breakpoints[middle]) <= budget + rounding:
                below = middle
            else:
                above = middle
        low, high = breakpoints[below], breakpoints[above]
        moving = (begins <= low) & (ends >= high)
        slope = float(price[moving] @ self.weight[moving])
        if not slope:
            return None
        level = (budget - price[~moving] @ self.at(low)[~moving]) / slope
        return float(np.clip(level, low, high)), slope


class Traffic:
    """The traffic on the stems and bundles at a level. That of inactive sessions is summed once."""

    def __init__(self, bundles: Bundles, active: Mask, rates: Rates) -> None:
        self.rates, self.sessions = rates, np.flatnonzero(active)
        self.bundle = bundles.of_session[self.sessions]
        self.stems = bundles.stems[self.sessions].T.tocsr()
        fixed = np.where(active, 0, rates.upper)
        self.fixed_loads = bundles.stems.T @ fixed
        self.fixed_volumes: np.ndarray = np.bincount(bundles.of_session, fixed)
        self._latest: tuple[float, Array, Array] | None = None  # most LPs leave the level as it is

    def at(self, level: float) -> tuple[Array, Array]:
        """The stems' part of the links' loads, and the traffic of each bundle. Read only."""
        if self._latest is None or self._latest[0] != level:
            rates = self.rates.only(self.sessions).at(level)
            volumes = self.fixed_volumes + np.bincount(self.bundle, rates, len(self.fixed_volumes))
            self._latest = level, self.fixed_loads + self.stems @ rates, volumes
        return self._latest[1:]

    def session_prices(self, prices: Array, cheapest: Array) -> tuple[Array, float]:
        """The price of each of `sessions`, and what the rest pay, on the `cheapest` branches."""
        fixed_cost = float(prices @ self.fixed_loads + cheapest @ self.fixed_volumes)
        return charges(self.stems, prices) + cheapest[self.bundle], fixed_cost
