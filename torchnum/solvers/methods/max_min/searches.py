"""The two searches, for one path a session and for several, behind one interface."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchnum.limits import current_limit
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.max_min.bundles import bundle
from torchnum.solvers.methods.max_min.filling import Filling
from torchnum.solvers.methods.max_min.levels import Levels
from torchnum.solvers.methods.max_min.rates import Rates
from torchnum.solvers.methods.max_min.stopping import STEP_GRACE
from torchnum.solvers.state import Stateful

_EPSILON = torch.finfo(torch.float64).eps
_TIE = 1e-9
_GUESS_EVERY, _GUESS_GROWTH = 3, 2  # the heuristic runs every 3 + steps / 2 steps
_IDLE_SHARE = 1e-3  # lets a path that got nothing come back once its links have capacity left


class Search(Protocol):
    @property
    def finished(self) -> bool: ...

    @property
    def rising(self) -> Tensor:
        """The sessions whose rates are not final yet."""

    def step(self) -> None: ...

    def answer(self) -> Point:
        """Rates that are feasible up to rounding, and 1 / level on the links that have filled."""

    def ceiling(self) -> Tensor:
        """No session's max-min fair rate is above this."""

    def state_dict(self) -> dict[str, Any]: ...
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class OnePath(Filling):
    def __init__(self, instance: Instance) -> None:
        super().__init__(
            instance, instance.capacity, instance.weight, instance.demand, instance.minimum
        )

    def answer(self) -> Point:
        return Point(self.rates, self.filled / self.level)

    def ceiling(self) -> Tensor:
        instance = self.instance
        rounding = _EPSILON * (2 + instance.crossings.sqrt()) * instance.capacity
        highest = torch.where(self.filled, self.level + rounding / self.sharing, torch.inf)
        most = torch.minimum(instance.weight * instance.backend.path_min(highest), instance.ceiling)
        return self._at_least_minimum(most)


class SeveralPaths(Stateful):
    """`Levels`, and a primal heuristic that gives a good answer to a search that stops early.

    `Levels` leaves the rising sessions at a common level. Now and then the residual capacity is
    water-filled, each path with a share of its session's weight, and the shares move towards the
    paths that got most. `best` is the incumbent: the lexicographically fairest answer so far.
    """

    state = ("steps", "next_guess", "shares", "best", "levels")

    def __init__(self, instance: Instance, start: Point | None) -> None:
        self.instance, self.bundles = instance, bundle(instance)
        self.shares = instance.sessions.spread(1 / instance.sessions.counts.double())
        self.best = instance.share if instance.minimum is None else instance.repair(instance.share)
        self._begin(None if start is None else start.path_rates)

    def _begin(self, path_rates: Tensor | None) -> None:
        instance, bundles, runs = self.instance, self.bundles, self.bundles.runs
        split = bundles.first_split()
        if path_rates is not None:
            self._keep_if_fairer(path_rates)
            flows = bundles.per_branch(path_rates.cpu().numpy())
            split = np.where((runs.sum(flows) > 0)[runs.owner], flows, split)
        least = instance.at_least_minimum(torch.zeros_like(instance.weight))
        limits = instance.weight, least, instance.loose_ceiling
        rates = Rates._make(each.cpu().numpy() for each in limits)
        target = float((instance.sessions.sum(instance.share) / instance.weight).min())
        self.levels = Levels(bundles, rates, runs.shares(split), target)
        self.steps, self.next_guess = 0, 1

    @property
    def finished(self) -> bool:
        return self.levels.finished

    @property
    def rising(self) -> Tensor:
        return self._tensor(self.levels.rising)

    def step(self) -> None:
        self.levels.step()
        self.steps += 1
        if self.finished:
            self.best = self._routed()
        elif self.steps >= self.next_guess:
            self._keep_if_fairer(self._water_fill())
            self.next_guess = self.steps + _GUESS_EVERY + self.steps // _GUESS_GROWTH

    def answer(self) -> Point:
        return Point(self.best, self._tensor(1 / self.levels.filled_at))

    def ceiling(self) -> Tensor:
        most = self._tensor(self.levels.upper + self.levels.rate_error)
        return torch.minimum(most, self.instance.ceiling)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "basis" in state["levels"]:  # release 0.1.0 saved a simplex basis: use its answer
            self._begin(state["best"])
        else:
            super().load_state_dict(state)

    def _routed(self) -> Tensor:
        levels, bundles, guarantee = self.levels, self.bundles, self.instance.guarantee
        if guarantee is not None and not levels.level:
            return guarantee.path_rates
        rates = levels.rates.at(levels.level)
        return self._tensor(bundles.per_path(levels.feasible_split) * rates[bundles.paths.owner])

    def _water_fill(self) -> Tensor:
        instance, sessions = self.instance, self.instance.sessions
        routed = self._routed()
        residual = (instance.capacity - instance.loads(routed)).clamp(min=0)
        usable = self._tensor(self.bundles.per_path(self.levels.splits.allowed))
        usable &= sessions.spread(self.rising)
        shares = self.shares * usable
        shares = (shares / sessions.spread(sessions.sum(shares))).nan_to_num(0)
        wanted = (instance.ceiling - sessions.sum(routed)).clamp(min=0)
        weight, demand = (shares * sessions.spread(each) for each in (instance.weight, wanted))
        if instance.minimum is None:
            added = _filled(Filling(instance, residual, weight, demand))
        else:  # a session gets no more until the level has caught up with its minimum
            lead = (instance.minimum - instance.weight * self.levels.level).clamp(min=0)
            lead = shares * sessions.spread(lead)
            added = (
                _filled(
                    Filling(instance, residual + instance.loads(lead), weight, demand + lead, lead)
                )
                - lead
            )
        self.shares = (added / sessions.spread(sessions.sum(added))).nan_to_num(0) + _IDLE_SHARE
        return routed + added

    def _keep_if_fairer(self, path_rates: Tensor) -> None:
        path_rates = self.instance.repair(path_rates)
        new, old = (
            (self.instance.sessions.sum(each) / self.instance.weight).sort().values
            for each in (path_rates, self.best)
        )
        differ = ((new - old).abs() > _TIE * old).nonzero()
        if len(differ) and new[differ[0]] > old[differ[0]]:
            self.best = path_rates

    def _tensor(self, array: Any) -> Tensor:
        return torch.tensor(array, device=self.instance.capacity.device)


def _filled(filling: Filling) -> Tensor:
    """The rates are feasible after any round, so the limit may end the filling early."""
    while not filling.finished and not current_limit().reached(STEP_GRACE):
        filling.step()
    return filling.rates
