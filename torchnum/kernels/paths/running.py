"""Running a search in the interpreter, which starts at once, or as compiled code."""

from collections.abc import Callable
from functools import cache
from inspect import isfunction
from types import ModuleType
from typing import Any

import numpy as np


@cache
def compiled(function: Callable[..., Any], *helpers: ModuleType) -> Any:
    """`function`, which allocates nothing and calls the functions of the modules `helpers`."""
    from torchnum.kernels.compile import compiler
    from torchnum.kernels.numba_internals import numba_options

    for module in helpers:
        make_callable(module)
    # Without Numba's runtime, no call counts references to arrays.
    return compiler(**numba_options(_nrt=False, no_cfunc_wrapper=True))(function)


@cache
def make_callable(module: ModuleType) -> None:
    """Let kernels call the module's plain functions."""
    from numba.extending import register_jitable

    from torchnum.kernels.numba_internals import numba_options

    options = numba_options(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)
    for function in vars(module).values():
        if isfunction(function) and function.__module__ == module.__name__:
            register_jitable(**options)(function)


def viewed(value: Any) -> Any:
    """Arrays as memoryviews, which the interpreter indexes several times faster."""
    if isinstance(value, np.ndarray):
        return value.data
    if not isinstance(value, tuple):
        return value
    return getattr(value, "_make", tuple)(map(viewed, value))
