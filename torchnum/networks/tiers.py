"""The order of tiers that are given by name."""

import re
from dataclasses import replace

import numpy as np

from torchnum.errors import warn
from torchnum.networks.parts import Demands

_SCALES = (
    ("diamond", "platinum", "gold", "silver", "bronze"),
    ("critical", "highest", "high", "medium", "normal", "low", "lowest"),
    ("control", "voice", "realtime", "video", "premium", "business", "standard", "data"),
)
_LAST = ("default", "besteffort", "be", "bulk", "background", "scavenger")  # may end any scale
_NUMBERED = re.compile(r"(?i)(?:tier|class|priority|prio|p|t)?[ _-]*([0-9]{1,9})(?![0-9.])")


def number_tiers(demands: Demands) -> tuple[Demands, list[str]]:
    """Give named tiers their numbers, and say in which order. A blank name is the last tier."""
    if demands.tier_name is None or demands.tier is not None:
        return demands, []
    spelling: dict[str, str] = {}
    for name in filter(None, dict.fromkeys(demands.tier_name.tolist())):
        spelling.setdefault(_key(name), name)
    known = _known_order(spelling)
    order = known or list(spelling)
    shown = ", ".join(repr(spelling[key][:40]) for key in order[:8]) + ", ..." * (len(order) > 8)
    if known is None and len(order) > 1:
        warn(
            f"the tiers are served in the order in which they first appear: {shown}. For another "
            "order, begin each name with its number, as in '1 gold'"
        )
    rank = {key: at for at, key in enumerate(order)} | {"": max(len(order) - 1, 0)}
    of_name = {name: rank[_key(name)] for name in dict.fromkeys(demands.tier_name.tolist())}
    tier = np.array([of_name[name] for name in demands.tier_name], float)
    return replace(demands, tier=tier), [f"Took the tiers in the order {shown}."] * bool(order)


def _key(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


def _known_order(spelling: dict[str, str]) -> list[str] | None:
    numbers = {key: found[1] for key, name in spelling.items() if (found := _NUMBERED.match(name))}
    if len(set(map(int, numbers.values()))) == len(spelling):
        return sorted(spelling, key=lambda key: int(numbers[key]))
    for scale in _SCALES:
        if spelling.keys() <= {*scale, *_LAST}:
            return [key for key in (*scale, *_LAST) if key in spelling]
    return None
