"""What a report calls the links, sessions and tiers of a network."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchnum.networks.network import Network


class Names:
    def __init__(self, network: Network) -> None:
        self._network = network

    @cached_property
    def nodes(self) -> list[str]:
        return self._network.nodes.names()

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the sessions."""
        return self._network.endpoints()

    def link(self, link: int) -> str:
        links = self._network.links
        return f"{self.nodes[links.source[link]]} -> {self.nodes[links.target[link]]}"

    def own(self, session: int) -> str:
        """The name that the demands give a session, if any."""
        names = getattr(self._network.demands, "name", None)
        return names[session] if names is not None and isinstance(names[session], str) else ""

    def session(self, session: int) -> str:
        pair = " -> ".join(self.nodes[end[session]] for end in self.ends)
        return f"{name} ({pair})" if (name := self.own(session)) else pair

    def cells(self, session: int) -> list[int | str]:
        """The columns session, name, source and target of a table."""
        return [session, self.own(session), *(self.nodes[end[session]] for end in self.ends)]


class Tiers(NamedTuple):
    """The tiers from the first served to the last. There are none unless there are two."""

    labels: tuple[str, ...]  # each one's name, or else its number
    of_session: np.ndarray  # each session's place among them

    @classmethod
    def of(cls, network: Network) -> "Tiers":
        tier = getattr(network.demands, "tier", None)
        if tier is None or (tier == tier[:1]).all():
            return cls((), np.empty(0, np.int64))
        numbers, index = np.unique(tier, return_inverse=True)
        return cls(tuple(tier_label(network, int(each)) for each in numbers), index)


def tier_label(network: Network | None, tier: int) -> str:
    demands = None if network is None else network.demands
    if demands is None or demands.tier_name is None:
        return str(tier)
    return next(filter(None, demands.tier_name[demands.tier == tier]), str(tier))


def tier_title(label: str) -> str:
    return f"tier {label}" if label.isdigit() else label


def time_title(time: str) -> str:
    return f"snapshot {time}" if time.isdigit() else time


def loss_column(label: str) -> str:
    return f"lost_tier_{label}" if label.isdigit() else f"lost_{label}"
