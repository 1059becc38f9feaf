"""Max-min fairness on the one loop: its method, its judge and its certificate."""

from collections.abc import Iterable
from math import inf
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.solvers.certificate import Certificate, repair
from torchnum.solvers.instance import Instance, Point, peak
from torchnum.solvers.judge import Judge
from torchnum.solvers.maxmin.searches import OnePath, Search, SeveralPaths
from torchnum.solvers.methods.base import Method

_CEILINGS: WeakKeyDictionary[Instance, Tensor] = WeakKeyDictionary()


class MaxMin(Method):
    """An iteration is a round of water-filling, or with several paths a simplex pivot."""

    max_iter = 1_000_000
    distributed = True

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        if not instance.max_min:
            raise InputError('method "max-min" needs alpha=inf: use method "auto" for this alpha')
        several = instance.largest(instance.sessions.counts.double()) > 1
        if several and instance.ranks.size > 1:
            raise InputError(
                "alpha=inf with several paths a session runs in one process only: solve it in "
                "one, or give each session a single path"
            )
        self.search: Search = SeveralPaths(instance, start) if several else OnePath(instance)

    def advance(self, iterations: int) -> None:
        for _ in range(iterations):
            if self.search.finished:
                return
            self.search.step()

    def candidates(self) -> Iterable[Point]:
        return [self.search.answer()]

    @property
    def step_size(self) -> float:
        """There is no step, so the logs get the share of the sessions whose rates are final."""
        if self.search.finished:
            return 1.0
        rising = self.search.rising.double()
        return 1 - float(self.instance.total(rising) / self.instance.total(torch.ones_like(rising)))

    def judge(self, tol: float) -> Judge:
        return MaxMinJudge(self.instance, self.search, tol)

    def state_dict(self) -> dict[str, Any]:
        return self.search.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.search.load_state_dict(state)


class MaxMinJudge(Judge):
    """Holds the latest answer, since a search never offers a worse one, until the search ends."""

    def __init__(self, instance: Instance, search: Search, tol: float) -> None:
        self.instance, self.search, self.tol = instance, search, tol
        self.consider([search.answer()])

    def consider(self, points: Iterable[Point]) -> None:
        for point in points:
            ceiling, finished = self.search.ceiling(), self.search.finished
            _CEILINGS[self.instance] = ceiling
            self.primal = self.dual = assess_max_min(self.instance, point)
            self.overload, self.satisfied = self.primal.overload, finished

    def state_dict(self) -> dict[str, Any]:
        return {}  # all of it follows from the search

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def assess_max_min(instance: Instance, point: Point) -> Certificate:
    """Repair the rates, and hold each against a ceiling on that session's max-min fair rate.

    One vector of prices cannot prove more than one level, so the ceilings come from a search: the
    one that is running on this instance, or else a new one. The utility is the lowest level.
    """
    if instance not in _CEILINGS:
        method = MaxMin(instance, None)
        method.advance(method.max_iter)
        _CEILINGS[instance] = method.search.ceiling()
    ceiling, loads = _CEILINGS[instance], instance.loads(point.path_rates)
    path_rates = repair(instance, point.path_rates, loads)
    rates = instance.sessions.sum(path_rates)
    ends = [peak(ceiling / rates), peak(-rates / instance.weight), peak(-ceiling / instance.weight)]
    shortfall, lowest, bound = instance.ranks.max(torch.stack(ends)).tolist()
    return Certificate(
        point=point._replace(loads=loads),
        path_rates=path_rates,
        utility=-lowest if lowest > -inf else 0.0,
        dual_bound=-bound if bound > -inf else 0.0,
        excess=shortfall - 1,
        scale=1.0,
        overload=max(0.0, float(peak(loads / instance.capacity - 1))),
    )
