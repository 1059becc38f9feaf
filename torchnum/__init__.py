"""Network utility maximization in PyTorch, with a proof beside every answer.

Names load on first use, so that `torchnum --help` answers without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchnum.errors import InputError as InputError
    from torchnum.errors import NUMWarning as NUMWarning
    from torchnum.networks.network import Network as Network

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "NUMWarning": "errors",
    "Network": "networks.network",
}
_SUBMODULES: dict[str, str] = {}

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
