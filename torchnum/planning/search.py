"""The search for the cheapest capacity, over a working set of the scenarios.

Few scenarios decide a plan. Only those are solved together, which bounds the cost from below. All
others are checked against the result, some at a time, and those that do not fit join the set.
"""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchnum.errors import InputError
from torchnum.limits import Limit, current_limit
from torchnum.planning.blocks import Stacker
from torchnum.planning.offers import fits, link_names
from torchnum.planning.scenarios import Needs, Scenarios
from torchnum.planning.stack import Cuts, Stack
from torchnum.planning.stages import LEAST_MARGIN, Cheapest, Fitting
from torchnum.solvers.certificate.bound import relative_gap
from torchnum.solvers.drivers.driver import Driver, Stage
from torchnum.solvers.solution import Status

AT_ONCE = 400_000  # paths, of about 400 bytes each, that a stack may have without need
WHOLE = 60_000  # paths in all scenarios, up to which a working set would save nothing
_FIRST_TOL, _FAR = 0.02, 0.05  # the working set is solved roughly while the gap is above the second
_OWN = 0.75  # of the tolerance: what the working set may use
_JOINING = 3  # times what is checked at once: the most scenarios to join the working set at a time
_LINKS_NAMED = 6

Effort = tuple[tuple[float, int], ...]
"""The margin and the most iterations of each attempt to decide whether a scenario fits."""

BRIEF: Effort = ((1e-2, 30), (1e-4, 60))
THOROUGH: Effort = (*BRIEF, (LEAST_MARGIN, 300))
_EXHAUSTIVE: Effort = (*THOROUGH, (LEAST_MARGIN, 20_000))


