"""When a solve that is short of time checks its point, and what still fits before its limit."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil, inf
from typing import NamedTuple

from torchnum.limits import current_limit

# The costs of other work, in certificates. That of an iteration holds until it is measured.
FIRST_STEPS, SESSION_TESTS, DETOURS = 2, 6, 4
_ITERATION, _LAST_CHECK, _ANSWER = 1.5, 2, 1.5
_FADING, _CHEAPEST = 0.8, 0.1  # of a remembered cost of an iteration; and the least
_MARGIN = 0.05  # of the time for iterations, since no two take equally long
_STRICT = 0.1  # seconds: a limit up to this gets no leeway
_LEEWAY = 0.1  # of the rest of a limit: how late the session tests and detour removal may end

# The first certificate may have waited for its kernel, so it counts for no more than this.
_MOST_SECONDS, _MOST_PER_ENTRY, _LEAST = 3e-4, 1e-8, 1e-6

_TRIAL, _BOLDEST = 0.95, 0.5  # of the iterations that were enough: what the next solve tries
_OVERRUN = 0.2  # of the iterations so far: between checks, once the expected ones are spent
_LONGEST = 1.4  # times the method's own iterations between checks


class Cadence(NamedTuple):
    """A check costs as much as some iterations, and similar solves need about as many of those.

    So a check comes when the last solve's would have passed, and the next ones soon after.
    """

    expected: float = 0.0  # none for the method's own checks
    warm: bool = False  # a cold start says nothing of the next solve
    trial: float = _TRIAL  # squared after each solve that needed no more than expected
    done: int = 0

    @classmethod
    def recalled(cls, figures: dict[str, float]) -> "Cadence":
        return cls(figures.get("iterations", 0.0), True, figures.get("trial", _TRIAL))

    def until_check(self, usual: int) -> int:
        if not self.expected:
            return usual
        if (left := ceil(self.expected) - self.done) > 0:
            return left if left <= _LONGEST * usual else usual
        return min(ceil(_OVERRUN * self.done), usual)

    def after(self, iterations: int) -> "Cadence":
        return self._replace(done=self.done + iterations)

    def figures(self) -> dict[str, float]:
        """For a `Memory`."""
        if self.done > ceil(self.expected):
            return {"iterations": float(self.done * self.warm)}
        fewer = self.trial * min(self.expected, self.done or inf)
        return {"iterations": fewer, "trial": max(self.trial**2, _BOLDEST)}


class Pace:
    """Without a deadline, or if not `enabled`, everything fits.

    What it decides depends on the clock, so a run that must be repeatable has it disabled.
    """

    def __init__(self, entries: int = 0, *, enabled: bool = False) -> None:
        limit = current_limit()
        self._deadline = limit.deadline if enabled else inf
        self._leeway = (
            _LEEWAY * max(limit.deadline - time.perf_counter() - _STRICT, 0) if enabled else inf
        )
        self._certificate = _MOST_SECONDS + _MOST_PER_ENTRY * entries
        self.iteration_cost, self._measured = _ITERATION, False

    def affords(self, certificates: float) -> bool:
        """Whether work as long as so many certificates leaves time to hand back the answer."""
        left = max(self._deadline - time.perf_counter(), 0) + self._leeway
        return (certificates + _ANSWER) * self._certificate <= left

    def iterations(self, after: float = 0) -> float:
        """How many fit, `after` work as long as so many certificates, and with a last check."""
        left = (self._deadline - time.perf_counter()) / self._certificate
        return (1 - _MARGIN) * (left - after - _LAST_CHECK - _ANSWER) / self.iteration_cost

    def figures(self) -> dict[str, float]:
        """For a `Memory`. A cost that was not measured again fades, or one slow tick would stay."""
        return {"iteration_cost": self.iteration_cost * (1 if self._measured else _FADING)}

    def recall(self, figures: dict[str, float]) -> None:
        self.iteration_cost = max(figures.get("iteration_cost", _ITERATION), _CHEAPEST)

    @contextmanager
    def certifying(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._certificate = min(self._certificate, max(time.perf_counter() - started, _LEAST))

    @contextmanager
    def iterating(self, iterations: int) -> Iterator[None]:
        started = time.perf_counter()
        yield
        each = max(time.perf_counter() - started, _LEAST) / max(iterations, 1)
        self.iteration_cost, self._measured = each / self._certificate, True
