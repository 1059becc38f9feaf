"""The interior-point method for an instance: what it can take on, and its answer on each rank."""

from functools import cached_property
from math import inf
from typing import Any

import numpy as np
import torch

from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.interior.barrier import Barrier
from torchnum.solvers.interior.listing import listing_of
from torchnum.solvers.interior.newton import Iterate
from torchnum.solvers.interior.pricing import UnfinishedError
from torchnum.solvers.interior.program import Paths, Program
from torchnum.solvers.interior.segments import FAMILIES, Segments, as_array, segments_of
from torchnum.solvers.interior.tableau import Floats
from torchnum.solvers.state import Stateful

# A step's work is counted as variables × links, the entries that a dense tableau would have.
_MOST_LINKS, _MOST_WORK = 2000, 1e8
_WORK_AT_A_TIME, _MOST_STEPS = 2e6, 25  # about a tenth of a second
_MOST_LISTS = 20  # of generated paths, each longer than the last


class Finisher(Stateful):
    """Rank 0 solves for all. Every rank must make the same calls."""

    def __init__(self, instance: Instance, tol: float) -> None:
        self.instance, self.tol, self.listing = instance, tol, listing_of(instance)
        self.running = False
        self.answer: Point | None = None
        self.rounding_error = (
            inf  # the fraction of a rate in `answer` that rounding could account for
        )
        self._begun, self._lists = False, 1
        self._saved: dict[str, Any] | None = None  # the barrier, as a checkpoint had it

    @cached_property
    def effort(self) -> float:
        """The work of a step, in units of what `advance` takes on at a time."""
        instance = self.instance
        variables = sum(instance.ranks.exchange(self.listing.size + len(instance.sessions)))
        return variables * int(instance.can_bind.sum()) / _WORK_AT_A_TIME

    def begin(self, point: Point) -> None:
        """Start, unless it has run before or cannot take the instance on.

        The feasible `point` only suggests paths.
        """
        if self._begun:
            return
        instance, self._begun = self.instance, True
        self.running = (
            instance.link_term.is_indicator
            and not instance.ranks.any(not isinstance(instance.utility, FAMILIES))
            and int(instance.can_bind.sum()) <= _MOST_LINKS
            and 0 < self.effort <= _MOST_WORK / _WORK_AT_A_TIME
        )
        if self.running:
            self.listing.start_from(point)

    def advance(self) -> None:
        """A few steps. Once `running` is False, there is an `answer` or there will be none."""
        if not self.running:
            return
        instance, ranks, barrier = self.instance, self.instance.ranks, self._barrier
        with ranks.together():
            outcome = None if barrier is None else self._steps(barrier)
        self.running, self.rounding_error, found = ranks.exchange(outcome)[0] or (False, inf, None)
        if found is not None:
            path_rates, prices = (torch.from_numpy(each).to(instance.capacity) for each in found)
            routing, path_rates = self.listing.traffic(path_rates)
            self.answer = Point(path_rates, prices, None, routing)

    def state_dict(self) -> dict[str, Any]:
        answer = self.answer
        return {
            "begun": self._begun,
            "barrier": self._saved,
            "answer": answer and [*answer[:3], self.instance.routing_of(answer).state()],
            "doubt": answer and self.rounding_error,
            "running": self.running,
            "lists": self._lists,
            "paths": self.listing.state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The releases saved no paths."""
        self._begun, self._saved, self.running = state["begun"], state["barrier"], state["running"]
        self._lists = state.get("lists", 1)
        self.listing.restore(state.get("paths"))
        if state["answer"] is not None:
            answer, self.rounding_error = Point(*state["answer"]), state["doubt"]
            self.answer = answer._replace(routing=self.instance.routing.restored(answer.routing))

    def _steps(self, barrier: Barrier) -> tuple[bool, float, tuple[Floats, Floats] | None]:
        """Whether to go on, the rounding error, and the optimal path rates and prices."""
        barrier.advance(min(1 + int(1 / self.effort), _MOST_STEPS))
        self._saved = {"steps": barrier.steps, "point": [*map(torch.tensor, barrier.point)]}
        if not barrier.solved:
            return not barrier.ended, inf, None
        path_rates, binding_prices = barrier.answer()
        prices = np.zeros(self.instance.num_links)
        prices[as_array(self.instance.can_bind)] = binding_prices
        try:
            if not self.listing.extend(prices, barrier.least_saving):
                return False, barrier.rounding_error, (path_rates, prices)
        except UnfinishedError:
            return False, inf, None
        del self._barrier
        self._saved, self._lists = None, self._lists + 1
        return self._lists <= _MOST_LISTS, inf, None

    @cached_property
    def _barrier(self) -> Barrier | None:
        instance, guarantee = self.instance, self.instance.guarantee
        floor = None if guarantee is None else guarantee.floor
        segments = segments_of(instance.utility, instance.weight, floor, instance.loose_ceiling)
        parts = instance.ranks.exchange((segments, self.listing.paths()))
        if instance.ranks.rank:
            return None
        binding = as_array(instance.can_bind).nonzero()[0]
        own, listed = (
            map(np.concatenate, zip(*each, strict=True)) for each in zip(*parts, strict=True)
        )
        program = Program(Segments(*own), Paths(*listed), as_array(instance.capacity), binding)
        barrier = Barrier(program, self.tol)
        if self._saved is not None:
            barrier.steps = self._saved["steps"]
            barrier.point = Iterate(*map(as_array, self._saved["point"]))
        return barrier