class Stopped(Exception):
    """A limit was reached. The best answer so far stands."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Verdict(NamedTuple):
    """On some scenarios of a stage."""

    stage: Fitting
    rows: np.ndarray


class Survey(NamedTuple):
    needs: Needs  # suffices in every scenario, whether or not it is within the capacity
    unfit: np.ndarray  # the worst of those for which no routing within the capacity was found
    cuts: list[Cuts]  # that prove it for some


class Search:
    """Has an answer that suffices, and a bound, at every moment."""

    def __init__(self, scenarios: Scenarios, stacker: Stacker, first: Needs, max_iter: int) -> None:
        self.scenarios, self.offers, self.stacker = scenarios, scenarios.offers, stacker
        self.best, self.bound, self.iterations, self.max_iter = first, 0.0, 0, max_iter
        self.master: Cheapest | None = None  # over the latest working set
        self._at_once = max(AT_ONCE // stacker.size, 1)

    def cost(self, needs: Needs) -> float:
        return self.offers.cost(self.offers.lack(needs.capacity))

    def run(self, tol: float) -> None:
        """Close the gap to `tol`, or raise `Stopped`."""
        offers = self.offers
        working = self._neediest(self.best, offers.installed)[: _JOINING * self._at_once]
        if is_whole := len(self.scenarios) * self.stacker.size <= WHOLE:
            working = np.arange(len(self.scenarios))
        if self.cost(self.best) == inf:
            self._spare_barred()
        dropped, own_tol = working[:0], tol if is_whole else max(_FIRST_TOL, _OWN * tol)
        while relative_gap(self.cost(self.best) - self.bound, self.bound) > tol:
            self.check_limits()
            master = self._next_master(np.unique(working), own_tol)
            working = master.stack.ids
            try:
                self.drive(master)
            finally:
                self.bound = max(self.bound, master.bound)
                if is_whole and master.best.cost <= self.cost(self.best):
                    self.best = Needs.of(working, master.best.need)
            if is_whole:
                return
            # The others may use the rest of the tolerance, since some need all that is bought.
            added = offers.lack(master.best.need.max(0)) * (1 + (1 - _OWN) * 0.9 * tol)
            needs, unfit, _ = self.survey(offers.capacity(added), BRIEF, working, master.best.need)
            self.best = min(needs, self.best, key=self.cost)
            if not len(unfit) and own_tol <= tol:
                return
            gap = relative_gap(self.cost(needs) - self.bound, self.bound)
            own_tol = min(own_tol, gap / 10) if len(unfit) and gap > _FAR else 0
            own_tol = max(own_tol, _OWN * tol)
            if len(working) + len(unfit) > 2 * self._at_once:
                # A scenario with no price leaves, but only once, so that the search ends.
                idle = np.setdiff1d(working[~master.cuts.weight.any(1)], dropped)
                working, dropped = np.setdiff1d(working, idle), np.union1d(dropped, idle)
            working = np.union1d(working, unfit)
            del master

    def _next_master(self, working: np.ndarray, tol: float) -> Cheapest:
        if (old := self.master) is None:
            stack, start = self.stack(working), None
        elif np.array_equal(working, old.stack.ids):
            stack, start = old.stack, old.point
        else:
            del old.solver  # frees its memory
            stack = self.stack(working)
            start = stack.resumed(old.stack, old.point)
        self.master = Cheapest(stack, self.offers, tol, start=start, tidy=tol < _FIRST_TOL / 4)
        return self.master

    def forced_by(self) -> dict[int, int]:
        """For each edge that has one, the scenario whose link prices pay most for it."""
        if self.master is None or not self.master.cuts.weight.any():
            return {}
        weight, _, scenario = self.master.cuts
        paid = np.zeros((len(self.offers.price), len(scenario)))
        np.add.at(paid, self.offers.edge, weight.T)
        # Scenarios that need the same share the price, and the intact network is the plainest.
        first = (paid >= paid.max(1, keepdims=True) / 2).argmax(1)
        return {edge: int(scenario[first[edge]]) for edge in np.flatnonzero(paid.any(1)).tolist()}

    def stack(self, ids: np.ndarray) -> Stack:
        return Stack(self.scenarios, self.stacker, ids)

    def drive(self, stage: Stage, most: float = inf) -> None:
        """Run a stage until it ends or has had `most` iterations, or raise `Stopped`."""
        left = self.max_iter - self.iterations
        driver = Driver(stage, int(min(most * self.stacker.patience, left)))
        status = driver.run()
        self.iterations += driver.iteration
        if not driver.finished and (status != Status.MAX_ITER or driver.iteration == left):
            raise Stopped(status)

    def decide(
        self, ids: np.ndarray, capacity: np.ndarray, effort: Effort, *, all_or_none: bool = False
    ) -> Iterator[Verdict]:
        """A verdict on each of these scenarios. Those that take long get a stack of their own."""
        for first in range(0, len(ids), self._at_once):
            open_ = ids[first : first + self._at_once]
            for attempt, (margin, most) in enumerate(effort, 1):
                self.check_limits()
                stage = Fitting(self.stack(open_), self.offers, capacity, margin, all_or_none)
                self.drive(stage, most)
                decided = stage.fits | stage.refuted | (attempt == len(effort))
                yield Verdict(stage, np.flatnonzero(decided))
                if not len(open_ := open_[~decided]):
                    break

    def survey(
        self, capacity: np.ndarray, effort: Effort, known: np.ndarray, need: np.ndarray
    ) -> Survey:
        """Check all scenarios but the `known` ones, whose `need` is given.

        A state is solved for one snapshot at a time. The splits found then serve most others.
        """
        scenarios, needs = self.scenarios, Needs.of(known, need)
        times, unfit, cuts = scenarios.num_times, [known[:0]], []
        total = scenarios.cases.demand.sum(1) + 1
        for first in range(0, len(scenarios.states), self._at_once):
            count = min(self._at_once, len(scenarios.states) - first)
            urgency = np.tile(total, (count, 1))  # 0 once a scenario is covered
            own = known[(known >= first * times) & (known < (first + count) * times)]
            urgency.ravel()[own - first * times] = 0
            while len(states := np.flatnonzero(urgency.any(1))):
                ids = states * times + urgency[states].argmax(1)
                urgency.ravel()[ids] = 0
                for stage, rows in self.decide(ids + first * times, capacity, effort):
                    needs.add(stage.stack.ids[rows], stage.need[rows])
                    unfit.append(stage.stack.ids[rows[~stage.fits[rows]]])
                    cuts.append(stage.cuts.take(rows[stage.refuted[rows]]))
                    self._screen(stage, rows, urgency, first, needs)
        found = pd.unique(np.concatenate([self._neediest(needs, capacity), *unfit]))
        return Survey(needs, found[: _JOINING * self._at_once], cuts)

    def _neediest(self, needs: Needs, capacity: np.ndarray) -> np.ndarray:
        """The scenarios that need most of some link, by what they would cost beyond `capacity`."""
        over = np.flatnonzero(~fits(needs.capacity, capacity))
        cost = (needs.capacity[over] - capacity[over]) * self.offers.price[self.offers.edge[over]]
        scenarios, which = np.unique(needs.scenario[over], return_inverse=True)
        return scenarios[np.argsort(-np.bincount(which, cost), kind="stable")]

    def _screen(
        self, stage: Fitting, rows: np.ndarray, urgency: np.ndarray, first: int, needs: Needs
    ) -> None:
        """Try the splits of these rows on their states' other snapshots."""
        times = self.scenarios.num_times
        states = stage.stack.ids[rows] // times
        for time in np.flatnonzero(urgency[states - first].any(0)).tolist():
            self.check_limits()
            own = urgency[states - first, time] > 0
            need = stage.stack.need_at(stage.point, time, rows[own])
            # A state that is known not to fit needs no closer look until more is bought.
            overload = stage.overload(need) * stage.fits[rows[own]]
            urgency[states[own] - first, time] = overload
            needs.add(states[own][overload == 0] * times + time, need[overload == 0])

    def _spare_barred(self) -> None:
        """Find a first answer, for which no barred link is overloaded. No limit cuts it short."""
        offers, max_iter = self.offers, self.max_iter
        capacity = offers.capacity(np.where(offers.barred, 0, inf))
        nothing = np.empty(0, np.int64), np.empty((0, len(capacity)))
        try:
            self.max_iter = 2**62
            with Limit(interrupt=current_limit().interrupt).applied():
                needs, unfit, cuts = self.survey(capacity, _EXHAUSTIVE, *nothing)
        except Stopped:
            raise KeyboardInterrupt from None
        self.max_iter = max_iter + self.iterations
        if proofs := [each for each in cuts if len(each.scenario)]:
            weight, scenario = proofs[0].weight[0], proofs[0].scenario[0]
            raise overloaded(self.scenarios, int(scenario), weight > 1e-3 * weight.max())
        if len(unfit):
            raise overloaded(self.scenarios, int(unfit[0]), ~fits(needs.capacity, capacity))
        self.best = needs

    def check_limits(self) -> None:
        if (limit := current_limit()).reached():
            raise Stopped(Status.INTERRUPTED if limit.interrupt.is_set() else Status.TIME_LIMIT)


def overloaded(scenarios: Scenarios, scenario: int, links: np.ndarray) -> InputError:
    """The error for barred links that cannot carry what a scenario must send over them."""
    found = np.flatnonzero(links)
    found = found[np.unique(scenarios.offers.edge[found], return_index=True)[1]]
    names = ", ".join(np.array(link_names(scenarios.network), object)[found[:_LINKS_NAMED]])
    more = f" and {len(found) - _LINKS_NAMED:,} more" * (len(found) > _LINKS_NAMED)
    failure, time = scenarios.describe(scenario)
    when = f"when {failure} fails" if failure else "with no failure"
    return InputError(
        f"no purchase is enough: {when}{f' at {time}' * bool(time)}, the demands do not fit on "
        f"{names}{more}, which cannot be upgraded. Allow an upgrade there, add a candidate link "
        "or more paths, or raise the limit"
    )
