"""Objects that a checkpoint can save and restore."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor


@dataclass
class Memory:
    """What a solve leaves for the next beside its answer, in the problem's order and units.

    Unlike a checkpoint it serves a problem that has changed: a new path has 0 in each tensor.
    All numbers are finite and ≥ 0.
    """

    per_path: dict[str, Tensor] = field(default_factory=dict)  # in the unit of a rate
    per_link: dict[str, Tensor] = field(default_factory=dict)  # in the unit of a price
    figures: dict[str, float] = field(default_factory=dict)  # with no unit


class Stateful:
    """Saves the attributes named in `state`: tensors, numbers, named tuples or `Stateful`s.

    Checkpoints store these names, so a released one must keep its meaning.
    """

    state: ClassVar[tuple[str, ...]] = ()

    def state_dict(self) -> dict[str, Any]:
        """All that a fresh object on the same instance needs to go on bit for bit."""
        return {name: _plain(getattr(self, name)) for name in self.state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self.state:
            held, saved = getattr(self, name, None), state[name]
            if isinstance(held, Stateful):
                held.load_state_dict(saved)
            else:
                setattr(self, name, type(held)(*saved) if isinstance(held, tuple) else saved)


def _plain(value: Any) -> Any:
    if isinstance(value, Stateful):
        return value.state_dict()
    return list(value) if isinstance(value, tuple) else value
