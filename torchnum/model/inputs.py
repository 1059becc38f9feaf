"""Turn what callers pass into private, validated tensors."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchnum.errors import InputError
from torchnum.internals import coo_entries
from torchnum.model.incidence import Incidence


def as_array(name: str, value: Any) -> NDArray[Any]:
    """`value` as real numbers on the host. It may still share the caller's memory."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = value.float() if value.dtype == torch.bfloat16 else value
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {value!r:.60}")
    return array


def as_vector(
    name: str,
    value: Any,
    size: int,
    per: str,
    *,
    finite: bool = False,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """One number ≥ 0 for each of `size` things; a scalar stands for all and is stored once."""
    array = as_array(name, value)
    if array.shape not in ((), (size,)):
        raise InputError(
            f"{name} has shape {array.shape}: give one number, or one per {per} ({size})"
        )
    _refuse(name, array, ~(array >= 0), "it must be a number ≥ 0")
    if finite:
        _refuse(name, array, np.isinf(array), "it must be finite")
    vector = exact = torch.from_numpy(array.astype(np.float64))
    if dtype != torch.float64:
        vector = exact.to(dtype)
        lost = (vector.isinf() & exact.isfinite()) | ((vector == 0) & (exact > 0))
        _refuse(name, array, lost.numpy(), f"that is beyond {dtype}; use torch.float64")
    return vector.to(device).expand(size)


def distinct(values: Tensor) -> Tensor:
    """The numbers or rows, or just the one that is expanded to them. Either broadcasts."""
    return values[:1] if values.stride()[:1] == (0,) else values


def as_indices(name: str, value: Any) -> NDArray[np.int64]:
    """A private copy of a list of indices ≥ 0."""
    array = as_array(name, value)
    if array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}: it must be a flat list of indices")
    if array.dtype.kind == "f":
        whole = (np.abs(array) < 2**53) & (array == np.floor(array))
        _refuse(name, array, ~whole, "it must be a whole number")
    indices = array.astype(np.int64)
    _refuse(name, array, indices < 0, "indices start at 0")
    return indices


def as_scipy(name: str, value: Any) -> Any:
    """`value` as a SciPy sparse array if it is sparse, and otherwise as a NumPy array."""
    if isinstance(value, Tensor) and value.layout != torch.strided:
        return _to_scipy(value)
    return value if scipy.sparse.issparse(value) else as_array(name, value)


def as_incidence(matrix: Any) -> Incidence:
    """A links × paths matrix in any torch, SciPy or NumPy form. Repeated entries add up."""
    matrix = as_scipy("incidence", matrix)
    matrix = matrix.astype(np.float32) if matrix.dtype == np.float16 else matrix
    if matrix.ndim != 2:
        raise InputError(f"incidence has shape {matrix.shape}: it must be links × paths")
    if not (scipy.sparse.issparse(matrix) and matrix.format in ("coo", "csr", "csc")):
        matrix = scipy.sparse.coo_array(matrix)
    entries = as_array("incidence", matrix.data)
    lowest, highest = (entries.min(), entries.max()) if entries.size else (1, 1)
    if not (lowest >= 0 and highest < np.inf):
        listed = matrix.tocoo()
        at = np.flatnonzero(~(listed.data >= 0) | np.isinf(listed.data))[0]
        raise InputError(
            f"incidence[{listed.row[at]}, {listed.col[at]}] is {_describe(listed.data[at])}: "
            "entries must be finite and ≥ 0"
        )
    # A CSC matrix keeps its order within columns, which may be the travel order.
    if matrix.format == "csc" and lowest == highest == 1:
        ptr, links = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        return Incidence(torch.from_numpy(ptr), torch.from_numpy(links), matrix.shape[0])
    # Converting the entries first keeps repeated small integers from wrapping around.
    by_path = matrix.astype(np.float64, copy=False).tocsc(copy=True)
    if not by_path.data.all():
        by_path.eliminate_zeros()
    return Incidence(
        torch.from_numpy(by_path.indptr).long(),
        torch.from_numpy(by_path.indices).int(),
        by_path.shape[0],
        None if (by_path.data == 1).all() else torch.from_numpy(by_path.data),
    )


def incidence_of_paths(paths: Iterable[Sequence[int]], num_links: int | None) -> Incidence:
    """Paths given as lists of link indices. A link listed twice is loaded twice."""
    try:
        listed = list(paths)
        ptr = np.cumsum([0, *map(len, listed)])
    except TypeError:
        raise InputError("paths must be a list of paths, each a list of link indices") from None
    links = as_indices("the links in paths", list(chain.from_iterable(listed)))
    needed = int(links.max(initial=-1)) + 1
    num_links = min(needed, 2**31 - 1) if num_links is None else num_links
    if needed > num_links:
        path = np.searchsorted(ptr, links.argmax(), side="right") - 1
        raise InputError(
            f"paths[{path}] crosses link {needed - 1}, but capacity lists only {num_links} links"
        )
    return Incidence(torch.from_numpy(ptr).long(), torch.from_numpy(links).int(), num_links)


def _to_scipy(matrix: Tensor) -> scipy.sparse.sparray:
    if matrix.dim() != 2 or matrix.dense_dim():
        raise InputError(f"incidence has shape {tuple(matrix.shape)}: it must be links × paths")
    matrix = matrix.detach().cpu()
    if matrix.layout == torch.sparse_csr:
        parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
        return scipy.sparse.csr_array(
            tuple(as_array("incidence", part) for part in parts), shape=matrix.shape
        )
    indices, entries = coo_entries(matrix.to_sparse_coo())
    values = as_array("incidence", entries).astype(np.float64)
    return scipy.sparse.coo_array((values, tuple(indices.numpy())), shape=matrix.shape)


def _refuse(name: str, array: NDArray[Any], bad: NDArray[np.bool_], cure: str) -> None:
    if np.count_nonzero(bad):
        at = int(bad.argmax())
        where = f"{name}[{at}]" if array.ndim else name
        raise InputError(f"{where} is {_describe(array.flat[at])}: {cure}")


def _describe(number: float) -> str:
    if np.isnan(number):
        return "NaN"
    return f"negative ({number:g})" if number < 0 else f"{number:g}"
