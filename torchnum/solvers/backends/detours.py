"""Among the routings that give the same session rates, prefer the shorter paths."""

import sys

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels import cache, detours
from torchnum.kernels.detours import MOST_SWEEPS, Routes, Work
from torchnum.kernels.paths.running import viewed
from torchnum.model.incidence import Incidence
from torchnum.solvers.backends.sessions import Sessions
from torchnum.solvers.prepare.instance import Instance

_INTERPRETED_ENTRIES = 100_000  # a first sweep over more takes longer than loading Numba
_INTERPRETED_SWEEPS = 500  # likewise
_MOST_TURNS = 50  # for each rank


def remove_detours(
    instance: Instance, path_rates: Tensor, limit: Tensor, cost: Tensor | None = None
) -> Tensor:
    """Feasible path rates, moved until no shorter path of a session has room on every link.

    Session rates stay as they are, no load rises above its `limit`, and no traffic moves to a path
    of higher `cost`. All ranks must call this together. They take turns, since they share the room.
    """
    ranks = instance.ranks
    if not ranks.any(not instance.sessions.single):
        return path_rates
    routes, rates, bound = _routes(instance, cost), _array(path_rates).copy(), _array(limit)
    for _ in range(_MOST_TURNS):
        changed = False
        for turn in range(ranks.size):
            room = _array(limit - instance.loads(torch.from_numpy(rates).to(path_rates)))
            if turn == ranks.rank:
                changed = shorten(routes, rates, room, bound) > 0
        if ranks.size == 1 or not ranks.any(changed):
            break
    return torch.from_numpy(rates).to(path_rates)


def _routes(instance: Instance, cost: Tensor | None) -> Routes:
    lengths = instance.incidence.link_lengths
    length = instance.hops if lengths is None else instance.path_prices(lengths)
    return as_routes(instance.incidence, instance.sessions, length, cost)


def as_routes(
    incidence: Incidence, sessions: Sessions, length: Tensor, cost: Tensor | None = None
) -> Routes:
    return Routes(
        ptr=_array(incidence.ptr),
        links=_array(incidence.links),
        values=np.empty(0) if incidence.values is None else _array(incidence.values.double()),
        session_ptr=_array(sessions.ptr),
        length=_array(length),
        cost=np.empty(0) if cost is None else _array(cost.double()),
    )


def shorten(routes: Routes, rates: np.ndarray, room: np.ndarray, limit: np.ndarray) -> int:
    """Interpreted while that is quicker than loading Numba. The result is the same either way."""
    work = Work.for_routes(routes, len(limit))
    small = len(routes.links) <= _INTERPRETED_ENTRIES
    if small and not ("numba" in sys.modules and cache.is_usable("detours")):
        trial = rates.copy()
        arguments = map(viewed, (routes, work, trial, room.copy(), limit))
        sweeps = detours.shorten(*arguments, sweeps=_INTERPRETED_SWEEPS)  # type: ignore[misc]
        if sweeps < _INTERPRETED_SWEEPS:
            rates[:] = trial
            return sweeps
    if not cache.wait_for("detours"):  # the time limit comes first
        return 0
    return int(detours.compiled()(routes, work, rates, room, limit, MOST_SWEEPS))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().contiguous().numpy()
