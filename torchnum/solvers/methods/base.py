"""What the loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

from torchnum.solvers.instance import Instance, Point
from torchnum.solvers.judge import Judge


class Method(ABC):
    """An iteration, and nothing else: the loop owns stopping, timing, logs and checkpoints.

    The constructor raises `InputError` if the instance is outside the method's assumptions.
    `start` is an earlier answer to a similar problem, and may hold zeros.
    """

    check_every: ClassVar[int] = 10
    max_iter: ClassVar[int] = 100_000  # unless the caller says otherwise
    distributed: ClassVar[bool] = False  # whether all its reductions go through `instance.ranks`
    state: ClassVar[tuple[str, ...]] = ()  # the attributes that change, each a tensor or a number

    def __init__(self, instance: Instance, start: Point | None) -> None:
        self.instance = instance

    @abstractmethod
    def advance(self, iterations: int) -> None:
        """Take this many iterations, without waiting for the device in between."""

    @abstractmethod
    def candidates(self) -> Iterable[Point]:
        """Points worth certifying. The loop keeps them, so they must never be overwritten."""

    @property
    @abstractmethod
    def step_size(self) -> float:
        """One number for the logs."""

    def judge(self, tol: float) -> Judge:
        """What certifies the candidates."""
        return Judge(self.instance, tol)

    def state_dict(self) -> dict[str, Any]:
        """All that a fresh method on the same instance needs to go on bit for bit.

        Values are tensors, plain numbers, strings, None, or lists and dicts of these.
        """
        return {name: getattr(self, name) for name in self.state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self.state:
            setattr(self, name, state[name])
