"""The circuits that make up links: merging them, pairing their directions, and naming them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from torchnum.networks.parts import Circuits, Links, Nodes, Paths

BLANKS: dict[str, Any] = {"name": "", "delay": np.nan, "price": np.nan, "modules": ()}
"""The optional columns of circuits, and what stands in each for a missing value."""


def take(table: Any, rows: np.ndarray) -> Any:
    """Some rows of a dataclass of columns. A column that is None or one value stays as it is."""
    columns = ((each.name, getattr(table, each.name)) for each in fields(table))
    return replace(table, **{k: np.asarray(v)[rows] for k, v in columns if np.ndim(v)})


def objects(values: Sequence[Any]) -> np.ndarray:
    """A vector of objects, even if they are tuples."""
    return np.fromiter(values, object, len(values))


def groups(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in order of appearance: each row's group, and each group's first."""
    keys = tuple(key for key in keys if (key != key[:1]).any()) or keys[:1]  # spares sorts
    order = np.lexsort(keys)
    leads = np.arange(len(order)) == 0
    for key in keys:
        leads[1:] |= key[order[1:]] != key[order[:-1]]
    first = np.empty_like(order)
    first[order] = order[leads][leads.cumsum() - 1]
    is_first = first == np.arange(len(first))
    return (is_first.cumsum() - 1)[first], np.flatnonzero(is_first)


