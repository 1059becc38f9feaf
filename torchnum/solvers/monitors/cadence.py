"""When to log, so that logging stays a small share of the work whatever the problem's size."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter


class Cadence:
    """Paces one kind of record by what it has cost so far.

    Args:
        share: The part of the elapsed time that these records may take.
        growth: Records are at least this fraction of the step apart, which keeps long runs small.
        free: This many first records are always due, so that a short run has a curve too.
    """

    _PATIENCE = 10.0  # seconds after which `growth` no longer holds a record back

    def __init__(
        self, share: float, growth: float, free: int, clock: Callable[[], float] = perf_counter
    ) -> None:
        self._share, self._growth, self._free, self._clock = share, growth, free, clock
        self._start = self._last_time = clock()
        self._spent = 0.0
        self.last_step = -math.inf

    def due(self, step: int) -> bool:
        if self._free > 0:
            return True
        now = self._clock()
        if self._spent > self._share * (now - self._start):
            return False
        return step >= self.last_step * (1 + self._growth) or now > self._last_time + self._PATIENCE

    @contextmanager
    def record(self, step: int) -> Iterator[None]:
        """Charge the enclosed work to this kind of record."""
        began = self._clock()
        yield
        self._last_time = self._clock()
        self._spent += self._last_time - began
        self._free -= 1
        self.last_step = step
