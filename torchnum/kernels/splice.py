"""Patch the rows of A after some paths have been dropped, and others appended."""

import numpy as np
from numpy.typing import NDArray

from torchnum.kernels.compile import Indices, lean
from torchnum.kernels.sparse import Compressed, span


@lean
def renumber(old: Indices, new: Indices, places: NDArray[np.int32]) -> int:
    """Match the longest beginning of the serials `new` that `old` has in the same order.

    `places` receives where each old one stands in it, or −1. Returns its length.
    """
    matched = 0
    for at in range(len(old)):
        found = matched < len(new) and old[at] == new[matched]
        places[at] = matched if found else -1
        matched += found
    return matched


@lean
def merge_rows(
    old: Compressed, places: NDArray[np.int32], added: Compressed, first: int, out: Compressed
) -> None:
    """Each row's old entries at their new `places`, and then the added ones from path `first` on.

    `out` has room for one more entry than it receives.
    """
    count, weighted = np.uint64(0), len(out.values) > 0
    out.ptr[0] = 0
    for row in range(len(old.ptr) - 1):
        for entry in span(old.ptr, row):
            place = places[old.index[entry]]
            out.index[count] = place
            if weighted:
                out.values[count] = old.values[entry]
            count += np.uint64(place >= 0)
        for entry in span(added.ptr, row):
            out.index[count] = first + added.index[entry]
            if weighted:
                out.values[count] = added.values[entry]
            count += np.uint64(1)
        out.ptr[row + 1] = count
