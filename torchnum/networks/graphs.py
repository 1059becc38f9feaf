"""The parts of a network, from a NetworkX graph and from demands as Python holds them.

NetworkX and SciPy load on first use, since reading a file needs neither.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import numpy as np

from torchnum.errors import InputError
from torchnum.networks.build import Edges
from torchnum.networks.circuits import objects
from torchnum.networks.parts import Demands, Nodes

if TYPE_CHECKING:
    import networkx as nx

_COORDINATE_KEYS = (("Longitude", "Latitude"), ("longitude", "latitude"), ("x", "y"))
_DEMAND_FORMS = (
    "demands must be {(source, target): demand}, {source: {target: demand}}, "
    "rows of (source, target[, demand]), or a square matrix"
)


def list_edges(graph: nx.Graph, capacity: str | None, length: str | None) -> Edges:
    """The edges of `graph`, with the attributes of these names."""
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"graph must be a NetworkX graph, not {type(graph).__name__}; read_network reads a file"
        )
    position = {node: index for index, node in enumerate(graph)}
    listed = list(graph.edges(data=True))
    return Edges(
        [position[source] for source, _, _ in listed],
        [position[target] for _, target, _ in listed],
        capacity=None if capacity is None else _edge_column(listed, "capacity", capacity),
        length=None if length is None else _edge_column(listed, "length", length),
        directed=graph.is_directed(),
    )


def with_details(edges: Edges, graph: nx.Graph, delay: str | None, price: str | None) -> Edges:
    """Add the names, delays and prices. An attribute that was not asked for may hold anything."""
    listed = list(graph.edges(data=True))
    present = {key for _, _, data in listed for key in data}
    details: dict[str, Any] = {}
    for option, attribute in (("delay", delay), ("price", price)):
        if attribute is None or (attribute == option and attribute not in present):
            continue
        try:
            details[option] = np.array(_edge_column(listed, option, attribute), float)
        except InputError:
            if attribute != option:
                raise
    keys = [key for *_, key in graph.edges] if graph.is_multigraph() else [None] * len(listed)
    names = [data.get("name", key) for (_, _, data), key in zip(listed, keys, strict=True)]
    if any(isinstance(name, str) for name in names):
        details["name"] = objects([name if isinstance(name, str) else "" for name in names])
    return replace(edges, **details)


def describe_nodes(attributes: Mapping[Hashable, Mapping[str, Any]]) -> Nodes:
    """Nodes with the labels and coordinates found under the usual attribute names."""
    labels = [data.get("label") or data.get("name") or node for node, data in attributes.items()]
    coordinates = np.array([_coordinates(data) for data in attributes.values()])
    return Nodes(list(attributes), list(map(str, labels)), coordinates)


def _edge_column(edges: list[tuple[Any, Any, dict]], option: str, attribute: str) -> list[float]:
    """An attribute of each edge, NaN where it is missing. `option` is how the user chose it."""
    present = {key for _, _, data in edges for key in data}
    if edges and attribute not in present and attribute not in ("capacity", "weight"):
        raise InputError(
            f"{option}={attribute!r}, but no edge has that attribute; "
            f"they have {sorted(map(str, present))}"
        )
    return [
        _number(data.get(attribute), np.nan, f"{attribute!r} of the edge", (source, target))
        for source, target, data in edges
    ]


def as_demands(demands: Any, graph: nx.Graph) -> Demands:
    """Demands from any of the forms that `Network.from_networkx` takes."""
    position = {node: index for index, node in enumerate(graph)}
    if hasattr(demands, "columns"):  # a DataFrame: a list of sessions, or a labelled matrix
        if list(demands.columns) in (["source", "target"], ["source", "target", "demand"]):
            return _from_rows(_rows(demands.itertuples(index=False)), position)
        return _from_rows((row for row in _rows(demands.T.to_dict()) if row[2]), position)
    if hasattr(demands, "shape") or _is_nested_list(demands, len(position)):
        return _from_matrix(demands, len(position))
    return _from_rows(_rows(demands), position)


def _is_nested_list(demands: Any, size: int) -> bool:
    return (
        isinstance(demands, list)
        and len(demands) == size
        and all(isinstance(row, list) and len(row) == size for row in demands)
    )


def _from_matrix(matrix: Any, size: int) -> Demands:
    import scipy.sparse

    try:
        dense = not scipy.sparse.issparse(matrix)
        entries = scipy.sparse.csr_array(np.asarray(matrix, float) if dense else matrix, copy=True)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{_DEMAND_FORMS} of numbers ({error})") from None
    if entries.shape != (size, size):
        raise InputError(
            f"demands has shape {entries.shape}, but the graph has {size} nodes; "
            f"give a {size} × {size} matrix in the order of graph.nodes"
        )
    entries.sum_duplicates()
    entries.eliminate_zeros()
    if np.isnan(entries.data).any():
        raise InputError("demands holds NaN; write 0 for no session and inf for no upper bound")
    listed = entries.tocoo()
    return Demands(listed.row, listed.col, listed.data)


def _rows(demands: Any) -> Iterator[tuple[Any, Any, Any]]:
    if isinstance(demands, str) or not isinstance(demands, Iterable):
        raise InputError(f"{_DEMAND_FORMS}, not {demands!r}")
    if not isinstance(demands, Mapping):
        for row in demands:
            if not isinstance(row, tuple | list) or len(row) not in (2, 3):
                raise InputError(f"{_DEMAND_FORMS}; found the row {row!r}")
            yield row[0], row[1], row[2] if len(row) == 3 else None
        return
    for key, value in demands.items():
        if isinstance(value, Mapping):
            yield from ((key, target, demand) for target, demand in value.items())
        elif isinstance(key, tuple) and len(key) == 2:
            yield key[0], key[1], value
        else:
            raise InputError(f"{_DEMAND_FORMS}; found the entry {key!r}: {value!r}")


def _from_rows(rows: Iterable[tuple[Any, Any, Any]], position: Mapping[Hashable, int]) -> Demands:
    sources, targets, amounts = [], [], []
    for source, target, demand in rows:
        sources.append(_find(source, position))
        targets.append(_find(target, position))
        amounts.append(_number(demand, np.inf, "the demand for", (source, target)))
        if np.isnan(amounts[-1]):
            raise InputError(f"the demand for {(source, target)!r} is NaN; inf means no bound")
    return Demands(np.array(sources), np.array(targets), np.array(amounts))


def _find(node: Any, position: Mapping[Hashable, int]) -> int:
    try:
        return position[node]
    except (KeyError, TypeError):
        known = {str(other): other for other in position}
        nearest = get_close_matches(str(node), known, n=1, cutoff=0.5)
        hint = f"did you mean {known[nearest[0]]!r}?" if nearest else "see graph.nodes"
        raise InputError(f"demands names {node!r}, which is not a node; {hint}") from None


def _number(value: Any, default: float, what: str, ends: tuple[Any, Any]) -> float:
    try:
        return default if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} {ends!r} is {value!r}; it must be a number") from None


def _coordinates(data: Mapping[str, Any]) -> tuple[float, float]:
    for pair in (data.get("pos"), *((data.get(x), data.get(y)) for x, y in _COORDINATE_KEYS)):
        try:
            return float(pair[0]), float(pair[1])  # type: ignore[index, arg-type]
        except (TypeError, ValueError, LookupError):
            continue
    return np.nan, np.nan
