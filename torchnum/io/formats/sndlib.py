"""What an SNDlib instance means, whichever of the two forms it was written in."""

from dataclasses import dataclass, field, replace

import numpy as np

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.formats.contents import Topology, Traffic
from torchnum.io.formats.links import HOPS, LinkOptions, listed_both_ways
from torchnum.io.formats.records import Entries, Record, assemble, plain_number, positions
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.units import parse_unit
from torchnum.io.wording import quoted
from torchnum.networks.build import Edges, counted
from torchnum.networks.circuits import objects
from torchnum.networks.demands import Walks
from torchnum.networks.parts import Demands


@dataclass
class Sections:
    """An instance as it is written. A path has the id of its `demand`, and a list of `links`.

    A link's `modules` is a list in which capacities and costs alternate.
    """

    demands: Entries
    unit: str
    nodes: list[Record] = field(default_factory=list)
    links: list[Record] = field(default_factory=list)
    paths: list[Record] = field(default_factory=list)


def sndlib_topology(sections: Sections, document: Document, options: LinkOptions) -> Topology:
    """The network, with its demands and admissible paths."""
    modules = objects([_take_modules(link, document) for link in sections.links])
    for link in sections.links:
        if plain_number(link, "capacity") == 0:  # nothing is pre-installed, so it is unknown
            link.attributes["capacity"] = None
    options = replace(options, length_attribute=options.length_attribute or HOPS)
    topology = assemble(
        document, sections.nodes, sections.links, False, options, parse_unit(sections.unit)
    )
    names = objects([str(link.attributes.get("id") or "") for link in sections.links])
    edges = replace(topology.edges, name=names, row=None)
    if any(modules):
        edges = replace(edges, modules=modules)
        if edges.price is None:
            least = [min((cost / size for size, cost in each), default=np.inf) for each in modules]
            edges = replace(edges, price=np.array(least))
    topology = replace(topology, edges=edges)
    if options.directed is None:
        # The format does not say. An instance that lists each direction must not be doubled.
        one_way = listed_both_ways(np.asarray(edges.source), np.asarray(edges.target))
        topology = replace(topology, edges=replace(edges, directed=one_way))
        if one_way.any():
            share = counted(int(one_way.sum()), "link")
            document.note(f"assumed directed for the {share} listed in both directions.")
    if not np.all(topology.edges.directed):
        document.note(
            "gave each direction of a link its full capacity, which is SNDlib's BIDIRECTED link "
            "model. In its UNDIRECTED model the two would share it."
        )
    if any(modules):
        document.note("its modules are on offer and not installed, so they add no capacity.")
    if not sections.demands.columns["id"]:
        return topology
    traffic = sndlib_traffic(sections, document, NodeIndex(topology.nodes), topology.edges)
    return replace(topology, traffic=traffic)


def sndlib_traffic(
    sections: Sections, document: Document, index: NodeIndex, edges: Edges | None = None
) -> Traffic:
    """The demands and admissible paths. The instance's own `edges` tell parallel links apart."""
    rows = sections.demands
    hops = np.fmin(rows.numbers("max_path_length"), np.inf)  # a blank is no limit
    value = rows.numbers("demand_value", required=not document.in_series)
    routing_unit = rows.numbers("routing_unit")
    demands = Demands(
        *rows.ends(index),
        np.where(np.isnan(routing_unit), 1, routing_unit) * value,
        name=np.array(rows.names("id"), object),
        max_hops=None if np.isinf(hops).all() else hops,
    )
    walks = _walks(sections, demands, index, edges) if sections.paths else None
    return Traffic(demands, rows.locate, parse_unit(sections.unit), walks)


def _take_modules(link: Record, document: Document) -> tuple[tuple[float, float], ...]:
    """The `(capacity, cost)` pairs on offer. Routing needs none, so bad ones are passed over."""
    try:
        pairs = np.array(link.attributes.pop("modules", []), float).reshape(-1, 2)
    except ValueError:
        pairs = np.full((1, 2), np.nan)
    if not np.isfinite(pairs).all():
        document.note("ignored modules that are not pairs of a capacity and a cost.")
        return ()
    return tuple((size, cost) for size, cost in pairs.tolist() if size > 0)


def _walks(sections: Sections, demands: Demands, index: NodeIndex, edges: Edges | None) -> Walks:
    """Each path as nodes. Its links may be written against the direction of travel."""
    session_of, link_of = (
        positions(sections.demands.records(), "demand"),
        positions(sections.links, "link"),
    )
    ends = np.column_stack(Entries.of(sections.links, ("source", "target")).ends(index)).tolist()
    one_way = np.broadcast_to(np.asarray(edges.directed if edges else False), len(ends))
    sessions, ptr, nodes, arrivals, circuits = [], [0], [], [], []
    for path in sections.paths:
        session = _look_up(path.name("demand"), session_of, "demand", path)
        links = [_look_up(link, link_of, "link", path) for link in path.attributes["links"]]
        here = int(demands.source[session])
        if links and here not in ends[links[0]]:
            links.reverse()
        nodes.append(here)
        named = []
        for link in links:
            name = str(sections.links[link].attributes["id"])
            if here not in ends[link]:
                raise InputError(
                    f"{path.where}: the path breaks off at {quoted(name)}. List its links in "
                    "order, from the demand's source to its target."
                )
            if here == ends[link][0] or not one_way[link]:
                named.append(name)
            here = sum(ends[link]) - here
            nodes.append(here)
        arrivals += [0, *links]
        circuits.append(tuple(named))
        sessions.append(session)
        ptr.append(len(nodes))
    if edges is None:
        return Walks(sessions, ptr, nodes)
    lengths = None if edges.length is None else np.asarray(edges.length)[arrivals]
    return Walks(sessions, ptr, nodes, lengths, circuits)


def _look_up(name: str, position: dict[str, int], kind: str, path: Record) -> int:
    if name not in position:
        raise InputError(
            f"{path.where}: the path names the {kind} {quoted(name)}, which the file does not "
            "list. Correct the name."
        )
    return position[name]
