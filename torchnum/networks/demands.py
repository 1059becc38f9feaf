"""Checking demands, and the paths listed with them, against a network."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from torchnum.errors import InputError
from torchnum.networks.build import Locate, refuse_first
from torchnum.networks.circuits import edge_names, objects
from torchnum.networks.parts import Circuits, Demands, Links, Nodes, Paths

_CONVERSION = 1e-12  # the relative error of a change of units


@dataclass(frozen=True, eq=False)
class Walks:
    """Listed paths: walk `w` serves demand `session[w]` and visits `nodes[ptr[w]:ptr[w + 1]]`.

    Both ends are included. A demand may have any number of walks, in any order.
    """

    session: ArrayLike
    ptr: ArrayLike
    nodes: ArrayLike
    length: ArrayLike | None = None
    """Beside each entry of `nodes`, the length of the link that arrives there.

    It picks among parallel links. Without it, or where none matches, the shortest is taken.
    """
    circuits: Sequence[tuple[str, ...]] | None = None
    """For each walk, the names of any circuits that it must take."""


def check_demands(
    nodes: Nodes,
    links: Links,
    demands: Demands,
    walks: Walks | None,
    locate: Locate | None,
    circuits: Circuits | None = None,
) -> tuple[Demands, Paths | None]:
    """The demands between distinct nodes, with defaults filled in, and their listed paths."""
    source, target = np.asarray(demands.source, np.int32), np.asarray(demands.target, np.int32)
    kept = np.flatnonzero(source != target)
    labels = nodes.labels

    def describe(session: int) -> str:
        row = int(kept[session])
        ends = f"the session from {labels[source[row]]!r} to {labels[target[row]]!r}"
        return f"{locate(row)}: {ends}" if locate else ends

    def column(name: str, default: float, finite: bool = False) -> np.ndarray | None:
        if getattr(demands, name) is None:
            return None
        values = np.asarray(getattr(demands, name), float)[kept]
        rule = f"has {name} {{:g}}; it must be {'finite and ' if finite else ''}0 or more"
        refuse_first((values < 0) | (np.isinf(values) & finite), values, describe, rule)
        values[np.isnan(values)] = default
        return values

    demand, minimum = column("demand", np.inf), column("minimum", 0.0, finite=True)
    if demand is not None and minimum is not None:
        rule = "has minimum {:g}, which is above its demand; lower the one or raise the other"
        refuse_first(minimum > demand * (1 + _CONVERSION), minimum, describe, rule)
        minimum = np.minimum(minimum, demand)
    if (tier := column("tier", np.nan, finite=True)) is not None:
        refuse_first(tier % 1 > 0, tier, describe, "has tier {:g}; it must be a whole number")
        tier[np.isnan(tier)] = tier.max(initial=0, where=~np.isnan(tier))
    if (hops := column("max_hops", np.inf)) is not None:
        rule = "has max_hops {:g}; it must be a whole number"
        refuse_first(hops != np.floor(hops), hops, describe, rule)
    checked = Demands(
        source[kept],
        target[kept],
        demand=demand,
        weight=column("weight", 1.0, finite=True),
        alpha=column("alpha", np.nan),
        name=None if demands.name is None else np.asarray(demands.name, object)[kept],
        minimum=minimum,
        tier=tier,
        tier_name=None if demands.tier_name is None else demands.tier_name[kept],
        max_hops=hops,
    )
    if walks is None or not np.size(walks.session):
        return checked, None
    session_of_row = np.full(len(source), -1)
    session_of_row[kept] = np.arange(len(kept))
    paths, order = _follow(labels, links, checked, walks, session_of_row, describe)
    if circuits is not None and walks.circuits is not None and any(walks.circuits):
        wanted = [walks.circuits[walk] for walk in order.tolist()]
        paths = _take_circuits(nodes, links, circuits, paths, wanted, describe)
    return checked, paths


def gather(ptr: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a selection of the rows of a ragged array: their own `ptr`, and their entries' places."""
    sizes = ptr[rows + 1] - ptr[rows]
    new_ptr = np.concatenate([[0], np.cumsum(sizes)])
    return new_ptr, np.repeat(ptr[rows] - new_ptr[:-1], sizes) + np.arange(new_ptr[-1])


def select_paths(paths: Paths, rows: np.ndarray) -> Paths:
    ptr, places = gather(paths.ptr, rows)
    circuits = None if paths.circuits is None else paths.circuits[places]
    return Paths(paths.session[rows], ptr, paths.links[places], circuits)


def join_paths(parts: Sequence[Paths]) -> Paths:
    """One part after the other, whatever their sessions."""
    return Paths(
        np.concatenate([part.session for part in parts]),
        np.concatenate([[0], *(np.diff(part.ptr) for part in parts)]).cumsum(),
        np.concatenate([part.links[part.ptr[0] : part.ptr[-1]] for part in parts]),
    )


