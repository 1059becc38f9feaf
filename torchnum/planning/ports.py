"""From a plan in any amounts to one in whole ports or modules.

It is rounded up, and then pruned: a module goes wherever all scenarios still fit without it. Then
comes Benders' decomposition. HiGHS chooses the cheapest modules under the cuts met so far, which
bounds the cost. Each scenario that does not fit them gives a new cut, and says what more it needs.
That is rounded up and pruned in turn.
"""

import numpy as np

from torchnum.planning.choice import choose
from torchnum.planning.modules import Order
from torchnum.planning.offers import Offers, fits
from torchnum.planning.scenarios import Needs
from torchnum.planning.search import THOROUGH, Search
from torchnum.planning.stack import Cuts
from torchnum.solvers.certificate.bound import relative_gap

_FIRST_TRIED = 4  # scenarios: those that load a link most usually show that it cannot be pruned
_CHOICES = 40
_PATIENCE = 4  # choices, in which the gap must fall by a tenth
_SMALL = 20_000  # paths, over all of those choices: a smaller working set gets more of them


class WholePorts:
    """Has an answer that suffices at every moment: `needs`, rounded up."""

    def __init__(self, search: Search) -> None:
        self.search, self.offers = search, search.offers
        self.needs, self.bound = search.best, search.bound
        self.cuts = Cuts.none(len(self.offers.edge))

    @property
    def gap(self) -> float:
        return relative_gap(self._cost(self.needs) - self.bound, self.bound)

    def run(self, tol: float) -> None:
        """Close the gap to `tol`, or until nothing more is tried, or raise `Stopped`."""
        if (master := self.search.master) is None:
            return
        self.cuts = master.cuts
        if self.gap <= tol:
            return
        ids, offers = master.stack.ids, self.offers
        self._rounded_up = max(map(self._cost, (self.needs, Needs.of(ids, master.best.need))))
        ids, gaps = self._improve(ids, master.best.need), [self.gap]
        patience = max(_PATIENCE, _SMALL // (len(ids) * self.search.stacker.size))
        while self.gap > tol and len(gaps) <= _CHOICES:
            if len(gaps) > patience and gaps[-1] > 0.9 * gaps[-1 - patience]:
                return
            orders, bound = choose(offers, self.cuts, offers.orders(self.needs.capacity), tol)
            self.bound = max(self.bound, bound)
            self.search.check_limits()
            if orders is None or self.gap <= tol:
                return
            need = np.zeros((len(ids), len(offers.edge)))
            for stage, done in self.search.decide(ids, offers.capacity(_amounts(orders)), THOROUGH):
                self.cuts = self.cuts.joined(stage.cuts)
                need[np.searchsorted(ids, stage.stack.ids[done])] = stage.need[done]
            ids = self._improve(ids, need)
            gaps.append(self.gap)

    def forced_by(self) -> dict[int, int]:
        """For each edge that has one, a scenario that is proved not to fit with a module less."""
        found, orders = {}, self.offers.orders(self.needs.capacity)
        for edge, order in enumerate(orders):
            if order.capacity:
                capacity = self._without_one(_amounts(orders), edge, order)
                if (violated := self.cuts.violated(capacity)).any():
                    found[edge] = int(self.cuts.scenario[violated].min())
        return found

    def _cost(self, needs: Needs) -> float:
        return sum(each.cost for each in self.offers.orders(needs.capacity))

    def _improve(self, ids: np.ndarray, need: np.ndarray) -> np.ndarray:
        """Prune what these scenarios need, and keep the best plan. Returns the next working set."""
        if self._cost(Needs.of(ids, need)) > self._rounded_up:  # pruning it would seldom pay
            return ids
        need = self._prune(ids, need)
        if self._cost(Needs.of(ids, need)) >= self._cost(self.needs):
            return ids
        capacity = self.offers.capacity(_amounts(self.offers.orders(need.max(0))))
        needs, unfit, cuts = self.search.survey(capacity, THOROUGH, ids, need)
        self.cuts = self.cuts.joined(*cuts)
        self.needs = min(needs, self.needs, key=self._cost)
        return np.union1d(ids, unfit)

    def _prune(self, ids: np.ndarray, need: np.ndarray) -> np.ndarray:
        """The greatest savings are tried first."""
        offers, kept = self.offers, self.offers.price == 0
        while True:
            orders = offers.orders(need.max(0))
            added, lack = _amounts(orders), offers.lack(need.max(0))
            edges = np.flatnonzero((added > 0) & ~kept).tolist()
            edges.sort(key=lambda at: -_promise(offers, at, orders[at], lack[at]))
            for edge in edges:
                found = self._rerouted(ids, need, self._without_one(added, edge, orders[edge]))
                if found is not None:
                    need = found
                    break
                kept[edge] = True
            else:
                return need

    def _without_one(self, added: np.ndarray, edge: int, order: Order) -> np.ndarray:
        assert self.offers.catalogues is not None
        fewer = added.copy()
        fewer[edge] = self.offers.catalogues[edge].below(order).capacity
        return self.offers.capacity(fewer)

    def _rerouted(
        self, ids: np.ndarray, need: np.ndarray, capacity: np.ndarray
    ) -> np.ndarray | None:
        """New rows of `need` that are within `capacity`, if all of these scenarios can have one."""
        if self.cuts.violated(capacity).any():
            return None
        overload = np.where(fits(need, capacity), 0, need - capacity).sum(1)
        order = np.argsort(-overload, kind="stable")[: np.count_nonzero(overload)]
        need = need.copy()
        for rows in np.split(order, [_FIRST_TRIED]):
            for stage, done in self.search.decide(ids[rows], capacity, THOROUGH, all_or_none=True):
                if stage.refuted.any() or not stage.fits[done].all():
                    self.cuts = self.cuts.joined(stage.cuts)
                    return None
                need[np.searchsorted(ids, stage.stack.ids[done])] = stage.need[done]
        return need


def _amounts(orders: list[Order]) -> np.ndarray:
    return np.array([each.capacity for each in orders])


def _promise(offers: Offers, edge: int, order: Order, lack: float) -> float:
    """What the last module costs, times the share of it that is idle."""
    assert offers.catalogues is not None
    below = offers.catalogues[edge].below(order)
    return (order.cost - below.cost) * (order.capacity - lack) / (order.capacity - below.capacity)
