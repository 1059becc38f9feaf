"""A network as arrays: named nodes, directed links and the demands between nodes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from torchnum.errors import InputError

if TYPE_CHECKING:
    import networkx as nx


@dataclass(frozen=True, eq=False)
class Nodes:
    """Every other table refers to a node by its position here."""

    ids: Sequence[Hashable]
    """What the file or graph calls each node. Unique."""
    labels: Sequence[str]
    """The name to show for each node. Labels may repeat."""
    coordinates: np.ndarray | None = None
    """One (x, y) or (longitude, latitude) row per node, NaN where unknown."""


@dataclass(frozen=True, eq=False)
class Links:
    """Directed links, one entry each."""

    source: np.ndarray
    target: np.ndarray
    capacity: np.ndarray
    length: np.ndarray


@dataclass(frozen=True, eq=False)
class Paths:
    """Path `p` serves `session[p]` over `links[ptr[p]:ptr[p + 1]]`, in travel order.

    `session` never decreases, so a session's paths are adjacent.
    """

    session: np.ndarray
    ptr: np.ndarray
    links: np.ndarray


@dataclass(frozen=True, eq=False)
class Demands:
    """Sessions, one entry each. A column that is `None`, or a NaN in it, takes the default."""

    source: np.ndarray
    target: np.ndarray
    demand: np.ndarray | None = None
    """Upper bound on the rate. Default: none."""
    weight: np.ndarray | None = None
    """Default: 1."""
    alpha: np.ndarray | None = None
    """Default: the `alpha` given to `route`."""
    name: np.ndarray | None = None
    """Strings, as an object array."""


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Named nodes, directed links and demands. Get one from `read_network` or `from_networkx`."""

    nodes: Nodes
    links: Links
    demands: Demands | None = None
    """`None` makes every ordered pair of nodes a session with no upper bound."""
    paths: Paths | None = field(default=None, kw_only=True)
    """The paths that the input itself lists, for some or all of the sessions."""
    name: str = field(default="", kw_only=True)
    unit: str = field(default="", kw_only=True)
    """The unit of capacities and demands where the input states one, such as "bit/s"."""
    notices: tuple[str, ...] = field(default=(), kw_only=True)
    """What was dropped, merged or assumed while reading, as sentences."""

    @classmethod
    def from_networkx(
        cls,
        graph: nx.Graph,
        demands: Any = None,
        *,
        capacity: str | float = "capacity",
        default_capacity: float | None = None,
        length: str | None = "weight",
    ) -> Network:
        """Convert any NetworkX graph; an undirected edge becomes a link each way.

        Args:
            graph: A `Graph`, `DiGraph`, `MultiGraph` or `MultiDiGraph`.
            demands: `{(source, target): demand}`, `{source: {target: demand}}`, rows of
                `(source, target[, demand])`, or a square matrix in the order of `graph.nodes`
                whose zeros are not sessions. By default, every ordered pair with no upper bound.
            capacity: The edge attribute that holds the capacity, or one capacity for every edge.
            default_capacity: The capacity of the edges that lack the attribute.
            length: The edge attribute that holds the routing weight; `None` counts hops.
        """
        from torchnum.networks.graphs import convert_graph

        return convert_graph(
            graph, demands, capacity=capacity, default_capacity=default_capacity, length=length
        )

    @property
    def num_nodes(self) -> int:
        return len(self.nodes.ids)

    @property
    def num_links(self) -> int:
        return len(self.links.source)

    @property
    def num_sessions(self) -> int:
        if self.demands is None:
            return self.num_nodes * (self.num_nodes - 1)
        return len(self.demands.source)

    def endpoints(self, start: int = 0, stop: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The source and target node of the sessions `start:stop`.

        Without demands the sessions are all ordered pairs, by source and then by target.
        """
        if self.demands is not None:
            return self.demands.source[start:stop], self.demands.target[start:stop]
        start, stop, _ = slice(start, stop).indices(self.num_sessions)
        source, target = np.divmod(np.arange(start, stop), max(self.num_nodes - 1, 1))
        target += target >= source
        return source.astype(np.int32), target.astype(np.int32)

    def __repr__(self) -> str:
        name = f"{self.name!r}, " if self.name else ""
        pairs = " (all pairs)" if self.demands is None else ""
        return (
            f"Network({name}nodes={self.num_nodes}, links={self.num_links}, "
            f"sessions={self.num_sessions}{pairs})"
        )


def require_network(network: object) -> None:
    if not isinstance(network, Network):
        raise InputError(
            f"network must be a Network, not {type(network).__name__}; "
            "make one with read_network(file) or Network.from_networkx(graph)"
        )
