"""How each bundle splits its traffic, and the column generation that changes that."""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from torchnum.solvers.methods.max_min.bundles import Array, Bundles, Index, Mask, Runs, charges
from torchnum.solvers.methods.max_min.reroute import TIE, reroute

_CHEAPER = 1e-13  # the least relative saving that is not rounding
_FEW = 300  # so many new columns are always taken
_SURPLUS = 4  # beyond those, columns are added until they could save this times the violation
_MANY = 3000  # columns, beyond which the idle ones are dropped


class Pricing(NamedTuple):
    """Column generation's pricing step, for the bundles whose traffic crosses a priced link."""

    prices: Array
    cheapest: Array  # for every bundle, the price of its cheapest allowed branch
    paying: Index  # those bundles
    branches: Index  # their allowed branches
    runs: Runs  # of `branches`
    reduced_cost: Array  # each branch's price, less its bundle's cheapest


class _Rows(NamedTuple):
    """Some of the branches, with the bundle and the links of each."""

    branches: Index
    owner: Index
    crossed: csc_array  # links × these branches


class Splits:
    """`split` is the share of its bundle's traffic on each branch, and is never written to.

    Only `allowed` branches may carry traffic. `columns` marks those in the restricted master LP. A
    bundle that has any there has all its traffic on them.
    """

    def __init__(self, bundles: Bundles, split: Array, allowed: Mask, columns: Mask) -> None:
        self.bundles, self.allowed, self.columns = bundles, allowed, columns
        # Most traffic stays on its first branch, so those rows are gathered only once.
        self._is_first = bundles.first_split() > 0
        self._first = self._rows(np.flatnonzero(self._is_first))
        self.set_split(split)

    def loads(self, volumes: Array) -> Array:
        """The branches' part of the links' loads, given the traffic of each bundle."""
        first, others = (
            rows.crossed @ (self.split[rows.branches] * volumes[rows.owner])
            for rows in (self._first, self._others)
        )
        return first + others

    def price(self, prices: Array) -> Pricing:
        bundles, paid = self.bundles, charges(self.bundles.by_link, prices)
        pays = np.zeros(len(bundles.runs.starts), bool)
        pays[self._owner_of_used[paid[self._used] > 0]] = True
        paying = np.flatnonzero(pays)
        branches = bundles.runs.members(paying)
        branches = branches[self.allowed[branches]]
        runs, paid = Runs.of(bundles.runs.owner[branches]), paid[branches]
        cheapest = np.zeros(len(pays))
        cheapest[paying] = least = runs.min(paid)
        reduced_cost = paid - least[runs.owner]
        return Pricing(
            prices,
            cheapest,
            paying,
            branches,
            runs,
            reduced_cost * (reduced_cost > _CHEAPER * paid),
        )

    def savings(self, pricing: Pricing, volumes: Array) -> Array:
        """What each paying bundle would save on its cheapest branch."""
        return volumes[pricing.paying] * pricing.runs.sum(
            self.split[pricing.branches] * pricing.reduced_cost
        )

    def add_columns(self, pricing: Pricing, volumes: Array, slack: Array) -> bool:
        """Add the branches that would save most at these prices. False if none would save."""
        _, _, paying, branches, runs, reduced_cost = pricing
        in_master = runs.min(np.where(self.columns[branches], reduced_cost, inf))
        saving = np.where(
            in_master < inf, in_master * volumes[paying], self.savings(pricing, volumes)
        )
        best = np.flatnonzero(saving)
        if len(best) > _FEW:
            best = best[np.argsort(-saving[best], kind="stable")]
            enough = np.searchsorted(saving[best].cumsum(), -_SURPLUS * (pricing.prices @ slack))
            best = best[: max(_FEW, enough + 1)]
        own = runs.members(best)
        used, cheapest = branches[own[self.split[branches[own]] > 0]], own[reduced_cost[own] == 0]
        shortest = Runs.of(runs.owner[cheapest]).argmin(self.bundles.hops[branches[cheapest]])
        self.columns[used] = self.columns[branches[cheapest[shortest]]] = True
        return len(best) > 0

    def solve_master(
        self, volumes: Array, slack: Array, attempt: int, every_cut: bool
    ) -> tuple[Array, Array | None, int]:
        """The split that the master LP ends on, any prices that prove none fits, and its work."""
        chosen = np.flatnonzero(self.columns)
        owner, before = self.bundles.runs.owner[chosen], self.split[chosen]
        flows, prices, work = reroute(
            self.bundles, chosen, before * volumes[owner], slack, attempt, every_cut
        )
        runs, split = Runs.of(owner), self.split.copy()
        split[chosen] = runs.shares(np.where((runs.sum(flows) > 0)[runs.owner], flows, before))
        return split, prices, work

    def forbid_dearer(self, prices: Array) -> None:
        """Forbid the empty branches that cost more than their bundle's cheapest."""
        paid = charges(self.bundles.by_link, prices)
        paying = np.flatnonzero(paid > 0)
        cheapest = self.price(prices).cheapest[self.bundles.runs.owner[paying]]
        self.allowed[paying] &= (paid[paying] <= (1 + TIE) * cheapest) | (self.split[paying] > 0)
        self.columns &= self.allowed

    def drop_idle_columns(self, earlier: Array) -> None:
        """Of many columns, keep those that traffic has moved between since an earlier split."""
        chosen = np.flatnonzero(self.columns)
        if len(chosen) > _MANY:
            runs, now, then = (
                Runs.of(self.bundles.runs.owner[chosen]),
                self.split[chosen],
                earlier[chosen],
            )
            moved = runs.sum(np.abs(now - then)) > TIE
            self.columns[chosen] = moved[runs.owner] & (now + then > 0)

    def set_split(self, split: Array) -> None:
        self.split, self._used = split, np.flatnonzero(split > 0)
        self._owner_of_used = self.bundles.runs.owner[self._used]
        self._others = self._rows(self._used[~self._is_first[self._used]])

    def _rows(self, branches: Index) -> _Rows:
        return _Rows(branches, self.bundles.runs.owner[branches], self.bundles.branches[branches].T)
