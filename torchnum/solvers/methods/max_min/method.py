"""Method "max-min": a search that settles the sessions a level at a time."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import torch

from torchnum.errors import InputError
from torchnum.limits import current_limit
from torchnum.model.capabilities import Capability
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.max_min.searches import OnePath, Search, SeveralPaths
from torchnum.solvers.methods.max_min.stopping import Stopped


class MaxMin(Method):
    """An iteration is a round of water-filling, or with several paths at most one LP."""

    max_iter = 1_000_000
    distributed = True
    supports = frozenset({Capability.MINIMUM})

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        several = instance.largest(instance.sessions.counts.double()) > 1
        if several and instance.ranks.size > 1:
            raise InputError(
                "alpha=inf with several paths a session runs in one process only: solve it in "
                "one, or give each session a single path"
            )
        self.search: Search = SeveralPaths(instance, start) if several else OnePath(instance)

    def advance(self, iterations: int) -> None:
        """One LP can take minutes, so the limit is consulted within and after each iteration."""
        limit, ranks = current_limit(), self.instance.ranks
        with suppress(Stopped):
            for _ in range(iterations):
                if self.search.finished:
                    return
                self.search.step()
                if ranks.any(limit.reached()):
                    return

    def candidates(self) -> Iterable[Point]:
        return [self.search.answer()]

    @property
    def step_size(self) -> float:
        """There is no step, so the logs get the share of the sessions whose rates are final."""
        if self.search.finished:
            return 1.0
        rising = self.search.rising.double()
        return 1 - float(self.instance.total(rising) / self.instance.total(torch.ones_like(rising)))

    def state_dict(self) -> dict[str, Any]:
        return self.search.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.search.load_state_dict(state)
