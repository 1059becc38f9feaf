"""The time limit and the Ctrl-C of the call in progress, which each of its stages can consult."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from math import inf

from torchnum.interrupts import deferred_interrupt

GRACE = 0.5  # seconds after a stop that an answer may take to be made feasible, or tidied


@dataclass(eq=False)
class Limit:
    """When to stop. Ranks have clocks of their own, so they must vote on what it says."""

    deadline: float = inf  # on the clock of `time.perf_counter`
    interrupt: threading.Event = field(default_factory=threading.Event)
    _interrupted_at: float = inf

    def seconds_left(self) -> float:
        """Negative after the deadline, or after a Ctrl-C was first noticed."""
        now = time.perf_counter()
        if self.interrupt.is_set():
            self._interrupted_at = min(self._interrupted_at, now)
        return min(self.deadline, self._interrupted_at) - now

    def reached(self, grace: float = 0.0) -> bool:
        return self.seconds_left() + grace <= 0

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Make this the `current_limit`, as another thread of the same call must."""
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)


_CURRENT: ContextVar[Limit | None] = ContextVar("limit", default=None)


def current_limit() -> Limit:
    """Outside `limited`, one that is never reached."""
    return _CURRENT.get() or Limit()


@contextmanager
def limited(seconds: float | None, *, patient: bool = False) -> Iterator[Limit]:
    """Limit a call. Inside another, it ends no later than that, and shares its Ctrl-C.

    A second Ctrl-C raises at once, unless `patient`.
    """
    deadline, outer = inf if seconds is None else time.perf_counter() + seconds, _CURRENT.get()
    with deferred_interrupt(patient=patient) as pressed:
        limit = Limit(deadline, pressed)
        if outer is not None:
            limit = outer if outer.deadline <= deadline else Limit(deadline, outer.interrupt)
        with limit.applied():
            yield limit
