"""A network as node-link JSON, which `read_network` and NetworkX read."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from math import isfinite, isnan
from typing import Any

import numpy as np

from torchnum.io.report.display import csv_cell
from torchnum.io.tables.units import is_number
from torchnum.networks.circuits import groups, objects, ranks
from torchnum.networks.network import Network
from torchnum.networks.parts import Circuits

_OF_CIRCUITS = {
    "capacity": "capacity",
    "length": "weight",
    "name": "name",
    "delay": "delay",
    "price": "price",
}
_OF_SESSIONS = ("name", "demand", "weight", "alpha", "minimum", "tier", "max_hops")

Entry = dict[str, Any]


def network_json(network: Network, *, demands: bool = True) -> Iterator[bytes]:
    """An entry a line. It keeps no modules, only the price that follows from them."""
    about = {"name": network.name}
    if network.unit:
        about |= {"capacity_unit": network.unit, "demand_unit": network.unit}
    circuits = network.circuits
    if named := _ambiguous_circuits(network):
        own = [""] * len(circuits.link) if circuits.name is None else circuits.name
        circuits = replace(circuits, name=objects([named.get(*each) for each in enumerate(own)]))
    rows = _one_direction(circuits)
    head = {"directed": rows is None, "multigraph": True, "graph": about}
    lists = {
        "nodes": _nodes(network),
        "edges": _edges(network, circuits, np.arange(len(circuits.link)) if rows is None else rows),
    }
    if demands and network.demands is not None:
        lists["demands"] = _demands(network)
    yield json.dumps(head)[:-1].encode()
    for key, entries in lists.items():
        yield f',\n"{key}": ['.encode()
        for at, entry in enumerate(entries):
            yield f"{',' * (at > 0)}\n  {json.dumps(entry, allow_nan=False)}".encode()
        yield b"\n]"
    yield b"}\n"


def _node_references(network: Network) -> list[str]:
    """What a table of demands or paths calls each node, so that it can mean no other.

    A spreadsheet would take some names for formulas, so those too are marked as ids.
    """
    ids, labels = [str(each) for each in network.nodes.ids], network.nodes.labels
    own = dict(zip(ids, labels, strict=True))
    crossed = any(label in own and label != node for node, label in own.items())
    return [f"id:{each}" if crossed or _is_formula(each) else each for each in ids]


def listed_paths(network: Network) -> Iterator[tuple[int, dict[str, str]]]:
    """The session of each, and its source, target, path and circuits as a table has them.

    A path over an ambiguous link of several circuits is listed once for each.
    """
    if (paths := network.paths) is None:
        return
    nodes, links, link_of = _node_references(network), network.links, network.circuits.link
    choices = defaultdict(list)
    for circuit, name in _ambiguous_circuits(network).items():
        choices[int(link_of[circuit])].append(name)
    crossed, heads, ptr = paths.links.tolist(), links.target.tolist(), paths.ptr.tolist()
    sources = network.endpoints()[0].tolist()
    for path, session in enumerate(paths.session.tolist()):
        own = crossed[ptr[path] : ptr[path + 1]]
        hops = [nodes[sources[session]], *(nodes[heads[link]] for link in own)]
        cells = {"source": hops[0], "target": hops[-1], "path": " -> ".join(hops)}
        for names in product(*(choices[link] for link in own if link in choices)):
            yield session, cells | {"circuits": "; ".join(names)}


def _ambiguous_circuits(network: Network) -> dict[int, str]:
    """Those that listed paths must name, since a step between two nodes takes the shortest link.

    Each has its edge's name, unless a list of names could not hold that or another has it too.
    """
    if network.paths is None:
        return {}
    circuits, links, shown = network.circuits, network.links, network.edge_names()
    ends = list(zip(links.source.tolist(), links.target.tolist(), strict=True))
    lengths = defaultdict(list)
    for pair, length in zip(ends, links.length.tolist(), strict=True):
        lengths[pair].append(length)
    keys = [(shown[edge], ends[at]) for edge, at in zip(circuits.edge, circuits.link, strict=True)]
    uses, found = Counter(keys), {}
    rank = ranks(groups(circuits.source, circuits.target)[0])
    for at, (name, pair) in enumerate(keys):
        if sum(each <= circuits.length[at] for each in lengths[pair]) > 1:
            unfit = _is_formula(name) or re.search("[,;|]", name) or is_number(name)
            found[at] = f"circuit {rank[at] + 1}" if unfit or uses[name, pair] > 1 else name
    return found


def _is_formula(text: str) -> bool:
    return csv_cell(text).lstrip('"')[:1] == "'"


def _one_direction(circuits: Circuits) -> np.ndarray | None:
    """The first circuit of each edge, if the next one is always the same but for its direction."""
    ends = circuits.source, circuits.target
    columns = [getattr(circuits, name) for name in (*_OF_CIRCUITS, "edge")]
    pairs = [ends, ends[::-1], *((each, each) for each in columns if each is not None)]
    alike = all(np.array_equal(a[::2], b[1::2], equal_nan=a.dtype.kind == "f") for a, b in pairs)
    return np.arange(0, len(circuits.link), 2) if alike else None


def _nodes(network: Network) -> Iterator[Entry]:
    nodes = network.nodes
    for at, (node, label) in enumerate(zip(nodes.ids, nodes.labels, strict=True)):
        entry: Entry = {"id": str(node)} | ({} if label == str(node) else {"label": label})
        if nodes.coordinates is not None and np.isfinite(nodes.coordinates[at]).all():
            entry["pos"] = nodes.coordinates[at].tolist()
        yield entry


def _edges(network: Network, circuits: Circuits, rows: np.ndarray) -> Iterator[Entry]:
    ids = [str(each) for each in network.nodes.ids]
    columns = _columns(circuits, _OF_CIRCUITS)
    for row in rows.tolist():
        ends = {"source": ids[circuits.source[row]], "target": ids[circuits.target[row]]}
        yield ends | _cells(columns, row)


def _demands(network: Network) -> Iterator[Entry]:
    """The rows that give a session's paths share its name."""
    nodes, (source, target) = _node_references(network), network.endpoints()
    columns = _columns(network.demands, {each: each for each in _OF_SESSIONS})
    routes: dict[int, list[Entry]] = {}
    for session, cells in listed_paths(network):
        routes.setdefault(session, []).append({key: text for key, text in cells.items() if text})
    if routes and len({*columns.get("name", ())} - {""}) < len(source):
        columns["name"] = [f"session {at}" for at in range(len(source))]
    for session in range(len(source)):
        ends = {"source": nodes[source[session]], "target": nodes[target[session]]}
        for route in routes.get(session, [{}]):
            yield ends | _cells(columns, session) | route


def _columns(table: Any, headings: dict[str, str]) -> dict[str, list[Any]]:
    found = {heading: getattr(table, name) for name, heading in headings.items()}
    return {heading: each.tolist() for heading, each in found.items() if each is not None}


def _cells(columns: dict[str, list[Any]], row: int) -> Entry:
    """JSON has no infinite number, so that is text. What is unknown is left out."""
    cells = {heading: each[row] for heading, each in columns.items()}
    return {
        heading: value if isinstance(value, str) or isfinite(value) else "inf"
        for heading, value in cells.items()
        if (value != "" if isinstance(value, str) else not isnan(value))
    }
