"""The interior-point method for an instance: what it can take on, and its answer on each rank."""

from functools import cached_property
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.paths import ListedPaths
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.interior.barrier import Barrier
from torchnum.solvers.interior.newton import Iterate
from torchnum.solvers.interior.program import Paths, Program
from torchnum.solvers.interior.segments import FAMILIES, Segments, as_array, segments_of
from torchnum.solvers.state import Stateful

# A step's work is counted as variables × links, the entries that a dense tableau would have.
_MOST_LINKS, _MOST_WORK = 2000, 1e8
_WORK_AT_A_TIME, _MOST_STEPS = 2e6, 25  # about a tenth of a second


class Finisher(Stateful):
    """Rank 0 solves for all. Every rank must make the same calls."""

    def __init__(self, instance: Instance, tol: float) -> None:
        self.instance, self.tol = instance, tol
        self.running = False
        self.answer: Point | None = None
        self.doubt = inf  # the fraction of a rate in `answer` that rounding could account for
        self._begun = False
        self._saved: dict[str, Any] | None = None  # the barrier, as a checkpoint had it

    @cached_property
    def effort(self) -> float:
        """The work of a step, in units of what `advance` takes on at a time."""
        instance = self.instance
        variables = sum(instance.ranks.exchange(instance.num_paths + len(instance.sessions)))
        return variables * int(instance.can_bind.sum()) / _WORK_AT_A_TIME

    def begin(self) -> None:
        """Start running, unless it has run before or cannot take the instance on."""
        if self._begun:
            return
        instance, self._begun = self.instance, True
        unsuited = not (
            isinstance(instance.utility, FAMILIES) and isinstance(instance.routing, ListedPaths)
        )
        self.running = (
            not instance.ranks.any(unsuited)
            and int(instance.can_bind.sum()) <= _MOST_LINKS
            and 0 < self.effort <= _MOST_WORK / _WORK_AT_A_TIME
        )

    def advance(self) -> None:
        """A few steps. Once `running` is False, there is an `answer` or there will be none."""
        if not self.running:
            return
        instance, ranks, barrier = self.instance, self.instance.ranks, self._barrier
        steps, outcome = min(1 + int(1 / self.effort), _MOST_STEPS), None
        with ranks.together():
            if barrier is not None:
                barrier.advance(steps)
                self._saved = {"steps": barrier.steps, "point": [*map(torch.tensor, barrier.point)]}
                outcome = barrier.ended, barrier.doubt, barrier.answer() if barrier.solved else None
        ended, self.doubt, found = ranks.exchange(outcome)[0] or (False, inf, None)
        self.running = not ended
        if found is not None:
            first = sum(ranks.exchange(instance.num_paths)[: ranks.rank])
            path_rates, prices = (torch.from_numpy(each).to(instance.capacity) for each in found)
            prices = torch.zeros_like(instance.capacity).masked_scatter_(instance.can_bind, prices)
            self.answer = Point(path_rates[first : first + instance.num_paths], prices)

    def state_dict(self) -> dict[str, Any]:
        answer = None if self.answer is None else list(self.answer[:3])
        return {
            "begun": self._begun,
            "barrier": self._saved,
            "answer": answer,
            "doubt": self.doubt if self.answer else None,
            "running": self.running,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._begun, self._saved, self.running = state["begun"], state["barrier"], state["running"]
        if state["answer"] is not None:
            self.answer, self.doubt = Point(*state["answer"]), state["doubt"]

    @cached_property
    def _barrier(self) -> Barrier | None:
        instance = self.instance
        segments = segments_of(
            instance.utility, instance.weight, _floor(instance), instance.loose_ceiling
        )
        parts = instance.ranks.exchange((segments, _paths(instance)))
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


def _floor(instance: Instance) -> Tensor | None:
    return None if instance.guarantee is None else instance.guarantee.floor


def _paths(instance: Instance) -> Paths:
    incidence, cost, guarantee = instance.incidence, instance.cost, instance.guarantee
    values, zeros = incidence.values, np.zeros(instance.num_paths)
    return Paths(
        counts=as_array(instance.sessions.counts),
        hops=np.diff(as_array(incidence.ptr)),
        links=as_array(incidence.links),
        values=np.ones(incidence.num_entries) if values is None else as_array(values.double()),
        cost=zeros if cost is None else as_array(cost),
        guaranteed=zeros if guarantee is None else as_array(guarantee.path_rates),
    )
