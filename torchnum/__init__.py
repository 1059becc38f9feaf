"""Network utility maximization in PyTorch, with a proof beside every answer.

Names load on first use, so that `torchnum --help` answers without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchnum import batch as batch
    from torchnum import deploy as deploy
    from torchnum import distributed as distributed
    from torchnum import penalties as penalties
    from torchnum import utilities as utilities
    from torchnum.control.allocator import Allocator as Allocator
    from torchnum.errors import InfeasibleError as InfeasibleError
    from torchnum.errors import InputError as InputError
    from torchnum.errors import NUMWarning as NUMWarning
    from torchnum.io.changes import read_changes as read_changes
    from torchnum.io.plot.picture import plot as plot
    from torchnum.io.read import read_network as read_network
    from torchnum.io.read import read_series as read_series
    from torchnum.io.report.results import write_results as write_results
    from torchnum.io.saved import load as load
    from torchnum.io.saved import save as save
    from torchnum.layer.module import NUMLayer as NUMLayer
    from torchnum.model.objective import NUMObjective as NUMObjective
    from torchnum.model.problem import Problem as Problem
    from torchnum.networks import generators as generators
    from torchnum.networks.network import Network as Network
    from torchnum.networks.routing import route as route
    from torchnum.networks.series import Series as Series
    from torchnum.optim import bounds as bounds
    from torchnum.optim.accelerated import AcceleratedExpNUM as AcceleratedExpNUM
    from torchnum.optim.exp_num import ExpNUM as ExpNUM
    from torchnum.optim.pga import PGA as PGA
    from torchnum.optim.simplex import barycenter as barycenter
    from torchnum.planning.api import plan as plan
    from torchnum.planning.result import Plan as Plan
    from torchnum.solvers.certify import certify as certify
    from torchnum.solvers.in_use import paths_in_use as paths_in_use
    from torchnum.solvers.module.model import NUMModel as NUMModel
    from torchnum.solvers.monitors.logger import Logger as Logger
    from torchnum.solvers.solution import Balance as Balance
    from torchnum.solvers.solution import Solution as Solution
    from torchnum.solvers.solution import Status as Status
    from torchnum.solvers.solve import balance as balance
    from torchnum.solvers.solve import solve as solve

__version__ = "0.1.0"

_HOMES = {
    "Allocator": "control.allocator",
    "NUMLayer": "layer.module",
    "read_changes": "io.changes",
    "read_network": "io.read",
    "read_series": "io.read",
    "Series": "networks.series",
    "Logger": "solvers.monitors.logger",
    "load": "io.saved",
    "plan": "planning.api",
    "Plan": "planning.result",
    "plot": "io.plot.picture",
    "save": "io.saved",
    "write_results": "io.report.results",
    "Status": "solvers.solution",
    "Solution": "solvers.solution",
    "Balance": "solvers.solution",
    "balance": "solvers.solve",
    "certify": "solvers.certify",
    "paths_in_use": "solvers.in_use",
    "solve": "solvers.solve",
    "NUMModel": "solvers.module.model",
    "NUMObjective": "model.objective",
    "Problem": "model.problem",
    "InputError": "errors",
    "InfeasibleError": "errors",
    "NUMWarning": "errors",
    "Network": "networks.network",
    "route": "networks.routing",
    "ExpNUM": "optim.exp_num",
    "PGA": "optim.pga",
    "barycenter": "optim.simplex",
    "AcceleratedExpNUM": "optim.accelerated",
}
_SUBMODULES: dict[str, str] = {
    "batch": "batch",
    "bounds": "optim.bounds",
    "deploy": "deploy",
    "distributed": "distributed",
    "generators": "networks.generators",
    "penalties": "penalties",
    "utilities": "utilities",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    elif name in _SUBMODULES:
        value = import_module(f"{__name__}.{_SUBMODULES[name]}")
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBMODULES, "__version__"])
