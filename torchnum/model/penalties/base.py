"""What a load costs: the interface, and any torch function as a penalty."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from importlib import import_module
from inspect import signature
from pkgutil import iter_modules
from typing import ClassVar

import torch
from torch import Tensor

from torchnum.errors import InputError, option
from torchnum.model.parametric import Parametric

AnyPenalty = Callable[[Tensor, Tensor], Tensor]


class Penalty(Parametric, ABC):
    """A convex, increasing cost g(z) of each link's load z, in units of utility.

    The last dimension runs over the links. A capacity is positive, and may be infinite. Only the
    value is needed: the other methods give closed forms that spare the solver a search.
    """

    name: ClassVar[str] = ""  # in saved files and on the command line

    @abstractmethod
    def __call__(self, loads: Tensor, capacity: Tensor) -> Tensor:
        """g(z), which is infinite where the load is not allowed."""

    def with_slope(self, loads: Tensor, capacity: Tensor) -> tuple[Tensor, Tensor]:
        """g(z) and g′(z), outside autograd."""
        with torch.inference_mode(False), torch.enable_grad():
            loads = loads.detach().clone().requires_grad_()
            values = self(loads.clone(), capacity.clone())  # which it may change in place
            if not values.requires_grad:
                raise InputError(
                    "penalty returned a tensor that autograd cannot differentiate: compute it from "
                    "the loads with torch operations, without detach or NumPy"
                )
            ones = torch.ones_like(values)
            (slopes,) = torch.autograd.grad(values, loads, ones, materialize_grads=True)
        return values.detach(), slopes

    def response(self, prices: Tensor, capacity: Tensor) -> Tensor | None:
        """The largest load at which g′ is at most the price. It may be negative or infinite."""
        return None

    def prox(self, tentative: Tensor, step: Tensor, capacity: Tensor) -> Tensor | None:
        """The price λ ≥ g′(0) with λ = g′((tentative − λ) / step): the proximal step of g*."""
        return None


class FunctionPenalty(Penalty):
    """A user's function of the loads and the capacities."""

    def __init__(self, function: AnyPenalty) -> None:
        self.function = function

    def __call__(self, loads: Tensor, capacity: Tensor) -> Tensor:
        if loads.dim() > 1 or capacity.dim() > 1:  # it is only ever given one load for each link
            loads, capacity = torch.broadcast_tensors(loads, capacity)
            return torch.stack(list(map(self, loads, capacity))) if len(loads) else loads
        values = self.function(loads, capacity)
        if not isinstance(values, Tensor) or values.shape != loads.shape:
            tensor = isinstance(values, Tensor)
            got = f"shape {tuple(values.shape)}" if tensor else type(values).__name__
            raise InputError(
                f"penalty returned {got} for loads of shape {tuple(loads.shape)}: it must return "
                "a tensor with one cost per link, not their sum"
            )
        if values.dtype != loads.dtype:
            raise InputError(
                f"penalty returned {values.dtype} for {loads.dtype} loads: keep the dtype"
            )
        return values


def as_penalty(given: AnyPenalty, device: torch.device, *, detach: bool = True) -> Penalty:
    """In float64, with the values that its parameters have now."""
    if isinstance(given, Penalty) and given.parameters():
        return given.current(device, detach=detach)
    return FunctionPenalty(given) if not isinstance(given, Penalty) else given


def link_costs(penalty: Penalty, loads: Tensor, capacity: Tensor) -> Tensor:
    """g(z) for each link, and 0 on a failed one, with a gradient that is 0 there too."""
    working = capacity > 0
    return penalty(loads * working, capacity.where(working, 1)).where(working, 0)


def built_in() -> dict[str, type[Penalty]]:
    import torchnum.model.penalties as package

    for module in iter_modules(package.__path__, f"{package.__name__}."):
        import_module(module.name)
    own = (
        each for each in Penalty.__subclasses__() if each.__module__.startswith(package.__name__)
    )
    return {each.name: each for each in own if each.name}


def parse_penalty(text: str) -> Penalty:
    """A built-in one from its name and parameters, as in "delay" or "overload:mu=5,q=2"."""
    (name, _, given), kinds = text.lower().replace(" ", "").partition(":"), built_in()
    pairs = [each.rpartition("=") for each in given.split(",")] if given else []
    try:
        listed = [float(value) for key, _, value in pairs if not key]
        named = {key: float(value) for key, _, value in pairs if key}
        signature(kind := kinds[name.replace("_", "-")]).bind(*listed, **named)
    except (KeyError, TypeError, ValueError):
        forms = (
            f"{key}:" + ",".join(f"{parameter}=1" for parameter in signature(each).parameters)
            for key, each in sorted(kinds.items())
        )
        raise InputError(
            f"{option('penalty')} is {text!r:.60}: write it as one of {'; '.join(forms)}"
        ) from None
    return kind(*listed, **named)
