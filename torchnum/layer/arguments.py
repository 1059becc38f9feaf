"""Bring a call's capacity, weight and demand to one batch shape."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnum.devices import require_float64
from torchnum.errors import InputError
from torchnum.model.batches import as_vectors, batch_shape
from torchnum.solvers.formulation.instance import Numbers


class Batch(NamedTuple):
    """A call's arguments in float64 with one row per problem, and the form of its result."""

    rows: Numbers
    shape: torch.Size
    dtype: torch.dtype


def as_batch(given: Mapping[str, Any], defaults: Numbers) -> Batch:
    """Fill in what is None, and broadcast. Autograd records it, so gradients find their way back.

    The tensors that were given decide the dtype and the device; without any, the defaults do.
    """
    tensors = [value for value in given.values() if isinstance(value, Tensor)]
    floating = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = reduce(torch.promote_types, floating or [defaults.capacity.dtype])
    devices = {tensor.device for tensor in tensors if tensor.dim()}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise InputError(f"capacity, weight and demand are on {names}: move them to one device")
    device = devices.pop() if devices else defaults.capacity.device
    require_float64(device, "NUMLayer", "keep the layer on the CPU, and pass it tensor.cpu()")

    vectors = {
        name: _as_vectors(name, given[name], default).to(device, torch.float64)
        for name, default in defaults._asdict().items()
    }
    shape = batch_shape(vectors)
    rows = (v.expand(*shape, -1).reshape(shape.numel(), v.shape[-1]) for v in vectors.values())
    return Batch(Numbers(*rows), shape, dtype)


def _as_vectors(name: str, value: Any, default: Tensor) -> Tensor:
    """`value` with a last dimension as long as the default's."""
    if value is None:
        return default
    return as_vectors(name, value, default.shape[-1], "link" if name == "capacity" else "session")
