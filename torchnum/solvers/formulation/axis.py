"""Operations along the last axis. In a batch, an axis before it runs over the samples."""

from math import inf

import torch
from torch import Tensor

dot = torch.linalg.vecdot


def peak(values: Tensor) -> Tensor:
    """The maximum; -inf for no values."""
    return values.amax(-1) if values.numel() else values.new_full(values.shape[:-1], -inf)


def take(values: Tensor, index: Tensor | None) -> Tensor:
    """The entries `index`, or all for None."""
    return values if index is None else values[..., index]


def put(values: Tensor, index: Tensor | None, size: int) -> Tensor:
    """The inverse of `take`, with 0 for the entries that were left out."""
    if index is None:
        return values
    return values.new_zeros(*values.shape[:-1], size).index_copy_(-1, index, values)
