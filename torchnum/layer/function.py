"""A batch of solves as one node of the autograd graph."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from torchnum.errors import warn
from torchnum.kernels.threads import serial_torch
from torchnum.layer.gradients import PriceGradient, RateGradient, UtilityGradient
from torchnum.layer.optimum import Optima
from torchnum.solvers.formulation.instance import Numbers
from torchnum.solvers.solution import Status

Output = Literal["rates", "prices", "utility"]  # a field of the solution

_GRADIENTS: dict[str, Any] = {
    "rates": RateGradient,
    "prices": PriceGradient,
    "utility": UtilityGradient,
}


class Call:
    """One call of the layer. It keeps the optima, and nothing of the iterations that found them."""

    optima: Optima

    def __init__(self, solve: Callable[[Numbers], Optima], output: Output) -> None:
        self.solve = solve
        self.output = output

    def forward(self, rows: Numbers) -> Tensor:
        self.optima = self.solve(rows)
        return getattr(self.optima.found, self.output).clone()

    def backward(self, pull: Tensor, rows: Numbers) -> tuple[Tensor, ...]:
        statuses = self.optima.found.status
        if not statuses:
            return tuple(map(torch.zeros_like, rows))
        if unsolved := len(statuses) - statuses.count(Status.OPTIMAL):
            where = f" for {unsolved} of the batch" if len(statuses) > 1 else ""
            warn(
                f"the gradient may be wrong: the forward solve did not converge{where}, and the "
                "gradient holds only at the optimum. Raise max_iter or tol"
            )
        with serial_torch():
            return tuple(self._gradient(pull))

    @cached_property
    def _gradient(self) -> Callable[[Tensor], Numbers]:
        """Set up on the first backward pass; a Jacobian makes many more."""
        return _GRADIENTS[self.output](self.optima)


class Solve(torch.autograd.Function):
    @staticmethod
    def forward(call: Call, capacity: Tensor, weight: Tensor, demand: Tensor) -> Tensor:
        return call.forward(Numbers(capacity, weight, demand))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.call, *rows = inputs
        ctx.save_for_backward(*rows)

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_Gradient.apply(ctx.call, pull, *ctx.saved_tensors)

    @staticmethod
    def jvp(*_: Any) -> None:
        raise RuntimeError(
            "NUMLayer has no forward-mode derivative: use torch.func.jacrev in place of jacfwd, "
            "or vjp in place of jvp"
        )

    @staticmethod
    def vmap(*_: Any) -> None:
        raise RuntimeError("NUMLayer cannot run under vmap: pass it the whole batch instead")


class _Gradient(torch.autograd.Function):
    # A node of its own that depends on the inputs, so that every second derivative reaches it.
    # `once_differentiable` lets one through as a silent zero when the loss is linear in the rates.

    @staticmethod
    def forward(
        call: Call, pull: Tensor, capacity: Tensor, weight: Tensor, demand: Tensor
    ) -> tuple[Tensor, ...]:
        return call.backward(pull, Numbers(capacity, weight, demand))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(
            "NUMLayer can be differentiated only once. For a second derivative, take finite "
            "differences of its gradient, or use NUMObjective"
        )

    @staticmethod
    def vmap(
        _: Any, dims: tuple[Any, ...], call: Call, pulls: Tensor, *rows: Tensor
    ) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
        """For `torch.func.jacrev`, which maps over the pulls alone."""
        found = [_Gradient.apply(call, pull, *rows) for pull in pulls.unbind(dims[1])]
        return tuple(map(torch.stack, zip(*found, strict=True))), (0,) * len(rows)
