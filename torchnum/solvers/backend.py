"""Choose between the torch operations and their Numba twins."""

from torchnum.errors import InputError
from torchnum.model.incidence import Incidence
from torchnum.solvers.instance import Routes, Sessions

BACKENDS = ("auto", "torch", "numba")


def prepare_routes(incidence: Incidence, sessions: Sessions, backend: str, *, keep: bool) -> Routes:
    if backend not in BACKENDS:
        raise InputError(f"backend is {backend!r}: choose from {', '.join(BACKENDS)}")
    return incidence