def _follow(
    labels: Sequence[str],
    links: Links,
    demands: Demands,
    walks: Walks,
    session_of_row: np.ndarray,
    describe: Locate,
) -> tuple[Paths, np.ndarray]:
    """Turn walks over nodes into paths over links, grouped by session. Also each path's walk."""
    session = session_of_row[np.asarray(walks.session, np.int64)]
    order = np.argsort(session, kind="stable")[np.count_nonzero(session < 0) :]
    session = session[order]
    ptr, places = gather(np.asarray(walks.ptr, np.int64), order)
    nodes = np.asarray(walks.nodes, np.int64)[places]
    walk = np.repeat(np.arange(len(session)), np.diff(ptr))
    astray = np.diff(ptr) < 2
    if not astray.any():
        first, last = nodes[ptr[:-1]], nodes[ptr[1:] - 1]
        astray = (first != demands.source[session]) | (last != demands.target[session])
    if astray.any():
        raise InputError(
            f"{describe(session[astray.argmax()])} has a path that does not join those two nodes; "
            "list it from the source to the target, both included"
        )
    _refuse_loops(labels, nodes, walk, lambda looping: describe(session[looping]))

    arrivals = np.flatnonzero(np.diff(walk, prepend=-1) == 0)
    length = None if walks.length is None else np.asarray(walks.length, float)[places[arrivals]]
    found = _find_links(links, len(labels), nodes[arrivals - 1], nodes[arrivals], length)
    if (found < 0).any():
        step = arrivals[(found < 0).argmax()]
        tail, head = (labels[node] for node in nodes[step - 1 : step + 1])
        raise InputError(
            f"{describe(session[walk[step]])} has a path that steps from {tail!r} to {head!r}, "
            "but no link does; list every node along the path"
        )
    return Paths(session, ptr - np.arange(len(ptr)), found.astype(np.int32)), order


def _take_circuits(
    nodes: Nodes,
    links: Links,
    circuits: Circuits,
    paths: Paths,
    wanted: list[tuple[str, ...]],
    describe: Locate,
) -> Paths:
    """Move the steps of each path onto the circuits that it names."""
    ends = circuits.source.tolist(), circuits.target.tolist()
    shown = objects(edge_names(nodes, circuits))[circuits.edge]
    known: dict[tuple[str, int, int], int] = {}
    for names in (shown, *([] if circuits.name is None else [circuits.name])):
        known |= {key: at for at, key in enumerate(zip(names, *ends, strict=True))}
    tail, head = links.source[paths.links].tolist(), links.target[paths.links].tolist()
    named = np.full(len(paths.links), -1)
    for path, own in enumerate(wanted):
        for name in own:
            steps = range(paths.ptr[path], paths.ptr[path + 1])
            step = next((at for at in steps if (name, tail[at], head[at]) in known), None)
            if step is None or named[step] not in (-1, known[name, tail[step], head[step]]):
                fault = "no circuit of that name lies along it"
                if step is not None:
                    fault = "it names another circuit for that step too"
                raise InputError(
                    f"{describe(paths.session[path])} has a path over {name!r:.60}, but {fault}"
                )
            named[step] = known[name, tail[step], head[step]]
    taken = np.where(named < 0, paths.links, circuits.link[named]).astype(np.int32)
    named[np.bincount(circuits.link)[taken] == 1] = -1
    return Paths(paths.session, paths.ptr, taken, named if (named >= 0).any() else None)


def _refuse_loops(
    labels: Sequence[str], nodes: np.ndarray, walk: np.ndarray, describe: Locate
) -> None:
    visits = np.sort(walk * len(labels) + nodes)
    repeats = visits[1:][visits[1:] == visits[:-1]]
    if len(repeats):
        looping, node = divmod(int(repeats[0]), len(labels))
        raise InputError(
            f"{describe(looping)} has a path that visits {labels[node]!r} twice; remove the loop"
        )


def _find_links(
    links: Links, num_nodes: int, tail: np.ndarray, head: np.ndarray, length: np.ndarray | None
) -> np.ndarray:
    """The link for each step from `tail` to `head`, or -1."""
    keys = links.source.astype(np.int64) * num_nodes + links.target
    order = np.lexsort((links.length, keys))
    wanted = tail * num_nodes + head
    first = np.searchsorted(keys[order], wanted)
    parallel = np.searchsorted(keys[order], wanted, side="right") - first
    found = np.where(parallel > 0, np.append(order, -1)[first], -1)
    if length is not None:
        for rank in range(1, int(parallel.max(initial=0))):
            steps = np.flatnonzero(parallel > rank)
            other = order[first[steps] + rank]
            found[steps] = np.where(links.length[other] == length[steps], other, found[steps])
    return found
