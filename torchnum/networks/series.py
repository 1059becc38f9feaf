"""One network under a series of traffic matrices."""

import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchnum.networks.changes import Change
from torchnum.networks.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Snapshots of the demands on one network. Get one from `read_series`.

    All snapshots have the same sessions, so one routed problem serves them all.
    """

    network: Network
    """It has every session that some snapshot has, each with its largest demand."""
    times: tuple[str, ...]
    """Each snapshot's time as the input writes it, else its file's name or its position."""
    demand: np.ndarray
    """A row for each snapshot and a column for each session: 0 where a snapshot lacks it."""
    _positions: tuple[int, ...] = field(default=(), kw_only=True)

    @classmethod
    def of(cls, network: Network, time: str = "0") -> "Series":
        """The network's own demands as the only snapshot."""
        own = getattr(network.demands, "demand", None)
        demand = np.broadcast_to(np.inf, (1, network.num_sessions)) if own is None else own[None]
        return cls(network, (time,), demand)

    @property
    def positions(self) -> tuple[int, ...]:
        """Each snapshot's place in the input, which `at` takes. An empty one leaves a gap."""
        return self._positions if len(self._positions) == len(self) else tuple(range(len(self)))

    def changed(
        self, changes: Iterable[Change] = (), *, scale: float = 1.0, **edits: Any
    ) -> "Series":
        """As `Network.changed`, for every snapshot."""
        network = self.network.changed(changes, scale=scale, **edits)
        demand = self.demand if scale == 1 else self.demand * scale
        return replace(self, network=network, demand=demand)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, position: int) -> Network:
        """The network with the demands of one snapshot."""
        demand = self.demand[operator.index(position)]
        if self.network.demands is None:
            return self.network
        least = self.network.demands.minimum  # a guarantee covers no more than is asked for
        least = None if least is None else np.minimum(least, demand)
        demands = replace(self.network.demands, demand=demand.copy(), minimum=least)
        return replace(self.network, demands=demands)

    def __iter__(self) -> Iterator[Network]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        return f"Series({self.network!r}, snapshots={len(self)})"