def ranks(group: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Each row's place in its group, from 0: by `keys`, the last first, and then by position."""
    order = np.lexsort((*keys, group))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return rank


def merge(circuits: Circuits, apart: np.ndarray | None = None) -> tuple[Links, Circuits]:
    """Sum the circuits with the same ends and length into links, unless `apart` differs."""
    own = () if apart is None else (apart,)
    link, first = groups(circuits.length, _packed(circuits.source, circuits.target), *own)
    capacity = np.bincount(link, circuits.capacity, len(first)).astype(float)
    links = Links(circuits.source[first], circuits.target[first], capacity, circuits.length[first])
    return links, replace(circuits, link=link)


def pair_directions(circuits: Circuits) -> Circuits:
    """Make one edge of each circuit that is alone in its edge and one that runs the other way.

    Equal names go together first, then equal lengths and capacities, and then the rest by length.
    """
    edge, ends = circuits.edge.copy(), _ends(circuits)
    name, named = np.zeros(len(edge), np.int64), np.zeros(len(edge), bool)
    length, capacity = circuits.length, circuits.capacity
    alone = np.flatnonzero(np.bincount(edge)[edge] == 1)
    neighbours, _ = groups(ends[alone])
    alone = alone[np.bincount(neighbours)[neighbours] > 1]
    if circuits.name is not None:
        name[alone] = np.unique(circuits.name[alone], return_inverse=True)[1]
        named = circuits.name != ""
    for alike, among in (((name,), named), ((length, capacity), None), ((), None)):
        rows = alone if among is None else alone[among[alone]]
        kind, _ = groups(*(key[rows] for key in (ends, *alike)))
        way = 2 * kind + (circuits.source[rows] < circuits.target[rows])
        pair, first = groups(kind, ranks(way, name[rows], capacity[rows], length[rows]))
        edge[rows] = edge[rows[first[pair]]]
        alone = alone[np.bincount(edge)[edge[alone]] == 1]
    return replace(circuits, edge=groups(edge)[0])


def circuits_of(links: Links, listed: Circuits | None) -> Circuits:
    """The `listed` circuits, brought in line with links that may have been replaced since."""
    count = len(links.source)
    if listed is None or not _belong(listed, links):
        each = np.arange(count)
        columns = links.source, links.target, links.capacity, links.length
        return pair_directions(Circuits(*columns, link=each, edge=each))
    link, capacity = listed.link, listed.capacity
    total = np.bincount(link, capacity, count)[link]
    wanted = links.capacity[link]
    if (resized := ~np.isclose(total, wanted, rtol=1e-12, atol=0)).any():
        even = 1 / np.bincount(link)[link]
        share = np.divide(capacity, total, out=even, where=(total > 0) & (total < np.inf))
        scaled = np.multiply(share, wanted, out=np.zeros(len(link)), where=share > 0)
        capacity = np.where(resized, scaled, capacity)
    return replace(listed, capacity=capacity, length=links.length[link])


def per_link(circuits: Circuits, values: np.ndarray | None, choose: np.ufunc) -> np.ndarray | None:
    """One value for each link, chosen among its circuits' by `np.fmin` or `np.fmax`."""
    if values is None:
        return None
    chosen = np.full(circuits.link.max(initial=-1) + 1, np.nan)
    choose.at(chosen, circuits.link, values)
    return chosen


def modules_per_link(circuits: Circuits) -> np.ndarray | None:
    """What any of each link's circuits has on offer."""
    if circuits.modules is None:
        return None
    offers: list[set] = [set() for _ in range(circuits.link.max(initial=-1) + 1)]
    for link, modules in zip(circuits.link.tolist(), circuits.modules, strict=True):
        offers[link].update(modules)
    return objects([tuple(sorted(each)) for each in offers])


def bundle(links: Links, circuits: Circuits) -> Circuits:
    """One circuit for each link, and one edge for each pair of nodes."""
    return Circuits(
        links.source,
        links.target,
        links.capacity,
        links.length,
        link=np.arange(len(links.source)),
        edge=groups(_ends(links))[0],
        delay=per_link(circuits, circuits.delay, np.fmax),
        price=per_link(circuits, circuits.price, np.fmin),
        modules=modules_per_link(circuits),
    )


def separate(circuits: Circuits, paths: Paths) -> tuple[Links, Circuits, Paths]:
    """Make a link of each circuit that a path names, both ways. Other paths take what remains."""
    named = np.full(len(paths.links), -1) if paths.circuits is None else paths.circuits
    alone = np.isin(circuits.edge, circuits.edge[named[named >= 0]])
    links, parted = merge(circuits, np.where(alone, -1 - np.arange(len(alone)), circuits.link))
    pooled_first = np.argsort(alone, kind="stable")
    stands_for = pooled_first[np.unique(circuits.link[pooled_first], return_index=True)[1]]
    taken = parted.link[np.where(named >= 0, named, stands_for[paths.links])]
    return links, parted, Paths(paths.session, paths.ptr, taken.astype(np.int32))


def set_apart(circuits: Circuits, chosen: np.ndarray) -> tuple[Links, Circuits]:
    """Make a link of each `chosen` circuit, both ways. They come last, after what is pooled."""
    alone = np.isin(circuits.edge, circuits.edge[chosen])
    links, parted = merge(circuits, np.where(alone, -1 - np.arange(len(alone)), circuits.link))
    order = np.argsort(np.bincount(parted.link, alone), kind="stable")
    return take(links, order), replace(parted, link=order.argsort()[parted.link])


def edge_names(nodes: Nodes, circuits: Circuits) -> list[str]:
    """`A - B`. A parallel edge goes by its own name if that is unique, or else by `A - B #2`."""
    _, first = groups(circuits.edge)
    edges, node = take(circuits, first), nodes.names()
    pair, _ = groups(_ends(edges))
    own = [""] * len(first) if edges.name is None else edges.name.tolist()
    uses, parallel = Counter(own), np.bincount(pair)[pair] > 1
    names = []
    for edge, rank in enumerate(ranks(pair).tolist()):
        name = f"{node[edges.source[edge]]} - {node[edges.target[edge]]}"
        if parallel[edge]:
            name = own[edge] if own[edge] and uses[own[edge]] == 1 else f"{name} #{rank + 1}"
        names.append(name)
    return names


def _ends(table: Links | Circuits) -> np.ndarray:
    """A key for each row's pair of nodes, whichever way it runs."""
    return _packed(np.minimum(table.source, table.target), np.maximum(table.source, table.target))


def _packed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.astype(np.int64) << 32 | second


def _belong(circuits: Circuits, links: Links) -> bool:
    link = circuits.link
    return (
        link.max(initial=-1) + 1 == len(links.source)
        and np.array_equal(links.source[link], circuits.source)
        and np.array_equal(links.target[link], circuits.target)
    )
