"""Every use of a private Numba API. Each has a public fallback. No torch is loaded here."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from torchnum.interrupts import postponed_interrupt
from torchnum.kernels import cache

try:
    from numba.core.caching import NullCache
    from numba.core.compiler import CompileResult
    from numba.core.cpu import CPUTargetOptions
    from numba.core.serialize import dumps
except ImportError:
    NullCache = CompileResult = CPUTargetOptions = object  # type: ignore[misc, assignment]


def numba_options(**wanted: Any) -> dict[str, Any]:
    """Those of the undocumented compiler options `wanted` that this Numba has."""
    return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}


def cached_jit(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """`numba.njit`, kept in the folder of `kernels.cache`."""
    kernel = numba.njit(function, **options)
    if not hasattr(kernel, "compile"):  # NUMBA_DISABLE_JIT
        return kernel
    if hasattr(kernel, "_cache") and all(hasattr(CompileResult, each) for each in _SERIALIZERS):
        kernel._cache = _KernelCache(function)
    else:  # Numba's own cache watches one file, so the name must carry the digest of all
        function.__qualname__ += "_" + cache.key().replace("-", "_")
        with suppress(RuntimeError):  # there is no folder to write in
            kernel = numba.njit(function, cache=True, **options)
    # LLVM calls back into Python, where a KeyboardInterrupt would be printed and dropped.
    kernel.compile = postponed_interrupt()(kernel.compile)  # type: ignore[method-assign]
    return kernel


_SERIALIZERS = ("_reduce", "_rebuild")


class _KernelCache(NullCache):
    """A file for each kernel and signature.

    Unlike Numba's cache, it has no index for two processes to race on, it reads from folders that
    it cannot write to, and a file that cannot be written or is damaged only costs a compilation.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__.removeprefix('torchnum.kernels.')}.{function.__name__}"
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        self.variant = function.__code__.co_firstlineno, list(map(_described, cells))

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        payload = cache.load(self._file(signature))
        return None if payload is None else CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            cache.save(self._file(signature), dumps(result._reduce()))

    def _file(self, signature: Any) -> str:
        digest = hashlib.sha256(f"{self.variant} {signature}".encode()).hexdigest()[:16]
        return f"{self.name}-{digest}.pickle"


def _described(value: Any) -> str:
    """What a kernel closes over, in words that are the same in every process."""
    function = getattr(value, "py_func", value)
    return getattr(function, "__qualname__", None) or repr(value)
