"""What methods "exp-num" and "pga" share with each other, and with `NUMModel`."""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnum.optim.base import MirrorOptimizer
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.exp_num.lagrangian import LagrangianPoint, Response
from torchnum.solvers.methods.exp_num.multipliers import MultiplierMethod

_HEADROOM = 1000  # the cap over the most that the sessions could take, so that it never binds


class Progress(NamedTuple):
    """The steps of the current round, and the sums of the points that they led to."""

    steps: int
    path_rates: Tensor
    prices: Tensor
    bids: Tensor


class MirrorMethod(MultiplierMethod):
    """One optimizer step, then the multipliers move halfway to the prices and bids it saw.

    The optimizer's parameter is the path rates in `unit`, and its gradient is preconditioned, so
    that lr = 1 and cap = 1 suit every problem. `advance` is the loop that the user of a `NUMModel`
    writes, without autograd.
    """

    optimizer: ClassVar[type[MirrorOptimizer]]
    distributed = True  # each rank has a simplex of its own, since the cap never binds
    progress: Progress

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        most = _HEADROOM * float(instance.total(instance.ceiling))
        self.unit = 2.0 ** math.frexp(most)[1]  # a power of 2 converts without rounding

    @abstractmethod
    def precondition(self, gradient: Tensor, path_rates: Tensor) -> Tensor:
        """The gradient by the path rates, scaled so that lr = 1 makes the Lagrangian's steps.

        It is also clipped, which matters only far from the optimum.
        """

    def advance(self, iterations: int) -> None:
        self.begin_round()
        x = self.parameter()
        optimizer = self.optimizer([x], lr=1.0, maximize=True, validate=False)
        for _ in range(iterations):
            response = self.respond(self.at.path_rates)
            x.grad = self.precondition(response.gradient, self.at.path_rates)
            optimizer.step()
            self.update(x, response)
        self.end_round()

    def parameter(self) -> Tensor:
        return self.at.path_rates / self.unit

    def respond(self, path_rates: Tensor) -> Response:
        return self.lagrangian.respond(self.at._replace(path_rates=path_rates))

    def update(self, parameter: Tensor, response: Response) -> None:
        """Follow a step that led to `parameter`, from a point that gave `response`."""
        prices, bids = self.at.prices, self.at.bids
        self.at = LagrangianPoint(
            parameter * self.unit, prices.lerp(response.prices, 0.5), bids.lerp(response.bids, 0.5)
        )
        steps, *sums = self.progress
        self.progress = Progress(steps + 1, *map(torch.add, sums, self.at))

    def begin_round(self) -> None:
        super().begin_round()
        self.progress = Progress(0, *map(torch.zeros_like, self.at))

    def end_round(self) -> None:
        steps, *sums = self.progress
        self._close_round(LagrangianPoint(*(each / steps for each in sums)), steps)
