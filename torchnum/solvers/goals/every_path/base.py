"""What the goals over every path share: the instance, the start, and the caller's answer."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import InputError, option
from torchnum.model.capabilities import Capability
from torchnum.model.every_path import EveryPath
from torchnum.model.problem import Problem
from torchnum.solvers.backends.choice import check_backend
from torchnum.solvers.backends.flows import as_flows, as_tensors
from torchnum.solvers.flow_detours import shorten_flows
from torchnum.solvers.goals.base import BaseGoal, BaseJudge
from torchnum.solvers.goals.certificate import relative_gap
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.bushes.unstarted import Unstarted
from torchnum.solvers.prepare.commodities import (
    FlowInstance,
    Routing,
    Start,
    prepare_flows,
    source_flows,
)
from torchnum.solvers.solution import Solution, SourceFlows


class FlowAllocation(NamedTuple):
    """An `Allocation`, with the flows in the place of paths."""

    rates: Tensor
    path_rates: Tensor
    prices: Tensor
    loads: Tensor
    flows: SourceFlows


class FlowCertificate(NamedTuple):
    """What a routing and its prices prove, in the units of the instance."""

    feasible: Routing
    utility: float
    dual_bound: float
    excess: float
    scale: float  # what the gap is relative to

    @property
    def gap(self) -> float:
        return relative_gap(self.excess, self.scale)


class FlowGoal(BaseGoal):
    fixed: ClassVar[bool]  # whether every demand is carried in full
    label = " over every path"
    methods: ClassVar = {"primal-dual": "bushes.method.BushMethod"}
    supports = frozenset({Capability.ALL_PATHS})

    def __init__(self, problem: Problem, backend: str, ranks: Ranks) -> None:
        check_backend(backend)
        if backend == "torch" or problem.device.type != "cpu":
            other = option("backend", "torch") if backend == "torch" else f"device {problem.device}"
            raise InputError(
                f"{other} does not support {Capability.ALL_PATHS.value}, whose kernels run on the "
                f"CPU: drop it, or use {option('paths', 4)}"
            )
        self.problem, self._ranks = problem, ranks
        self.instance = prepare_flows(problem, fixed=self.fixed)

    @property
    def ranks(self) -> Ranks:
        return self._ranks

    def begin(
        self, method: type[Any], warm_start: Solution | None, tol: float
    ) -> tuple[Method, BaseJudge]:
        if not self.instance.backend.has_kernels:
            self.ranks.warn(
                f"{option('time_limit')} ended while the kernels for every path were compiling, so "
                "each session is on a single path. Run `torchnum compile` once, or solve again"
            )
            return Unstarted(), self.judge(tol)
        return method(self.instance, warm_start and self._start(warm_start)), self.judge(tol)

    @abstractmethod
    def judge(self, tol: float) -> BaseJudge: ...

    def shortened(self, routing: Routing, limit: Tensor) -> Routing:
        if not self.instance.backend.has_kernels:
            return routing
        lengths = cast(EveryPath, self.problem.routes).link_lengths
        return shorten_flows(self.instance, routing, lengths, limit)

    def answer(self, routing: Routing, rates: Tensor) -> FlowAllocation:
        """In the caller's order and units. `rates` are in its units and dtype already."""
        problem, instance, backend = self.problem, self.instance, self.instance.backend
        traffic, loads = backend.traffic(routing.shares, rates.double())
        prices = routing.prices if backend.alive.all() else backend.survey(routing.prices)[1]
        prices = (prices * instance.price_unit).clamp(max=torch.finfo(problem.dtype).max)
        return FlowAllocation(
            rates=rates.new_zeros(problem.num_sessions).index_copy_(0, instance.kept, rates),
            path_rates=rates.new_empty(0),
            prices=prices.to(problem.dtype),
            loads=loads.to(problem.dtype),
            flows=source_flows(backend, traffic),
        )

    def _start(self, solution: Solution) -> Start:
        instance, like = self.instance, self.instance.capacity
        assert solution.flows is not None
        rates = solution.rates.detach().to(like)[instance.kept] / instance.rate_unit
        prices = solution.prices.detach().to(like).clamp(min=0) / instance.price_unit
        prices = prices.where(instance.can_bind, 0)
        rates = instance.demand if self.fixed else rates.clamp(min=0).minimum(instance.demand)
        if self.fixed:
            prices = prices if prices.any() else instance.can_bind / instance.capacity
            prices = prices / (float(prices @ instance.capacity) or 1)
        return Start(instance.traffic(solution.flows), rates, prices)


def pack_routing(routing: Routing) -> list[Any]:
    return [as_tensors(routing.shares), routing.rates, routing.prices]


def unpack_routing(saved: list[Any], instance: FlowInstance) -> Routing:
    shares, rates, prices = saved
    return Routing(as_flows(shares, instance.backend), rates, prices)
