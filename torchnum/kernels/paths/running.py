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
    from torchnum.kernels.compile import lean

    for module in helpers:
        make_callable(module)
    return lean(function)


def is_loaded() -> bool:
    """Whether this process has already paid for loading a compiled search."""
    return compiled.cache_info().currsize > 0


@cache
def make_callable(module: ModuleType) -> None:
    """Let kernels call the module's plain functions."""
    from torchnum.kernels.compile import jitable

    for function in vars(module).values():
        if isfunction(function) and function.__module__ == module.__name__:
            jitable(function, inline=False)


def viewed(value: Any) -> Any:
    """Arrays as memoryviews, which the interpreter indexes several times faster."""
    if isinstance(value, np.ndarray):
        return value.data
    if not isinstance(value, tuple):
        return value
    return getattr(value, "_make", tuple)(map(viewed, value))
