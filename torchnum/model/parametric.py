"""A function with named tensors as parameters, which may be learned: a utility or a penalty."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchnum.errors import InputError
from torchnum.model.inputs import as_array

_SHOWN = 12  # numbers of a parameter in a repr


class Parametric:
    def parameters(self) -> dict[str, Tensor]:
        """The constructor's arguments. Those that require a gradient are the caller's own."""
        return {}

    @property
    def learnable(self) -> bool:
        return any(each.requires_grad for each in self.parameters().values())

    def current(self, device: torch.device, *, detach: bool = True) -> Self:
        """A checked copy in float64, with the values that the parameters have now."""
        held = self.parameters().items()
        now = {name: (each.detach() if detach else each) for name, each in held}
        return type(self)(**{name: each.to(device, torch.float64) for name, each in now.items()})

    def __repr__(self) -> str:
        shown = (f"{name}={_shown(each)}" for name, each in self.parameters().items())
        return f"{type(self).__name__}({', '.join(shown)})"


def is_learnable(function: object) -> bool:
    if isinstance(function, nn.Module):
        return any(each.requires_grad for each in function.parameters())
    return isinstance(function, Parametric) and function.learnable


def as_module(function: object) -> nn.Module | None:
    """What a module must own for the function's parameters to be among its own."""
    if isinstance(function, Parametric):
        own = {k: v for k, v in function.parameters().items() if isinstance(v, nn.Parameter)}
        return nn.ParameterDict(own) if own else None
    return function if isinstance(function, nn.Module) else None


def with_module(function: Any, module: nn.Module | None) -> Any:
    """The function with the parameters that `module` has now, which may have been swapped."""
    if not isinstance(function, Parametric):
        return function if module is None else module
    own = dict(module.items()) if isinstance(module, nn.ParameterDict) else {}
    return type(function)(**(function.parameters() | own))


def as_parameter(
    name: str,
    value: Any,
    *,
    dims: int = 0,
    signed: bool = False,
    finite: bool = True,
    of: str = "sessions",
) -> Tensor:
    """A checked copy in float64; or `value` itself, if it is being learned.

    It has `dims` dimensions if all share it, and otherwise one more in front.
    """
    array = as_array(name, value)
    if array.ndim not in (dims, dims + 1):
        one = "a list" if dims else "a number"
        raise InputError(
            f"{name} has shape {array.shape}: give {one} for all {of}, or {one} for each"
        )
    bad = np.isnan(array) | (np.isinf(array) & finite) | ((array < 0) & (not signed))
    if bad.any():
        at = tuple(np.argwhere(bad)[0].tolist())
        raise InputError(
            f"{name}{list(at) or ''} is {array[at]:g}: it must be a {'finite ' * finite}number"
            f"{'' if signed else ' ≥ 0'}"
        )
    if isinstance(value, Tensor):
        return value if value.requires_grad else value.to(torch.float64, copy=True)
    return torch.from_numpy(array.astype(np.float64))


def _shown(parameter: Tensor) -> str:
    few = parameter.numel() <= _SHOWN
    return str(parameter.tolist()) if few else f"<shape {tuple(parameter.shape)}>"
