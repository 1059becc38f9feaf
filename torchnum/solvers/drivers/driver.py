"""The one loop: certify a stage's point, decide whether to stop, and advance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import torch

from torchnum.limits import current_limit
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.solution import Status
from torchnum.solvers.state import Stateful


class Stage(Stateful, ABC):
    """What the driver runs. All ranks make the same calls."""

    instance: Instance

    @abstractmethod
    def review(self) -> Status | None:
        """Certify the current point. Gives a status once no more iterations are needed."""

    @abstractmethod
    def until_check(self) -> int:
        """The iterations to take before the next review."""

    @abstractmethod
    def advance(self, iterations: int) -> None: ...

    @property
    def grace(self) -> float:
        """The seconds by which it may overrun the limit, since it has no answer yet."""
        return 0.0

    @property
    def out_of_time(self) -> bool:
        """Whether one more iteration would make its answer late."""
        return False


class Observer(Protocol):
    """Follows a stage, and may save it."""

    def observe(self, iteration: int) -> bool:
        """Called after each review. True asks for a stop."""

    @property
    def save_due(self) -> bool: ...

    def save(self, iteration: int) -> None: ...


@dataclass
class Driver:
    """Runs a stage within `max_iter`, and within the time limit and Ctrl-C of the call."""

    stage: Stage
    max_iter: int
    observer: Observer | None = None
    iteration: int = 0
    finished: bool = False  # whether the stage ended of its own accord

    def run(self) -> Status:
        try:
            while not (status := self._check()):
                iterations = min(self.stage.until_check(), self.max_iter - self.iteration)
                self.stage.advance(iterations)
                self.iteration += iterations
        except KeyboardInterrupt:
            if self.stage.instance.ranks.size > 1:  # the others are in the middle of a collective
                raise
            current_limit().interrupt.set()
            return Status.INTERRUPTED
        return status

    def _check(self) -> Status | None:
        observer, status = self.observer, self.stage.review()
        self.finished = status is not None
        asked = observer is not None and observer.observe(self.iteration)
        limit = current_limit()
        late = limit.reached(self.stage.grace) or self.stage.out_of_time
        interrupted, late, due = self._vote(
            asked or (late and limit.interrupt.is_set()),
            late,
            observer is not None and observer.save_due,
        )
        if status is None:
            stops = {
                Status.INTERRUPTED: interrupted,
                Status.MAX_ITER: self.iteration >= self.max_iter,
                Status.TIME_LIMIT: late,
            }
            status = next((cause for cause, holds in stops.items() if holds), None)
        if observer is not None and (status or due):
            observer.save(self.iteration)
        return status

    def _vote(self, *flags: bool) -> list[bool]:
        """Whether each flag is set on any rank."""
        instance = self.stage.instance
        if instance.ranks.size == 1:
            return list(flags)
        votes = instance.capacity.new_tensor(flags, dtype=torch.float64)
        return instance.ranks.max(votes).bool().tolist()
