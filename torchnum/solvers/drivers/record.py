"""What follows a solve: its history, the monitors, the callback and the checkpoint."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torchnum.solvers.checkpoint.files import Checkpoint
from torchnum.solvers.drivers.solver import Solver
from torchnum.solvers.solution import Check, Monitor

_HISTORY = 512  # checks kept; a longer run is thinned evenly


@dataclass
class Record:
    """The driver's `Observer` of a solver."""

    solver: Solver
    started: float  # on the clock of `time.perf_counter`
    callback: Callable[[Check], object] | None = None
    monitors: Sequence[Monitor] = ()
    checkpoint: Checkpoint | None = None

    history: list[Check] = field(default_factory=list)
    earlier_seconds: float = 0.0  # of the runs that this one resumes
    saved_iteration: int | None = None

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + time.perf_counter() - self.started

    @property
    def save_due(self) -> bool:
        return self.checkpoint is not None and self.checkpoint.due

    def observe(self, iteration: int) -> bool:
        check = self.solver.check(iteration, self.seconds)
        self._remember(check)
        with self.solver.instance.ranks.together():
            for monitor in self.monitors:
                monitor.observe(check, self.solver.allocation)
            try:
                return self.callback is not None and _is_true(self.callback(check))
            except KeyboardInterrupt:
                return True

    def save(self, iteration: int) -> None:
        """All that is needed to go on from the latest check, which a resumed run makes again."""
        if self.checkpoint is not None and iteration != self.saved_iteration:
            own = {"iteration": iteration, "seconds": self.seconds, "history": self.history[:-1]}
            self.checkpoint.save(own | self.solver.state_dict())
            self.saved_iteration = iteration

    def resume(self, checkpoint: Checkpoint) -> int:
        """Keep this checkpoint, and go on from it if it exists. Gives the iterations so far."""
        self.checkpoint = checkpoint
        checkpoint.restore(self._load)
        return self.saved_iteration or 0

    def _load(self, state: dict[str, Any]) -> None:
        self.saved_iteration, self.earlier_seconds = state["iteration"], state["seconds"]
        self.history = [Check(*check) for check in state["history"]]
        self.solver.load_state_dict(state)

    def _remember(self, check: Check) -> None:
        history = self.history
        # The newest check stands in the last place until it is a full stride past the one before.
        stride = history[1].iteration - history[0].iteration if len(history) > 2 else 0
        if stride and history[-1].iteration - history[-2].iteration < stride:
            history.pop()
        if len(history) >= _HISTORY:
            del history[1::2]
        history.append(check)


def _is_true(value: object) -> bool:
    """Only a boolean stops a solve: a callback may return a count or a list by accident."""
    if isinstance(value, torch.Tensor):
        return value.dtype == torch.bool and bool(value)
    return value is True or value is np.True_
