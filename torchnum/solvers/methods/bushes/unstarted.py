"""What stands in for the method over every path when no time is left to compile it."""

from collections.abc import Iterable

from torchnum.solvers.methods.base import Method
from torchnum.solvers.prepare.instance import Point


class Unstarted(Method):
    """Offers nothing, so the answer is the judge's first point. A checkpoint is left as it is."""

    resumable, step_size = False, 0.0

    def __init__(self) -> None:
        pass

    def advance(self, iterations: int) -> None:
        pass

    def candidates(self) -> Iterable[Point]:
        return []
