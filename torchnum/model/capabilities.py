"""What a problem can have beyond the plain form, and the refusal of what a consumer lacks.

Whatever reads a `Problem` lists the capabilities that it supports and calls `require_support`. So
a new capability is refused everywhere until it is built, and is never silently ignored.
docs/combinations.md has the table.
"""

from collections.abc import Collection
from enum import Enum

from torchnum.errors import InputError


class Capability(Enum):
    """Each value completes the message '... does not support ...'."""

    MINIMUM = "guaranteed rates (minimum)"
    TIER = "strict tiers (tier)"
    COST = "path costs (cost)"
    UTILITY = "a utility that is not alpha-fair (utility)"
    FUNCTION = "a torch function as the utility (utility)"
    PENALTY = "a penalty on the links (penalty)"
    ALL_PATHS = 'routing over every path (paths="all")'


UNTIERED = frozenset({Capability.MINIMUM, Capability.COST, Capability.UTILITY, Capability.FUNCTION})


def require_support(
    present: Collection[Capability], supported: Collection[Capability], by: str, cure: str = ""
) -> None:
    """Refuse the capabilities of a problem that the consumer named `by` does not support."""
    if lacking := [each for each in present if each not in supported]:
        names = " or ".join(each.value for each in Capability if each in lacking)
        cure = cure or "docs/combinations.md lists what works together"
        raise InputError(f"{by} does not support {names}: {cure}")
