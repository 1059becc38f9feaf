"""What the two coordinate methods share: an iteration is a sweep, and a kernel takes several."""

from abc import abstractmethod
from collections.abc import Iterable
from math import ceil, inf, log
from typing import ClassVar

import numpy as np

from torchnum.kernels.compile import Floats
from torchnum.kernels.constants import TINY
from torchnum.solvers.backends.base import Iterate
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.safeguard import QuickPhase

_PROMISING = 3e-4  # the error at which the gap is typically 1e-4
_SMALL_ENTRIES = 40_000  # a sweep over so many takes as long as the fixed cost of a check
_OVERRUN = 0.16  # of the sweeps so far: so many more are cheaper than a check after each
_MOST_SWEEPS = 12  # between checks


class Sweeps(QuickPhase):
    """Checks when its error's recent rate of decrease says that the usual gap may be met."""

    patience = 20
    longest: ClassVar[int]  # the most sweeps over which that rate is trusted
    state = (*QuickPhase.state, "point", "warm", "factor")

    point: Iterate
    warm: bool  # whether the first point came from an earlier answer
    factor = 1.0  # by which the last sweep lowered the error

    @abstractmethod
    def _sweep(self, errors: Floats) -> float:
        """Fill in an error for each sweep, renew `point`, and return the scale of the errors."""

    @property
    def proposal(self) -> Iterate:
        return self.point

    def until_check(self) -> int:
        small = _SMALL_ENTRIES // max(self.instance.incidence.num_entries, 1)
        fewest = min(max(small, int(_OVERRUN * self.steps), 1), _MOST_SWEEPS)
        wanted = self.longest if self.steps else self.check_every
        if self.error <= _PROMISING:
            wanted = self.longest // 3
        elif self.error < inf and 0 < self.factor < 1:
            wanted = min(ceil(log(_PROMISING / self.error) / log(self.factor)), self.longest)
        return max(wanted, fewest)

    def advance(self, iterations: int) -> None:
        errors = np.empty(iterations)
        scale = max(self._sweep(errors), TINY)
        for error in errors.tolist():
            self.factor = error / scale / self.error if self.error else 1.0
            self._note_step(error / scale)

    def candidates(self) -> Iterable[Point]:
        return [Point(*self.point)] if self.warm or self.steps else []
