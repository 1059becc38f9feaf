"""Among the routings that give the same session rates, prefer the shorter paths."""

import sys

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels import cache, detours
from torchnum.kernels.detours import MOST_SWEEPS, Routes, Work
from torchnum.kernels.paths.running import viewed
from torchnum.limits import GRACE, current_limit
from torchnum.solvers.backends.base import Backend

_INTERPRETED_ENTRIES = 100_000  # a first sweep over more takes longer than loading Numba
_INTERPRETED_SWEEPS = 500  # likewise
_UNCOMPILED_ENTRIES = 3_000_000  # a first sweep over more takes longer than the compiler


class Detours:
    """Removes them from the traffic over a backend's paths."""

    def __init__(self, backend: Backend) -> None:
        incidence, lengths = backend.incidence, backend.incidence.link_lengths
        if lengths is None:
            lengths = torch.ones(incidence.num_links, dtype=torch.float64, device=incidence.device)
        self.routes = Routes(
            ptr=_array(incidence.ptr),
            links=_array(incidence.links.int()).view(np.uint32),
            values=np.empty(0) if incidence.values is None else _array(incidence.values.double()),
            session_ptr=_array(backend.sessions.ptr),
            length=_array(backend.path_prices(lengths)),
            cost=np.empty(0),
        )

    def remove(
        self, path_rates: Tensor, slack: Tensor, limit: Tensor, cost: Tensor | None
    ) -> tuple[Tensor, bool]:
        """The rates, moved until no shorter path of a session has slack, and whether any moved.

        No load rises above its `limit`, and no traffic moves to a path of higher `cost`.
        """
        routes, rates, changed = self.routes, _array(path_rates).copy(), False
        if cost is not None:  # the samples of a batch differ only in its unit
            routes = routes._replace(cost=_array(torch.atleast_2d(cost)[0]))
        work = Work.for_routes(routes, limit.shape[-1])
        for row in zip(*np.atleast_2d(rates, _array(slack), _array(limit)), strict=True):
            if current_limit().reached(GRACE):
                break
            changed |= _shorten(routes, work, *row)
        return torch.from_numpy(rates).to(path_rates), changed


class _TimedPointers:
    """A `session_ptr` that raises `TimeoutError` once the time is up.

    The kernel cannot consult the clock, and takes seconds in the interpreter. It reads this array
    before each session, and never in the middle of a move.
    """

    def __init__(self, session_ptr: np.ndarray) -> None:
        self.ptr, self.clock = session_ptr.data, current_limit()

    def __len__(self) -> int:
        return len(self.ptr)

    def __getitem__(self, session: int) -> int:
        if self.clock.reached(GRACE):
            raise TimeoutError
        return self.ptr[session]


def _shorten(
    routes: Routes, work: Work, rates: np.ndarray, headroom: np.ndarray, limit: np.ndarray
) -> bool:
    """Whether any traffic moved. The interpreter and the kernel give the same result."""
    if _is_interpreted(len(routes.links)):
        trial = rates.copy()
        timed = routes._replace(session_ptr=_TimedPointers(routes.session_ptr))  # type: ignore[arg-type]
        arguments = map(viewed, (timed, work, trial, headroom.copy(), limit))
        try:
            sweeps = detours.shorten(*arguments, sweeps=_INTERPRETED_SWEEPS)  # type: ignore[misc]
        except TimeoutError:  # the moves so far are feasible
            sweeps = int((trial != rates).any())
        if sweeps < _INTERPRETED_SWEEPS:
            rates[:] = trial
            return sweeps > 0
    if not cache.wait_for("detours"):  # the time limit comes first
        return False
    return bool(detours.compiled()(routes, work, rates, headroom, limit, MOST_SWEEPS))


def _is_interpreted(entries: int) -> bool:
    """Whether that is quicker than loading Numba, or than waiting for the compiler."""
    if entries <= _INTERPRETED_ENTRIES and "numba" not in sys.modules:
        return True
    return entries <= _UNCOMPILED_ENTRIES and not cache.is_usable("detours")


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().contiguous().numpy()
