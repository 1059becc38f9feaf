"""Digests that tell whether two processes, or two runs, hold the same numbers."""

import hashlib

import numpy as np
import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.capabilities import Capability
from torchnum.model.every_path import EveryPath
from torchnum.model.penalties.curves import Curves
from torchnum.model.problem import Problem
from torchnum.model.utilities.choice import utility_of
from torchnum.model.utilities.function import FunctionUtility

_PIECE = 1 << 18  # numbers at a time, so that nothing large is copied
_POLICIES = {"minimums": Capability.MINIMUM, "tiers": Capability.TIER, "costs": Capability.COST}
_PROBES = (1e-4, 1e-2, 0.1, 0.3, 0.6, 1.0)  # of the most that a session could get


def digest(*vectors: Tensor | np.ndarray | None) -> str:
    """The same for the same numbers, whatever their width, device or byte order.

    Checkpoints store it, so it must never change.
    """
    hashed = hashlib.sha256()
    for vector in vectors:
        hashed.update(b"-" if vector is None else b"%d:" % len(vector))
        if vector is None:
            continue
        for start in range(0, len(vector), _PIECE):
            piece = vector[start : start + _PIECE]
            array = piece.detach().cpu().numpy() if isinstance(piece, Tensor) else piece
            hashed.update(np.ascontiguousarray(array, "<f8").data)
    return hashed.hexdigest()[:16]


def fingerprint(problem: Problem) -> dict[str, str | None]:
    """A digest for each part of a problem, under the name that a message would give it.

    A part that is absent has None, as it has in the checkpoints from before that part existed.
    """
    routes, present = problem.routes, problem.capabilities
    paths = routes.ptr, routes.links, routes.values, problem.session
    if isinstance(routes, EveryPath):
        paths = routes.tail, routes.head, routes.source, routes.target
    policies = {
        name: digest(getattr(problem, kind.name.lower())) if kind in present else None
        for name, kind in _POLICIES.items()
    }
    return {
        "capacities": digest(problem.capacity),
        "paths": digest(*paths),
        "demands": digest(problem.demand),
        "weights": digest(problem.weight),
        "alpha": digest(problem.alpha),
        **policies,
        "utilities": _utility_digest(problem),
        "penalties": penalty_digest(problem),
    }


def penalty_digest(problem: Problem) -> str | None:
    """A penalty is known by its values at a few loads."""
    if problem.penalty is None:
        return None
    curves = Curves(problem)
    scale = curves.capacity.nan_to_num(posinf=1).minimum(curves.domain)
    return digest(*(curves.value(2 * scale * each).nan_to_num() for each in _PROBES))


def _utility_digest(problem: Problem) -> str | None:
    """A function is known by its values at a few rates."""
    if problem.utility is None:
        return None
    utility = utility_of(problem)
    if isinstance(utility, FunctionUtility):
        return digest(*(utility.value(utility.function.ceiling * each) for each in _PROBES))
    parameters = (each.flatten() for each in utility.parameters().values())
    return f"{type(utility).__name__} {digest(*parameters)}"


def mark_paths(problem: Problem) -> Tensor:
    """A digest of the paths and their sessions as a tensor, for the `state_dict` of a module.

    Neither the problem's dtype nor the order of the links within a path changes it. Its entries
    are bytes, which survive a cast of the `state_dict` to any floating-point type.
    """
    routes = problem.routes
    paths = routes.derived("digest", lambda: digest(*routes.csr(torch.float32)[1]))
    return torch.tensor(list(bytes.fromhex(paths + digest(problem.session))), device="cpu")


def require_same_paths(mark: Tensor, problem: Problem, module: str) -> None:
    if [round(byte) for byte in mark.tolist()] != mark_paths(problem).tolist():
        raise InputError(
            f"state_dict was saved by a {module} over other paths or sessions: build this one from "
            "the same network with the same routing"
        )
