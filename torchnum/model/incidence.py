"""Which links each path crosses, and the products and reductions over that."""

from collections.abc import Callable, Hashable
from math import inf
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchnum.devices import widest_float
from torchnum.internals import may_be_transformed
from torchnum.model.sparse import (
    Csr,
    SparseMap,
    has_sparse_tensors,
    multiply,
    multiply_entries,
    reduce_segments,
    row_of_entries,
)

T = TypeVar("T")


class Incidence:
    """The links × paths matrix A, stored path by path.

    Path p crosses `links[ptr[p]:ptr[p + 1]]`, in travel order where that is known: the CPU
    kernels gain from paths that begin alike. `values` holds the positive entries of A, or is
    None when all are 1. `link_lengths`, in float64, say which of two paths is shorter; with None,
    hops do. The arrays are trusted, and never written to.
    """

    link_lengths: Tensor | None = None  # also the value in pickles that have none

    def __init__(
        self,
        ptr: Tensor,
        links: Tensor,
        num_links: int,
        values: Tensor | None = None,
        link_lengths: Tensor | None = None,
    ) -> None:
        self.ptr = ptr
        self.links = links
        self.num_links = num_links
        self.values = values
        self.link_lengths = link_lengths
        self._derived: dict[Hashable, Any] = {}

    @property
    def num_paths(self) -> int:
        return self.ptr.shape[0] - 1

    @property
    def num_entries(self) -> int:
        return self.links.shape[0]

    @property
    def device(self) -> torch.device:
        return self.ptr.device

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build another form of the matrix once, for every problem that shares it."""
        if key not in self._derived:
            # A form first needed under inference mode must still serve autograd later.
            with torch.inference_mode(False):
                self._derived[key] = build()
        return self._derived[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_derived": {}}

    def to(self, device: torch.device, dtype: torch.dtype) -> "Incidence":
        values = None if self.values is None else self.values.to(device, dtype)
        ptr = self.ptr.to(device)
        if ptr is self.ptr and values is self.values:
            return self
        lengths = self.link_lengths
        if lengths is not None and widest_float(device) == lengths.dtype:  # only a solve needs them
            lengths = lengths.to(device)
        return Incidence(ptr, self.links.to(device), self.num_links, values, lengths)

    def select(self, paths: Tensor) -> "Incidence":
        """The columns `paths`, in that order."""
        chosen = self.as_scipy(np.int8)[paths.cpu().numpy()]
        return Incidence(
            torch.from_numpy(chosen.indptr).to(self.device, torch.int64),
            torch.from_numpy(chosen.indices).to(self.device, torch.int32),
            self.num_links,
            None if self.values is None else torch.from_numpy(chosen.data).to(self.device),
            self.link_lengths,
        )

    def csr(self, dtype: torch.dtype) -> tuple[Csr, Csr]:
        """A and Aᵀ in canonical CSR form, with int32 indices wherever they fit."""

        def arrays(matrix: scipy.sparse.csr_array) -> Csr:
            ptr, index, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
            return Csr(ptr.to(self.device), index.to(self.device), values.to(self.device, dtype))

        def build() -> tuple[Csr, Csr]:
            by_link = self.as_scipy(np.float64).T.tocsr()
            by_link.sum_duplicates()
            return arrays(by_link), arrays(by_link.T.tocsr())

        return self.derived(("csr", dtype), build)

    def operator(self, dtype: torch.dtype) -> SparseMap:
        """A as a differentiable map from path rates to loads."""
        return self.derived(("operator", dtype), lambda: SparseMap.from_csr(*self.csr(dtype)))

    def product(self, x: Tensor, *, transposed: bool = False) -> Tensor:
        """A·x or Aᵀ·x along the last dimension, for autograd, `torch.func` and `torch.compile`."""
        if has_sparse_tensors(self.device) and not may_be_transformed():
            operator = self.operator(x.dtype)
            return (operator.adjoint if transposed else operator)(x)
        # The CSR form comes from SciPy, which a transform or a trace cannot pass through.
        paths = row_of_entries(self.ptr, self.num_entries)
        if transposed:
            return multiply_entries(x, paths, self.links, self.values, self.num_paths)
        return multiply_entries(x, self.links, paths, self.values, self.num_links)

    def loads(self, path_rates: Tensor) -> Tensor:
        """A·x: the traffic on each link."""
        return multiply(self.operator(path_rates.dtype).matrix, path_rates)

    def path_prices(self, prices: Tensor) -> Tensor:
        """Aᵀ·λ: what a unit of rate pays along each path."""
        return multiply(self.operator(prices.dtype).transpose, prices)

    def path_min(self, per_link: Tensor) -> Tensor:
        """The least value along each path; inf for a path that crosses no link."""
        return self._least(per_link.index_select(-1, self.links))

    def bottlenecks(self, capacity: Tensor) -> Tensor:
        """The most that each path could carry if it were alone."""
        room = capacity.index_select(-1, self.links)
        return self._least(room if self.values is None else room / self.values)

    def _least(self, per_entry: Tensor) -> Tensor:
        if self.num_entries == 0:
            return per_entry.new_full((*per_entry.shape[:-1], self.num_paths), inf)
        return reduce_segments(per_entry, self.ptr, "min", initial=inf)

    def as_scipy(self, ones: type[np.number[Any]]) -> scipy.sparse.csr_array:
        """Aᵀ for SciPy, whose counting-sort transpose is far quicker than torch's."""
        links = self.links.cpu().numpy()
        data = np.ones(len(links), ones) if self.values is None else self.values.cpu().numpy()
        ptr = self.ptr.cpu().numpy().astype(np.int32 if len(links) < 2**31 else np.int64)
        return scipy.sparse.csr_array((data, links, ptr), shape=(self.num_paths, self.num_links))
