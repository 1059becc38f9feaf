"""A network as arrays: named nodes, directed links and the demands between nodes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchnum.errors import InputError
from torchnum.networks import graphs
from torchnum.networks.build import Edges, Locate, counted, make_links, tidy_nodes
from torchnum.networks.changes import Change, Editor, list_changes, scale_demands
from torchnum.networks.circuits import (
    bundle,
    circuits_of,
    edge_names,
    modules_per_link,
    per_link,
    separate,
)
from torchnum.networks.demands import Walks, check_demands
from torchnum.networks.parts import Circuits, Demands, Links, Nodes, Paths  # old pickles look here
from torchnum.networks.tiers import number_tiers

if TYPE_CHECKING:
    import networkx as nx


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
    _circuits: Circuits | None = field(default=None, kw_only=True)

    @classmethod
    def from_networkx(
        cls,
        graph: nx.Graph,
        demands: Any = None,
        *,
        capacity: str | float = "capacity",
        default_capacity: float | None = None,
        length: str | None = "weight",
        delay: str | None = "delay",
        price: str | None = "price",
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
            delay: The edge attribute that holds the delay, if any edge has it.
            price: The same for the price of one more unit of capacity.
        """
        attribute, override = (capacity, None) if isinstance(capacity, str) else (None, capacity)
        edges = graphs.list_edges(graph, "capacity" if capacity is None else attribute, length)
        edges = graphs.with_details(edges, graph, delay, price)
        nodes, name = graphs.describe_nodes(graph.nodes), str(graph.name)
        network = build_network(
            nodes, edges, capacity=override, default_capacity=default_capacity, name=name
        )
        if demands is None:
            return network
        return attach_demands(network, graphs.as_demands(demands, graph))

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

    @property
    def circuits(self) -> Circuits:
        """What the links are made of. If you replace a link's capacity, they keep their shares."""
        return circuits_of(self.links, self._circuits)

    @property
    def delay(self) -> np.ndarray | None:
        """Each link's delay, which is that of its slowest circuit. NaN where unknown."""
        circuits = self.circuits
        return per_link(circuits, circuits.delay, np.fmax)

    @property
    def price(self) -> np.ndarray | None:
        """For each link, the least price of one more unit of capacity. NaN where unknown."""
        circuits = self.circuits
        return per_link(circuits, circuits.price, np.fmin)

    @property
    def modules(self) -> np.ndarray | None:
        """For each link, a tuple of the `(capacity, cost)` pairs that can be bought."""
        return modules_per_link(self.circuits)

    def edge_names(self) -> list[str]:
        """The name to show for each value of `circuits.edge`."""
        return edge_names(self.nodes, self.circuits)

    def bundled(self) -> Network:
        """The network in which each link is one circuit, and parallel links fail together."""
        paths = None if self.paths is None else replace(self.paths, circuits=None)
        return replace(self, paths=paths, _circuits=bundle(self.links, self.circuits))

    def separated(self) -> Network:
        """The network in which each circuit that a listed path names is a link of its own."""
        if self.paths is None or self.paths.circuits is None:
            return self
        links, circuits, paths = separate(self.circuits, self.paths)
        return replace(self, links=links, paths=paths, _circuits=circuits)

    def changed(
        self,
        changes: Iterable[Change] = (),
        *,
        add: Iterable[Any] = (),
        remove: Iterable[Any] = (),
        capacity: Mapping[Any, float] | None = None,
        length: Mapping[Any, float] | None = None,
        scale: float = 1.0,
    ) -> Network:
        """A copy with other links or larger demands. It has the same nodes and sessions.

        A pair of nodes stands for every circuit between them, both ways, and a string for the
        circuit of that name. The order is `changes`, `remove`, `capacity`, `length`, `add`.

        Args:
            changes: From `read_changes`.
            add: New edges, as `(source, target, capacity[, length])`, or as dicts with those
                keys and any of `name`, `delay`, `price` and `directed`.
            remove: Pairs of nodes, or names.
            capacity: From a pair or a name to the new capacity of each of its circuits.
            length: The same for the routing weight.
            scale: Multiplies every demand.
        """
        if not isinstance(changes, Iterable) or isinstance(changes, str):
            raise InputError("changes must be what read_changes(file, network) returns")
        settings = {"capacity": capacity, "length": length}
        settings = {column: values for column, values in settings.items() if values is not None}
        network = replace(self, demands=scale_demands(self.demands, scale))
        if not (edits := [*changes, *list_changes(add, remove, settings)]):
            return network
        network = network.separated()
        editor = Editor(self.nodes, network.links, network.circuits)
        for edit in edits:
            editor.apply(edit)
        links, circuits, paths = editor.result(network.paths)
        notices = (*self.notices, *editor.notices)
        return replace(network, links=links, _circuits=circuits, paths=paths, notices=notices)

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


def build_network(
    nodes: Nodes,
    edges: Edges,
    *,
    capacity: float | None = None,
    default_capacity: float | None = None,
    name: str = "",
    locate: Locate | None = None,
) -> Network:
    """A network without demands; `attach_demands` adds them.

    Links keep the order of the edges, and an undirected edge's reverse link comes right after it.
    `capacity` and `default_capacity` apply to each listed edge, before parallel ones are summed.
    """
    links, circuits, notices = make_links(nodes, edges, capacity, default_capacity, locate)
    return Network(tidy_nodes(nodes), links, name=name, notices=tuple(notices), _circuits=circuits)


def attach_demands(
    network: Network, demands: Demands, walks: Walks | None = None, *, locate: Locate | None = None
) -> Network:
    """The network with these demands in place of any it had. Self-demands are dropped."""
    circuits = None if walks is None else network.circuits
    demands, of_tiers = number_tiers(demands)
    checked, paths = check_demands(network.nodes, network.links, demands, walks, locate, circuits)
    notices = (*network.notices, *of_tiers)
    if dropped := len(demands.source) - len(checked.source):
        notices += (f"Dropped {counted(dropped, 'self-demand')}.",)
    return replace(network, demands=checked, paths=paths, notices=notices)


def with_circuit_capacity(network: Network, capacity: np.ndarray) -> Network:
    """The same links, with a new capacity for each circuit. One of 0 is down."""
    circuits = replace(network.circuits, capacity=capacity)
    total = np.bincount(circuits.link, capacity, network.num_links).astype(float)
    return replace(network, links=replace(network.links, capacity=total), _circuits=circuits)


def require_network(network: object) -> None:
    if not isinstance(network, Network):
        raise InputError(
            f"network must be a Network, not {type(network).__name__}; "
            "make one with read_network(file) or Network.from_networkx(graph)"
        )
