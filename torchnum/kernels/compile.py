"""How the solver's kernels are compiled, and the types of their arguments."""

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Nodes = NDArray[np.uint32]  # unsigned, so that indexing needs no check for negatives

# IEEE division, as in torch, also lets loops that divide be vectorised.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy"}

serial = numba.njit(**_OPTIONS)
threaded = numba.njit(**_OPTIONS, parallel=True)
summing = numba.njit(**_OPTIONS, fastmath={"reassoc"})  # sums in any order, so in SIMD
