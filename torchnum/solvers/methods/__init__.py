"""The methods of `solve`. A new one is a file here and a line below."""

from importlib import import_module

from torchnum.errors import InputError
from torchnum.solvers.methods.base import Method

METHODS = {
    "primal-dual": "primal_dual.PrimalDual",
    "exp-num": "exp_num.ExpNUMMethod",
    "pga": "pga.PGAMethod",
    "accelerated-exp-num": "accelerated.AcceleratedMethod",
    "dual-subgradient": "dual_subgradient.DualSubgradient",
    "backpressure": "backpressure.Backpressure",
    "virtual-queues": "virtual_queues.VirtualQueues",
    "admm": "admm.ADMM",
    "dual-gradient": "dual_gradient.DualGradient",
    "fast-dual-gradient": "dual_gradient.FastDualGradient",
    "newton": "newton.Newton",
}


def find_method(name: str, *, max_min: bool = False) -> tuple[str, type[Method]]:
    """The method's own name, and its class. "max-min" is for α = ∞, and the rest for finite α."""
    if max_min and name not in ("auto", "max-min"):
        raise InputError(f'method "{name}" needs a finite alpha: for alpha=inf use method "auto"')
    if max_min or name == "max-min":
        from torchnum.solvers.maxmin.method import MaxMin

        return "max-min", MaxMin
    name = "primal-dual" if name == "auto" else name
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method is {name!r}: choose from auto, {', '.join(METHODS)}")
    module, cls = METHODS[name].split(".")
    return name, getattr(import_module(f"{__name__}.{module}"), cls)
