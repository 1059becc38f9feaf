"""A module's fixed tensors, kept where weight averaging cannot reach them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchnum.devices import require_float64
from torchnum.errors import InputError
from torchnum.internals import write_count


class Stamp:
    """Tells whether some tensors are still the same objects, with the same values."""

    def __init__(self, *tensors: Tensor) -> None:
        self.tensors, self.counts = tensors, list(map(write_count, tensors))

    def holds(self, *tensors: Tensor) -> bool:
        same = all(ours is theirs for ours, theirs in zip(self.tensors, tensors, strict=True))
        if not same or torch.compiler.is_compiling():  # a trace cannot read the counts
            return same
        return self.counts == list(map(write_count, tensors))


class ModuleWithConstants(nn.Module):
    """Holds the attributes named in `constants`, which follow `to` and are in the `state_dict`.

    They are not buffers, because EMA and SWA average those. That truncates indices, makes NaN of
    infinity, and can round α = 1 to a neighbour, where the utility has another formula.
    """

    constants: ClassVar[tuple[str, ...]]

    def _hold(self, **tensors: Tensor) -> None:
        """Keep copies, because `load_state_dict` writes in place and a problem never changes."""
        for name, tensor in tensors.items():
            setattr(self, name, tensor.clone(memory_format=torch.contiguous_format))
        self._add_empty_buffer()

    def _add_empty_buffer(self) -> None:
        """torch's averagers fail on a module that has neither a parameter nor a buffer."""
        device = next(iter(self._held().values())).device
        self.register_buffer("_empty", torch.empty(0, device=device), persistent=False)

    def _constants_changed(self) -> None:
        """Called after they have been moved, converted, loaded or unpickled."""

    def _held(self) -> dict[str, Tensor]:
        """The constants, but for those that the user has replaced by parameters."""
        return {name: self.__dict__[name] for name in self.constants if name in self.__dict__}

    @contextmanager
    def _as_buffers(self) -> Iterator[None]:
        held = self._held()
        self._buffers.update(held)
        try:
            yield
        finally:
            for name in held:
                self.__dict__[name] = self._buffers.pop(name)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        super()._apply(fn, *args, **kwargs)
        for name, tensor in self._held().items():
            try:
                self.__dict__[name] = _convert(tensor, fn)
            except TypeError:
                device = fn(tensor.new_empty(0, dtype=torch.float32)).device
                require_float64(device, f"this {type(self).__name__}", "call .float() on it first")
                raise
        self._constants_changed()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Copies, since some averagers write into the tensors of a state_dict.
        destination.update({prefix + name: each.clone() for name, each in self._held().items()})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        for name, own in self._held().items():
            saved = state.get(prefix + name)
            if isinstance(saved, Tensor) and saved.is_floating_point() > own.is_floating_point():
                state[prefix + name] = saved.round().to(own.dtype)  # a mean of state_dicts
        with self._as_buffers():
            super()._load_from_state_dict(state, prefix, *args)
        self._constants_changed()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in self.constants:  # release 0.1.0 pickled them as buffers
            if name in self._buffers:
                self.__dict__[name] = self._buffers.pop(name)
        self._add_empty_buffer()
        self._constants_changed()


def _convert(tensor: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
    """`fn(tensor)`, but an index stays one, and 16 bits are too few for a capacity."""
    converted = fn(tensor)
    if converted.dtype == tensor.dtype or (tensor.is_floating_point() and converted.itemsize >= 4):
        return converted
    return tensor.to(converted.device)


def require_tracked(copied: frozenset[str], given: Mapping[str, Any], module: str) -> None:
    """Refuse a forward pass that would leave a tensor which the problem copied with no gradient.

    `given` are the call's keywords, which replace the problem's numbers unless they are None.
    """
    if not (copied and torch.is_grad_enabled()):
        return
    for name in sorted(each for each in copied if given.get(each) is None):
        cures = {"alpha": "use utility=AlphaFair(alpha) in NUMLayer, or "}
        cure = f"pass it in the call, as {name}=..., or " if name in given else cures.get(name, "")
        raise InputError(
            f"the problem's {name} requires a gradient, but {module} would give it none: "
            f"{cure}detach it before you build the problem"
        )
