"""Among the routings that give the same session rates, prefer the shorter paths."""

import sys

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels import cache, detours
from torchnum.kernels.detours import MOST_SWEEPS, Routes, Work
from torchnum.kernels.paths.running import viewed
from torchnum.limits import GRACE, current_limit
from torchnum.model.incidence import Incidence
from torchnum.solvers.backends.base import Backend
from torchnum.solvers.backends.sessions import Sessions

_INTERPRETED_ENTRIES = 100_000  # a first sweep over more takes longer than loading Numba
_INTERPRETED_SWEEPS = 500  # likewise
_UNCOMPILED_ENTRIES = 3_000_000  # a first sweep over more takes longer than the compiler


class Detours:
    """Removes them from the traffic over a backend's paths."""

    def __init__(self, backend: Backend) -> None:
        incidence, lengths = backend.incidence, backend.incidence.link_lengths
        if lengths is None:
            lengths = torch.ones(incidence.num_links, dtype=torch.float64, device=incidence.device)
        self.routes = as_routes(incidence, backend.sessions, backend.path_prices(lengths))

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
            changed |= shorten(routes, work, *row) > 0
        return torch.from_numpy(rates).to(path_rates), changed


def as_routes(
    incidence: Incidence, sessions: Sessions, length: Tensor, cost: Tensor | None = None
) -> Routes:
    return Routes(
        ptr=_array(incidence.ptr),
        links=_array(incidence.links).view(np.uint32),
        values=np.empty(0) if incidence.values is None else _array(incidence.values.double()),
        session_ptr=_array(sessions.ptr),
        length=_array(length),
        cost=np.empty(0) if cost is None else _array(cost.double()),
    )


def shorten(
    routes: Routes, work: Work, rates: np.ndarray, headroom: np.ndarray, limit: np.ndarray
) -> int:
    """Interpreted while that is quicker than getting the kernel. The result is the same."""
    if _is_interpreted(len(routes.links)):
        trial = rates.copy()
        arguments = map(viewed, (routes, work, trial, headroom.copy(), limit))
        sweeps = detours.shorten(*arguments, sweeps=_INTERPRETED_SWEEPS)  # type: ignore[misc]
        if sweeps < _INTERPRETED_SWEEPS:
            rates[:] = trial
            return sweeps
    if not cache.wait_for("detours"):  # the time limit comes first
        return 0
    return int(detours.compiled()(routes, work, rates, headroom, limit, MOST_SWEEPS))


def _is_interpreted(entries: int) -> bool:
    if entries <= _INTERPRETED_ENTRIES and "numba" not in sys.modules:
        return True
    return entries <= _UNCOMPILED_ENTRIES and not cache.is_usable("detours")


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().contiguous().numpy()
