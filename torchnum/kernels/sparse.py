"""A compressed sparse matrix, as the kernels that go through single rows or columns read it."""

from typing import NamedTuple

import numpy as np

from torchnum.kernels.compile import Floats, Indices, Nodes, lean_inlined
from torchnum.kernels.lines import LINE_BYTES, prefetch


class Compressed(NamedTuple):
    """Row or column i has the entries `ptr[i]:ptr[i + 1]`."""

    ptr: Indices
    index: Nodes  # type: ignore[assignment]
    values: Floats  # empty if all are 1


@lean_inlined
def span(ptr: Indices, at: int) -> range:
    """Unsigned, so that indexing needs no check for negatives."""
    return range(np.uint64(ptr[np.uint64(at)]), np.uint64(ptr[np.uint64(at) + np.uint64(1)]))


@lean_inlined
def prefetch_entries(matrix: Compressed, lines: range) -> None:
    """Begin to load the indices of these rows or columns."""
    for entry in range(matrix.ptr[lines.start], matrix.ptr[lines.stop], LINE_BYTES // 4):
        prefetch(matrix.index, entry)


@lean_inlined
def value(matrix: Compressed, entry: int) -> float:
    return matrix.values[entry] if len(matrix.values) else 1.0
