"""The primal-dual method's state for a batch, and what one stage of its iteration is to do."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.kernels.constants import RestartRule
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.primal_dual.method import PrimalDual


class State(NamedTuple):
    """A point for each sample, with the scales from which its steps follow."""

    path_rates: Tensor
    prices: Tensor
    loads: Tensor
    u: Tensor  # 0 on a dead path
    v: Tensor  # 0 on a link that cannot bind
    iterations: Tensor

    @property
    def point(self) -> Point:
        return Point(self.path_rates, self.prices, self.loads)

    def take(self, rows: Tensor) -> "State":
        return State(*(each[rows] for each in self))


class Schedule(NamedTuple):
    """Each sample runs until its error is within its `target`, or it has `stop` iterations."""

    method: type[PrimalDual]
    rule: RestartRule
    every: int  # iterations between looks at the error
    target: Tensor
    stop: Tensor


Converge = Callable[[Instance, State, Schedule], State]


def begin(instance: Instance, method: type[PrimalDual], start: Point | None) -> State:
    """The method's own first point. A sample whose path rates in `start` are all 0 starts cold."""
    scales = method.scales_kind(instance)
    point = [each.clone() for each in scales.begin(start)]
    u = scales.u.clone() if instance.live is None else scales.u.where(instance.live, 0)
    iterations = torch.zeros(len(u), dtype=torch.int64, device=u.device)
    state = State(*point, u, scales.v.where(instance.can_bind, 0), iterations)  # type: ignore[call-arg]
    if start is not None and (cold := ~start.path_rates.any(1)).any():
        for whole, part in zip(state, begin(instance.samples(cold), method, None), strict=True):
            whole[cold] = part
    return state
