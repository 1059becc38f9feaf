"""When a solve that is short of time checks its point, and what still fits before its limit."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil, inf
from typing import NamedTuple

from torchnum.limits import current_limit

# The costs of other work, in certificates, until they have been measured.
FIRST_STEPS, SESSION_TESTS, DETOURS = 3, 6, 3
_ITERATION, _LAST_CHECK, _ANSWER = 1.5, 2, 1
_LEEWAY, _LEEWAY_SHARE = 5e-4, 0.05  # seconds, and of the limit: lateness that is not worth a loss

# The first certificate may have waited for its kernel, so it counts for no more than this.
_MOST_SECONDS, _MOST_PER_ENTRY, _LEAST = 3e-4, 1e-8, 1e-6

_TRIAL = 0.9  # of the iterations that were enough: what the next solve tries first
_OVERRUN = 0.2  # of the iterations so far: between checks, once the expected ones are spent
_LONGEST = 1.4  # times the method's own iterations between checks


class Cadence(NamedTuple):
    """A check costs as much as some iterations, and similar solves need about as many of those.

    So a check comes when the last solve's would have passed, and the next ones soon after.
    """

    expected: float = 0.0  # none for the method's own checks
    warm: bool = False  # a cold start says nothing of the next solve
    done: int = 0

    def until_check(self, usual: int) -> int:
        if not self.expected:
            return usual
        if (left := ceil(self.expected) - self.done) > 0:
            return left if left <= _LONGEST * usual else usual
        return min(ceil(_OVERRUN * self.done), usual)

    def after(self, iterations: int) -> "Cadence":
        return self._replace(done=self.done + iterations)

    @property
    def next_expected(self) -> float:
        if self.done > ceil(self.expected):
            return self.done * self.warm
        return _TRIAL * min(self.expected, self.done or inf)


class Pace:
    """Without a deadline, or if not `enabled`, everything fits.

    What it decides depends on the clock, so a run that must be repeatable has it disabled.
    """

    def __init__(self, entries: int = 0, *, enabled: bool = False) -> None:
        limit = current_limit()
        self._deadline = limit.deadline if enabled else inf
        self._leeway = _LEEWAY + _LEEWAY_SHARE * max(limit.deadline - time.perf_counter(), 0)
        self._certificate = _MOST_SECONDS + _MOST_PER_ENTRY * entries
        self._iteration: float | None = None

    def affords(self, certificates: float) -> bool:
        """Whether work as long as so many certificates leaves time to hand back the answer."""
        left = max(self._deadline - time.perf_counter(), 0) + self._leeway
        return (certificates + _ANSWER) * self._certificate <= left

    def iterations(self) -> float:
        """How many fit, with a check after them."""
        reserved = (_LAST_CHECK + _ANSWER) * self._certificate
        left = self._deadline - time.perf_counter() - reserved
        return left / (self._iteration or _ITERATION * self._certificate)

    @contextmanager
    def certifying(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._certificate = min(self._certificate, max(time.perf_counter() - started, _LEAST))

    @contextmanager
    def iterating(self, iterations: int) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._iteration = (time.perf_counter() - started) / max(iterations, 1)
