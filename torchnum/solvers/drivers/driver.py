"""The one loop: advance a method, certify it, tell the monitors, and decide when to stop."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torchnum.collectives import Ranks
from torchnum.interrupts import deferred_interrupt
from torchnum.solvers.checkpoint.files import Checkpoint
from torchnum.solvers.goals.base import BaseGoal, BaseJudge
from torchnum.solvers.methods.base import Method
from torchnum.solvers.solution import Allocation, Check, Monitor, Status

_HISTORY = 512  # checks kept; a longer run is thinned evenly


@dataclass(kw_only=True)
class Loop:
    """A solve in progress."""

    goal: BaseGoal
    method: Method
    judge: BaseJudge
    max_iter: int
    time_limit: float
    started: float  # on the clock of `time.perf_counter`
    monitors: Sequence[Monitor] = ()
    callback: Callable[[Check], object] | None = None
    checkpoint: Checkpoint | None = None

    iteration: int = 0
    history: list[Check] = field(default_factory=list)
    earlier_seconds: float = 0.0  # of the runs that this one resumes
    saved_iteration: int | None = None

    @property
    def ranks(self) -> Ranks:
        return self.goal.ranks

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + time.perf_counter() - self.started

    def run(self) -> Status:
        alone = self.ranks.size == 1
        with deferred_interrupt(patient=not alone) as pressed:
            try:
                while True:
                    asked = self._check()
                    interrupted, late, due = self._vote(asked or pressed.is_set())
                    status = self._verdict(interrupted=interrupted, late=late)
                    if status or due:
                        self._save()
                    if status:
                        return status
                    iterations = min(self.method.until_check(), self.max_iter - self.iteration)
                    self.method.advance(iterations)
                    self.iteration += iterations
            except KeyboardInterrupt:
                if not alone:  # the other ranks are in the middle of a collective
                    raise
                return Status.INTERRUPTED

    def allocation(self) -> Allocation:
        """The best answer so far. Every rank must ask at the same time."""
        return self.goal.allocation(self.judge.best.feasible)

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to go on from the latest check, which a resumed loop makes again."""
        return {
            "iteration": self.iteration,
            "seconds": self.seconds,
            "history": self.history[:-1],
            "method": self.method.state_dict(),
            "judge": self.judge.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.iteration = self.saved_iteration = state["iteration"]
        self.earlier_seconds = state["seconds"]
        self.history = [Check(*check) for check in state["history"]]
        self.method.load_state_dict(state["method"])
        self.judge.load_state_dict(state["judge"])

    def _check(self) -> bool:
        """Certify and report. True if the callback asks to stop."""
        self.judge.consider(self.method.candidates())
        best = self.judge.best
        check = Check(
            iteration=self.iteration,
            seconds=self.seconds,
            utility=self.goal.value(best.utility),
            dual_bound=self.goal.value(best.dual_bound),
            gap=best.gap,
            overload=self.judge.overload,
            step=self.method.step_size,
        )
        self._remember(check)
        with self.ranks.together():
            for monitor in self.monitors:
                monitor.observe(check, self.allocation)
            try:
                return self.callback is not None and _is_true(self.callback(check))
            except KeyboardInterrupt:
                return True

    def _vote(self, interrupted: bool) -> list[bool]:
        """Whether any rank is interrupted, is out of time, or is due for a checkpoint."""
        late = time.perf_counter() - self.started >= self.time_limit
        votes = [interrupted, late, self.checkpoint is not None and self.checkpoint.due]
        if self.ranks.size == 1:
            return votes
        return (
            self.ranks.max(self.goal.problem.capacity.new_tensor(votes, dtype=torch.float64))
            .bool()
            .tolist()
        )

    def _save(self) -> None:
        if self.checkpoint is not None and self.iteration != self.saved_iteration:
            self.checkpoint.save(self.state_dict())
            self.saved_iteration = self.iteration

    def _verdict(self, *, interrupted: bool, late: bool) -> Status | None:
        if self.judge.satisfied:
            return self.judge.status
        if interrupted:
            return Status.INTERRUPTED
        if self.iteration >= self.max_iter:
            return Status.MAX_ITER
        return Status.TIME_LIMIT if late else None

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
