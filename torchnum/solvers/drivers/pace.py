"""What still fits before the time limit, judged by how long the work so far has taken."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

from torchnum.limits import current_limit

# The costs of other work, in certificates, until they have been measured.
FIRST_STEPS, SESSION_TESTS, DETOURS = 3, 6, 3
_ITERATION, _LAST_CHECK, _ANSWER = 1.5, 2, 1
_LEEWAY, _LEEWAY_SHARE = 5e-4, 0.05  # seconds, and of the limit: lateness that is not worth a loss

# The first certificate may have waited for its kernel, so it counts for no more than this.
_MOST_SECONDS, _MOST_PER_ENTRY, _LEAST = 3e-4, 1e-8, 1e-6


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
