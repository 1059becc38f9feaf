"""Quick iterations with no proved rate, behind which the primal-dual method stands ready.

So such a method converges wherever the primal-dual method does.
"""

from abc import abstractmethod
from collections.abc import Iterable
from math import inf, isfinite
from typing import Any, ClassVar

from torchnum.solvers.backends.base import Iterate
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.primal_dual.method import PrimalDual
from torchnum.solvers.state import Memory

_PROGRESS = 0.7  # the factor by which `patience` steps must lower the error
_WORTH_KEEPING = 1e-2  # the error below which a stalled point is a better start than none


class QuickPhase(Method):
    """`error` estimates the gap. It decides nothing but when to check, and when to give up."""

    patience: ClassVar[int]
    state: ClassVar[tuple[str, ...]] = ("steps", "error", "least_error", "idle")

    steps = idle = 0
    error = least_error = inf

    @property
    @abstractmethod
    def proposal(self) -> Iterate:
        """The latest point."""

    @property
    def stalled(self) -> bool:
        return self.idle >= self.patience

    def _note_step(self, error: float) -> None:
        self.steps, self.error = self.steps + 1, error
        if error < _PROGRESS * self.least_error:
            self.least_error, self.idle = error, 0
        else:
            self.idle += 1 if isfinite(error) else self.patience


class Safeguarded(Method):
    """A quick phase, and primal-dual iterations if that stalls or the kernels are not at hand."""

    hands_over = needs_kernels = True

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self.stalled = False
        self.phase = self._first_phase(start)

    @abstractmethod
    def _quick_phase(self, start: Point | None) -> QuickPhase: ...

    def until_check(self) -> int:
        return self._next_phase().until_check()

    def advance(self, iterations: int) -> None:
        self._next_phase().advance(iterations)

    def candidates(self) -> Iterable[Point]:
        return self.phase.candidates()

    def memory(self) -> Memory:
        return self.phase.memory()

    @property
    def step_size(self) -> float:
        return self.phase.step_size

    def state_dict(self) -> dict[str, Any]:
        quick = list(self.phase.proposal) if isinstance(self.phase, QuickPhase) else None
        return {"quick": quick, "phase": self.phase.state_dict(), "stalled": self.stalled}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stalled = state["stalled"]
        point = None if state["quick"] is None else Point(*state["quick"])
        if point is not None and not self.instance.backend.has_kernels:
            self.phase = PrimalDual(self.instance, point)
            return
        self.phase = PrimalDual(self.instance, None) if point is None else self._quick_phase(point)
        self.phase.load_state_dict(state["phase"])

    def _first_phase(self, start: Point | None) -> PrimalDual | QuickPhase:
        if self.instance.backend.has_kernels:
            return self._quick_phase(start)
        return PrimalDual(self.instance, start)

    def _next_phase(self) -> Method:
        """The phase that takes the next iterations, which is begun now if it is due."""
        phase = self.phase
        if isinstance(phase, QuickPhase) and phase.stalled:
            start = Point(*phase.proposal) if phase.error < _WORTH_KEEPING else None
            self.phase, self.stalled = PrimalDual(self.instance, start), True
        return self.phase
