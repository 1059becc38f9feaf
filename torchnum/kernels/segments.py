"""Reductions over each session's paths. Torch's own cost more than a whole iteration."""

import numpy as np

from torchnum.kernels.compile import Floats, Indices, serial

OPERATIONS = ("sum", "min", "max")
_SUM, _MIN = 0, 1


@serial
def reduce(ptr: Indices, per_path: Floats, how: int) -> Floats:
    """Reduce each run `ptr[s]:ptr[s + 1]`, which is not empty. `how` indexes OPERATIONS."""
    per_session = np.empty(len(ptr) - 1)
    for s in range(len(per_session)):
        first = np.uint64(ptr[s])
        value = per_path[first]
        for path in range(first + np.uint64(1), np.uint64(ptr[s + 1])):
            here = per_path[path]
            if how == _SUM:
                value += here
            else:
                value = min(value, here) if how == _MIN else max(value, here)
        per_session[s] = value
    return per_session
