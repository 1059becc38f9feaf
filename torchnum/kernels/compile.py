"""How the kernels are compiled, and the types of their arguments."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from torchnum.kernels.numba_internals import cached_jit, numba_options

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Nodes = NDArray[np.uint32]  # unsigned, so that indexing needs no check for negatives

F = TypeVar("F", bound=Callable[..., Any])


def compiler(**options: Any) -> Callable[[F], F]:
    """`numba.njit`, cached on disk wherever there is a place to write."""
    # IEEE division, as in torch, also lets loops that divide be vectorised.
    defaults = {"nogil": True, "error_model": "numpy", "fastmath": False}
    options = defaults | numba_options(no_cfunc_wrapper=True) | options

    def decorate(function: F) -> Any:
        return cached_jit(function, options)

    return decorate


serial = compiler()
inlined = compiler(forceinline=True)  # a call inside a loop would keep it from being vectorised
summing = compiler(fastmath={"reassoc"})  # sums in any order, so in SIMD

# For kernels that allocate nothing. Without Numba's runtime, no call counts references to arrays.
_LEAN = numba_options(_nrt=False)
_KERNELS_ONLY = numba_options(no_cpython_wrapper=True)  # a call from Python would crash
lean = compiler(**_LEAN)
lean_inner = compiler(**_LEAN, **_KERNELS_ONLY)
lean_inlined = compiler(**_LEAN, **_KERNELS_ONLY, forceinline=True)


def jitable(function: F, *, inline: bool = True) -> F:
    """The Python function itself, which kernels may then call too. It must not allocate."""
    register_jitable(**_LEAN, error_model="numpy", forceinline=inline)(function)
    return function
