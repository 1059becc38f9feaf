"""A sparse matrix product that autograd can differentiate quickly, any number of times."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnum.internals import may_be_transformed


class Csr(NamedTuple):
    """The three dense arrays of a CSR matrix, which copy and pickle as sparse tensors do not."""

    ptr: Tensor
    index: Tensor  # type: ignore[assignment]
    values: Tensor

    def tensor(self, columns: int) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            shape = (len(self.ptr) - 1, columns)
            return torch.sparse_csr_tensor(
                *self, shape, device=self.values.device, check_invariants=False
            )


class _Matrix:
    """The sparse tensor is built on first use, since not every device or tracer can hold one."""

    def __init__(self, arrays: Csr, columns: int) -> None:
        self.arrays, self.columns = arrays, columns

    @cached_property
    def tensor(self) -> Tensor:
        with torch.inference_mode(False):
            return self.arrays.tensor(self.columns)


class SparseMap:
    """x ↦ A·x along the last dimension of x, for a constant A stored beside its transpose."""

    def __init__(self, matrix: _Matrix, transpose: _Matrix) -> None:
        self._matrix, self._transpose = matrix, transpose

    @classmethod
    def from_csr(cls, matrix: Csr, transpose: Csr) -> "SparseMap":
        return cls(_Matrix(matrix, len(transpose.ptr) - 1), _Matrix(transpose, len(matrix.ptr) - 1))

    @property
    def matrix(self) -> Tensor:
        return self._matrix.tensor

    @property
    def transpose(self) -> Tensor:
        return self._transpose.tensor

    @property
    def adjoint(self) -> "SparseMap":
        return SparseMap(self._transpose, self._matrix)

    def __call__(self, x: Tensor) -> Tensor:
        if has_sparse_tensors(x.device):
            return _Product.apply(x, self)
        ptr, index, values = self._matrix.arrays
        return multiply_entries(x, row_of_entries(ptr, len(index)), index, values, len(ptr) - 1)


def has_sparse_tensors(device: torch.device) -> bool:
    """`torch.compile` cannot trace CSR tensors, and Apple's GPUs have none."""
    return not torch.compiler.is_compiling() and device.type != "mps"


def row_of_entries(ptr: Tensor, entries: int) -> Tensor:
    return torch.repeat_interleave(ptr.diff().long(), output_size=entries)


def multiply_entries(
    x: Tensor, rows: Tensor, columns: Tensor, values: Tensor | None, num_rows: int
) -> Tensor:
    """A·x by dense operations, from the row, column and value (None for 1) of each entry."""
    terms = x.index_select(-1, columns.long())
    terms = terms if values is None else terms * values.to(x.dtype)
    return x.new_zeros(*x.shape[:-1], num_rows).index_add(-1, rows.long(), terms)


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """`matrix` times each vector along the last dimension of `x`, outside autograd."""
    rows, columns = matrix.shape
    if rows == 0 or x.numel() == 0:
        return x.new_zeros(*x.shape[:-1], rows)
    with without_autocast(x):
        if x.dim() == 1:
            return torch.mv(matrix, x.contiguous())
        product = torch.mm(matrix, x.reshape(-1, columns).T.contiguous())
    return product.T.reshape(*x.shape[:-1], rows)


def reduce_segments(values: Tensor, ptr: Tensor, how: str, initial: float | None = None) -> Tensor:
    """Reduce each run `ptr[i]:ptr[i + 1]` of the last dimension, of at most two."""
    by_entry = values.t().contiguous()
    reduced = torch.segment_reduce(by_entry, how, offsets=ptr, initial=initial, unsafe=True)
    return reduced.t().contiguous()


def without_autocast(x: Tensor) -> AbstractContextManager[Any]:
    """Keep products with `x` in its own precision. Autocast leaves float64 alone."""
    if x.dtype == torch.float64 or not torch.amp.is_autocast_available(x.device.type):
        return nullcontext()
    if not torch.is_autocast_enabled(x.device.type):
        return nullcontext()
    return torch.autocast(x.device.type, enabled=False)


class _Product(torch.autograd.Function):
    # Stock autograd transposes the matrix on every backward pass, which costs many times the
    # product itself. Here backward is the same function on the stored transpose.

    @staticmethod
    def forward(x: Tensor, operator: SparseMap) -> Tensor:
        return multiply(operator.matrix, x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, SparseMap], output: Tensor) -> None:
        ctx.operator = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled() or may_be_transformed():
            return ctx.operator.adjoint(grad), None
        return multiply(ctx.operator.transpose, grad), None  # `apply` costs a small product

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return ctx.operator(tangent)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int, None], x: Tensor, operator: SparseMap
    ) -> tuple[Tensor, int]:
        return operator(x.movedim(in_dims[0], 0)), 0
