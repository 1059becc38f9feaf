"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar

from torch import Tensor

from torchnum.model.capabilities import Capability
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.state import Memory, Stateful


class Method(Stateful, ABC):
    """An iteration, and nothing else: the driver owns stopping, timing, logs and checkpoints.

    The constructor raises `InputError` if the instance is outside the method's assumptions.
    `start` is an earlier answer to a similar problem, and may hold zeros.
    """

    check_every: ClassVar[int] = 10
    max_iter: ClassVar[int] = 100_000  # unless the caller says otherwise
    distributed: ClassVar[bool] = False  # whether all its reductions go through `instance.ranks`
    supports: ClassVar[frozenset[Capability]] = frozenset()  # the others are refused
    needs_kernels: ClassVar[bool] = False  # whether it runs on the Numba backend only
    caution: ClassVar[float] = 1  # divides the error that each session is estimated to be allowed
    hands_over: ClassVar[bool] = False  # whether the interior-point method may finish for it

    def __init__(self, instance: Instance, start: Point | None) -> None:
        self.instance = instance

    def memory(self) -> Memory:
        """For the `start` of a later solve by any method, in the instance's order and units."""
        return Memory()

    def until_check(self) -> int:
        """The iterations to take before the next certificate."""
        return self.check_every

    @property
    def check_weight(self) -> int:
        """What the next check counts for, in the patience with a solve that has stalled."""
        return 1

    @abstractmethod
    def advance(self, iterations: int) -> None:
        """Take this many iterations, without waiting for the device in between."""

    @abstractmethod
    def candidates(self) -> Iterable[Point]:
        """Points worth certifying. The driver keeps them, so they must never be overwritten."""

    @property
    @abstractmethod
    def step_size(self) -> float:
        """One number for the logs."""


def typical(steps: Tensor) -> float:
    """One of the steps in use, for the logs."""
    in_use = steps[steps > 0]
    return float(in_use.median()) if len(in_use) else 0.0
