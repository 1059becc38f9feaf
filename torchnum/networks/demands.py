"""Checking demands, and the paths listed with them, against a network."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from torchnum.errors import InputError
from torchnum.networks.build import Locate, counted, refuse_first
from torchnum.networks.network import Demands, Network, Paths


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


def attach_demands(
    network: Network, demands: Demands, walks: Walks | None = None, *, locate: Locate | None = None
) -> Network:
    """The network with these demands in place of any it had. Self-demands are dropped."""
    source, target = np.asarray(demands.source, np.int32), np.asarray(demands.target, np.int32)
    kept = np.flatnonzero(source != target)
    labels = network.nodes.labels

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

    checked = Demands(
        source[kept],
        target[kept],
        demand=column("demand", np.inf),
        weight=column("weight", 1.0, finite=True),
        alpha=column("alpha", np.nan),
        name=None if demands.name is None else np.asarray(demands.name, object)[kept],
    )
    notices = network.notices
    if dropped := len(source) - len(kept):
        notices += (f"Dropped {counted(dropped, 'self-demand')}.",)
    network = replace(network, demands=checked, paths=None, notices=notices)
    if walks is None or not np.size(walks.session):
        return network
    session_of_row = np.full(len(source), -1)
    session_of_row[kept] = np.arange(len(kept))
    return replace(network, paths=_follow(network, walks, session_of_row, describe))


def gather(ptr: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a selection of the rows of a ragged array: their own `ptr`, and their entries' places."""
    sizes = ptr[rows + 1] - ptr[rows]
    new_ptr = np.concatenate([[0], np.cumsum(sizes)])
    return new_ptr, np.repeat(ptr[rows] - new_ptr[:-1], sizes) + np.arange(new_ptr[-1])


def _follow(network: Network, walks: Walks, session_of_row: np.ndarray, describe: Locate) -> Paths:
    """Turn walks over nodes into paths over links, grouped by session."""
    session = session_of_row[np.asarray(walks.session, np.int64)]
    order = np.argsort(session, kind="stable")[np.count_nonzero(session < 0) :]
    session = session[order]
    ptr, places = gather(np.asarray(walks.ptr, np.int64), order)
    nodes = np.asarray(walks.nodes, np.int64)[places]
    walk = np.repeat(np.arange(len(session)), np.diff(ptr))
    _check_walks(network, session, ptr, nodes, walk, describe)

    arrivals = np.flatnonzero(np.diff(walk, prepend=-1) == 0)
    length = None if walks.length is None else np.asarray(walks.length, float)[places[arrivals]]
    links = _find_links(network, nodes[arrivals - 1], nodes[arrivals], length)
    if (links < 0).any():
        step = arrivals[(links < 0).argmax()]
        tail, head = (network.nodes.labels[node] for node in nodes[step - 1 : step + 1])
        raise InputError(
            f"{describe(session[walk[step]])} has a path that steps from {tail!r} to {head!r}, "
            "but no link does; list every node along the path"
        )
    return Paths(session, ptr - np.arange(len(ptr)), links.astype(np.int32))


def _check_walks(
    network: Network,
    session: np.ndarray,
    ptr: np.ndarray,
    nodes: np.ndarray,
    walk: np.ndarray,
    describe: Locate,
) -> None:
    source, target = network.endpoints()
    astray = np.diff(ptr) < 2
    if not astray.any():
        astray = (nodes[ptr[:-1]] != source[session]) | (nodes[ptr[1:] - 1] != target[session])
    if astray.any():
        raise InputError(
            f"{describe(session[astray.argmax()])} has a path that does not join those two nodes; "
            "list it from the source to the target, both included"
        )
    visits = np.sort(walk * network.num_nodes + nodes)
    repeats = visits[1:][visits[1:] == visits[:-1]]
    if len(repeats):
        looping, node = divmod(int(repeats[0]), network.num_nodes)
        raise InputError(
            f"{describe(session[looping])} has a path that visits "
            f"{network.nodes.labels[node]!r} twice; remove the loop"
        )


def _find_links(
    network: Network, tail: np.ndarray, head: np.ndarray, length: np.ndarray | None
) -> np.ndarray:
    """The link for each step from `tail` to `head`, or -1."""
    links = network.links
    keys = links.source.astype(np.int64) * network.num_nodes + links.target
    order = np.lexsort((links.length, keys))
    wanted = tail * network.num_nodes + head
    first = np.searchsorted(keys[order], wanted)
    parallel = np.searchsorted(keys[order], wanted, side="right") - first
    found = np.where(parallel > 0, np.append(order, -1)[first], -1)
    if length is not None:
        for rank in range(1, int(parallel.max(initial=0))):
            steps = np.flatnonzero(parallel > rank)
            other = order[first[steps] + rank]
            found[steps] = np.where(links.length[other] == length[steps], other, found[steps])
    return found
