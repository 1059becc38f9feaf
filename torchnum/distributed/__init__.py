"""One problem over many processes, each with its own sessions. See docs/distributed.md."""

from torchnum.distributed.api import solve
from torchnum.errors import RankError

__all__ = ["RankError", "solve"]
