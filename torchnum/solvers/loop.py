"""The one loop: advance a method, certify it, tell the monitors, and decide when to stop."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torchnum.solvers.interrupts import deferred_interrupt
from torchnum.solvers.judge import Judge
from torchnum.solvers.methods.base import Method
from torchnum.solvers.presolve import Presolved
from torchnum.solvers.solution import Allocation, Check, Monitor, Status

_HISTORY = 512  # checks kept; a longer run is thinned evenly


@dataclass(kw_only=True)
class Loop:
    """A solve in progress."""

    presolved: Presolved
    method: Method
    judge: Judge
    max_iter: int
    time_limit: float
    started: float  # on the clock of `time.perf_counter`
    monitors: Sequence[Monitor] = ()
    callback: Callable[[Check], object] | None = None

    iteration: int = 0
    history: list[Check] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def run(self) -> Status:
        alone = self.presolved.instance.ranks.size == 1
        with deferred_interrupt(patient=not alone) as pressed:
            try:
                while True:
                    asked = self._check()
                    if status := self._verdict(interrupted=asked or pressed.is_set()):
                        return status
                    iterations = min(self.method.check_every, self.max_iter - self.iteration)
                    self.method.advance(iterations)
                    self.iteration += iterations
            except KeyboardInterrupt:
                if not alone:  # the other ranks are in the middle of a collective
                    raise
                return Status.INTERRUPTED

    def allocation(self) -> Allocation:
        """The best answer so far. Every rank must ask at the same time."""
        return self.presolved.allocation(self.judge.best.feasible)

    def _check(self) -> bool:
        """Certify and report. True if the callback asks to stop."""
        self.judge.consider(self.method.candidates())
        best = self.judge.best
        check = Check(
            iteration=self.iteration,
            seconds=self.seconds,
            utility=self.presolved.utility(best.utility),
            dual_bound=self.presolved.utility(best.dual_bound),
            gap=best.gap,
            overload=self.judge.overload,
            step=self.method.step_size,
        )
        self._remember(check)
        for monitor in self.monitors:
            monitor.observe(check, self.allocation)
        try:
            return self.callback is not None and self.callback(check) is True
        except KeyboardInterrupt:
            return True

    def _verdict(self, *, interrupted: bool) -> Status | None:
        if self.judge.satisfied:
            return Status.OPTIMAL
        instance, late = self.presolved.instance, self.seconds >= self.time_limit
        if instance.ranks.size > 1:
            votes = instance.capacity.new_tensor([interrupted, late])
            interrupted, late = instance.ranks.max(votes).tolist()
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
