"""Choose between the torch operations and their Numba twins."""

import sys
from contextlib import AbstractContextManager, nullcontext
from math import inf

import torch

from torchnum import memory
from torchnum.collectives import Ranks
from torchnum.errors import InputError, in_command
from torchnum.kernels import cache
from torchnum.kernels.threads import serial_torch
from torchnum.model.incidence import Incidence
from torchnum.solvers.backends.base import Backend
from torchnum.solvers.backends.reference import TorchBackend
from torchnum.solvers.backends.sessions import Sessions

BACKENDS = ("auto", "torch", "numba")

# Measured nanoseconds of one primal-dual iteration in torch, on one thread. Numba is quicker at
# any size, but takes half a second to load. A program may solve many times, so only a tiny problem
# is spared that. A command solves once, and must win it back in that solve.
_PER_ENTRY, _PER_PATH, _PER_SHARED_PATH = 2, 12, 70
_WORTH_LOADING, _WORTH_LOADING_ONCE = 2e4, 1e6
WIDEST = 64  # paths per session, on average by path: the kernels' work grows with its square

# Past either of these, loading the water-filling kernel is quicker than more rounds in torch.
_MANY_ENTRIES, _MANY_ROUNDS = 300_000, 500

_BYTES_PER_PATH = _BYTES_PER_LINK = 260
_BYTES_PER_TORCH_ENTRY = 40
_WORTH_ASKING = 2**26  # bytes; asking the system takes longer than a smaller solve


def check_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise InputError(f"backend is {backend!r}: choose from {', '.join(BACKENDS)}")


def choose_backend(
    incidence: Incidence, sessions: Sessions, backend: str, ranks: Ranks, *, keep: bool
) -> Backend:
    """The backend of a whole solve. With `keep`, its layout of the incidence serves the next.

    The choice depends on the cache only until the kernels are compiled. It is the same on all
    ranks, since the two backends send different messages.
    """
    check_backend(backend)
    on_cpu = incidence.device.type == "cpu"
    if backend == "numba" and not on_cpu:
        raise InputError(f'backend "numba" needs the CPU, not {incidence.device}: use "torch"')
    fused = backend == "numba"
    if backend == "auto" and on_cpu:
        fused = _pays(incidence, sessions, ranks)
    sequential = on_cpu and ranks.size == 1 and backend != "torch"
    if fused and not sessions.single:
        cache.is_usable("detours")  # so that it is ready when the solve ends
    # A run on several processes is large enough to be worth waiting for the compiler.
    insist = backend == "numba" or ranks.size > 1
    compiling = fused and ranks.any(not cache.is_usable("solver", insist=insist))
    if on_cpu:
        _require_memory(incidence, fused and not compiling)
    if fused and not compiling:
        from torchnum.solvers.backends.compiled import NumbaBackend  # loads Numba

        return NumbaBackend(incidence, sessions, fill_after=0 if sequential else inf, keep=keep)
    sequential &= not compiling
    fill_after = 0 if incidence.num_entries > _MANY_ENTRIES else _MANY_ROUNDS
    return TorchBackend(incidence, sessions, fill_after=fill_after if sequential else inf)


def kernel_backend(backend: str, device: torch.device, method: str) -> str:
    """The backend for a method that has no form in torch."""
    if backend == "torch" or device.type != "cpu":
        raise InputError(
            f'method "{method}" runs on the CPU with backend "numba" only: use method "auto"'
        )
    return "numba" if backend == "auto" else backend


def torch_threads_for(backend: str) -> AbstractContextManager[None]:
    """The context of a solve. Unless the user asks for torch, only the kernels use threads."""
    return nullcontext() if backend == "torch" else serial_torch()


def _pays(incidence: Incidence, sessions: Sessions, ranks: Ranks) -> bool:
    paths, per_path = incidence.num_paths, _PER_PATH if sessions.single else _PER_SHARED_PATH
    work = _PER_ENTRY * incidence.num_entries + per_path * paths
    squares = paths if sessions.single else int(sessions.counts @ sessions.counts)
    works, excesses = zip(*ranks.exchange((work, squares - WIDEST * paths)), strict=True)
    once = ranks.any(in_command() and "numba" not in sys.modules)
    return max(works) >= (_WORTH_LOADING_ONCE if once else _WORTH_LOADING) and sum(excesses) <= 0


def _require_memory(incidence: Incidence, fused: bool) -> None:
    """Refuse now what would be killed later. The trees' size is unknown, and usually small."""
    size = _BYTES_PER_PATH * incidence.num_paths + _BYTES_PER_LINK * incidence.num_links
    size += 0 if fused else _BYTES_PER_TORCH_ENTRY * incidence.num_entries
    if size > _WORTH_ASKING:
        memory.require(size, f"Solving over {incidence.num_paths:,} paths")
