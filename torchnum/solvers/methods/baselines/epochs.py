"""What the paper's first-order rivals share: averaged iterates, and steps chosen between epochs."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor

from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.start import cold_start, sizes_at
from torchnum.solvers.preconditioner import path_steps


class EpochMethod(Method):
    """A method with constant steps, run afresh in ever longer epochs.

    The published steps depend on the size of the optimum, which nobody knows beforehand. So each
    epoch starts where the last one ended, with steps fitted to the sizes that it found.

    No tensor is updated in place: the loop and the checkpoints keep what they are given.
    """

    distributed = True
    growth: ClassVar[float] = 0.1  # an epoch's length over that of all before it
    state: ClassVar[tuple[str, ...]] = (
        *("path_rates", "prices", "rate_sum", "price_sum", "rate_size", "price_size"),
        *("age", "length", "elapsed"),
    )

    rate_sum: Tensor
    price_sum: Tensor
    age: int  # iterations in these sums, which is to say in this epoch

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        point = cold_start(instance) if start is None else start
        self.path_rates, self.prices, *_ = point
        self.rate_size, self.price_size = sizes_at(instance, point)
        self.most = instance.loose_ceiling
        self.length, self.elapsed = self.check_every, 0
        self._clear_mean()

    def advance(self, iterations: int) -> None:
        for _ in range(iterations):
            if self.age == self.length:
                self._end_epoch()
                self._clear_mean()
            if self.age == 0:
                self._begin_epoch()
            self._iterate()
            self.rate_sum = self.rate_sum + self.path_rates
            self.price_sum = self.price_sum + self.prices
            self.age += 1

    def candidates(self) -> Iterable[Point]:
        return [self._mean(), Point(self.path_rates, self.prices)]

    @abstractmethod
    def _begin_epoch(self) -> None:
        """Choose the steps."""

    @abstractmethod
    def _iterate(self) -> None:
        """Replace `path_rates` and `prices` by the next iterate."""

    def _path_steps(self) -> Tensor:
        return path_steps(self.rate_size, self.instance.path_prices(self.price_size))

    def _end_epoch(self) -> None:
        self._resize()
        self._lengthen()

    def _resize(self) -> None:
        rate_size, price_size = sizes_at(self.instance, self._mean())
        # Halfway, in logarithms, so that one erratic epoch cannot undo what earlier ones learned.
        # Only a price that rises is followed at once: at a large α it may have decades to go.
        self.rate_size = self.rate_size.sqrt() * rate_size.sqrt()
        self.price_size = price_size.maximum(self.price_size.sqrt() * price_size.sqrt())

    def _lengthen(self) -> None:
        """To whole checks, so that an epoch's mean is certified when it is at its best."""
        self.elapsed += self.length
        self.length = self.check_every * (1 + int(self.growth * self.elapsed / self.check_every))

    def _mean(self) -> Point:
        if self.age == 0:
            return Point(self.path_rates, self.prices)
        return Point(self.rate_sum / self.age, self.price_sum / self.age)

    def _clear_mean(self) -> None:
        self.rate_sum = torch.zeros_like(self.path_rates)
        self.price_sum = torch.zeros_like(self.prices)
        self.age = 0
