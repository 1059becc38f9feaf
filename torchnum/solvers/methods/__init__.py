"""The methods of `solve`. A new one is a file here and a line below."""

from importlib import import_module

from torchnum.errors import InputError
from torchnum.solvers.methods.base import Method

METHODS = {
    "primal-dual": "primal_dual.PrimalDual",
}


def find_method(name: str) -> tuple[str, type[Method]]:
    """The method's own name, and its class."""
    name = "primal-dual" if name == "auto" else name
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method is {name!r}: choose from auto, {', '.join(METHODS)}")
    module, cls = METHODS[name].split(".")
    return name, getattr(import_module(f"{__name__}.{module}"), cls)
