"""One step's gradient, gathered from the model's value and from the terms that the user adds."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchnum.errors import InputError
from torchnum.solvers.methods.exp_num.lagrangian import Response
from torchnum.solvers.methods.exp_num.mirror import MirrorMethod

_ROUNDING = 1e-9  # a smaller relative move has no direction


class Step:
    """The backward passes at one value of the parameter.

    Preconditioning clips, so it must see the whole gradient, which arrives in parts and in any
    order. Each part therefore hands autograd the change in the preconditioned total.
    """

    def __init__(
        self,
        method: MirrorMethod,
        parameter: Tensor,
        utility_unit: float,
        on_backward: Callable[["Step"], None],
    ) -> None:
        self.method, self.utility_unit, self.on_backward = method, utility_unit, on_backward
        self.path_rates = parameter * method.unit
        self.factor = parameter.new_zeros(())  # of the value, in the loss
        self.added: Tensor | None = None  # the rest of the loss's gradient, in the method's units
        self.handed: Tensor | None = None

    @cached_property
    def response(self) -> Response:
        return self.method.respond(self.path_rates)

    def is_at(self, parameter: Tensor) -> bool:
        return torch.equal(parameter.detach() * self.method.unit, self.path_rates)

    def through_value(self, pull: Tensor) -> Tensor:
        self.factor = self.factor + pull
        return self._hand_over()

    def through_rates(self, pull: Tensor) -> Tensor:
        pull = pull / self.utility_unit
        self.added = pull if self.added is None else self.added + pull
        return self._hand_over()

    def added_gradient(self) -> Tensor | None:
        """Of the user's terms, as if the loss were the value plus those."""
        return None if self.added is None else self.added / self._scale()

    def require_ascent(self, parameter: Tensor) -> None:
        """Refuse a move to `parameter` that goes against the gradient."""
        assert self.handed is not None
        move = parameter * self.method.unit - self.path_rates
        gains = (move * self.handed / self._scale())[move.abs() > _ROUNDING * self.path_rates]
        if gains.sum() < -gains.abs().sum() / 2:
            raise InputError(
                "the optimizer lowered the value of NUMModel: give it maximize=True, or minimize "
                "-model() without"
            )

    def _scale(self) -> Tensor:
        return torch.where(self.factor == 0, 1, self.factor)

    def _hand_over(self) -> Tensor:
        gradient, scale = self.response.gradient, self.factor
        if (added := self.added_gradient()) is not None:
            gradient, scale = added.addcmul(gradient, self.factor != 0), self._scale()
        total = self.method.precondition(gradient, self.path_rates).mul_(scale)
        # A copy either way: autograd may keep what it is given, and add to it in place.
        change = total.clone() if self.handed is None else total - self.handed
        self.handed = total
        self.on_backward(self)
        return change


class Attach(torch.autograd.Function):
    """Makes `compute()` a function of the parameter, whose gradient `backward` gives."""

    @staticmethod
    def forward(
        ctx: Any,
        parameter: Tensor,
        compute: Callable[[], Tensor],
        backward: Callable[[Tensor], Tensor],
    ) -> Tensor:
        ctx.give = backward
        return compute()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, None, None]:
        return ctx.give(pull), None, None
