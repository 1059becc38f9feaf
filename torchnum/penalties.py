"""The penalties that a `Problem` takes in place of hard capacities. See docs/penalties.md."""

from torchnum.model.penalties.delay import Delay
from torchnum.model.penalties.fortz_thorup import FortzThorup
from torchnum.model.penalties.overload import Overload

__all__ = ["Delay", "FortzThorup", "Overload"]
