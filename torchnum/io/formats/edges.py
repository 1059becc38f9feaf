"""From the columns of a table, or the attributes of a graph, to its edges."""

from dataclasses import replace

import numpy as np

from torchnum.errors import InputError, option
from torchnum.io.decoding.text import Document
from torchnum.io.formats.circuits import count_circuits
from torchnum.io.formats.columns import Columns
from torchnum.io.formats.contents import Topology
from torchnum.io.formats.link_details import with_details
from torchnum.io.formats.links import LinkColumns, LinkOptions, listed_both_ways
from torchnum.io.formats.marks import out_of_service
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.numbers import Rates, in_one_unit
from torchnum.io.tables.units import is_number
from torchnum.io.tables.vocabulary import DISTANCE
from torchnum.io.wording import quoted
from torchnum.networks.build import Edges
from torchnum.networks.circuits import take
from torchnum.networks.parts import Nodes


def read_edges(
    nodes: Nodes,
    listed: Edges,
    columns: Columns,
    chosen: LinkColumns,
    options: LinkOptions,
    document: Document,
) -> Topology:
    """`listed` has the ends, and the directions that the file states or else None."""
    source, target = np.asarray(listed.source), np.asarray(listed.target)
    capacity = Rates(np.full(len(source), np.nan))
    if chosen.capacity is not None:
        capacity = columns.capacities(chosen.capacity)
    length = _lengths(columns, chosen, options, document)
    row, down = np.arange(len(source)), out_of_service(columns, "edge", document)
    directed: object = listed.directed
    if chosen.reverse_capacity is None and chosen.reverse_length is None:
        if directed is None or options.directed is not None:
            # A planned link that is written the other way round must not make the rest one-way.
            live = row if down is None or listed_both_ways(source, target).all() else ~down
            directed = options.guess_directed(source[live], target[live], document)
    else:
        _refuse_listed_twice(source, target, columns, chosen)
        row, directed = row.repeat(2), True
        source, target = _interleaved(source, target), _interleaved(target, source)
        capacity = _with_reverse(capacity, columns, chosen.reverse_capacity, document)
        if length is not None:
            back = chosen.reverse_length
            length = _interleaved(length, length if back is None else columns.lengths(back))
    each = np.broadcast_to(np.asarray(directed, bool), source.shape)
    edges = Edges(source, target, capacity.values, length, each, row=row)
    if chosen.capacity is not None:
        is_named = options.capacity_attribute is not None
        if (counted := count_circuits(columns, chosen.capacity, is_named, document)) is not None:
            members, circuits = (counts[row] for counts in counted)
            edges = replace(edges, capacity=capacity.values * members, count=circuits)
    edges = with_details(edges, columns, capacity.unit, options, document)
    if down is not None:
        edges, row = take(edges, ~down[row]), row[~down[row]]
    topology = Topology(nodes, edges, lambda edge: columns.locate(int(row[edge])), capacity.unit)
    if chosen.capacity is None and not options.has_capacity:
        return replace(topology, attributes=_numeric(columns))
    return topology


def _lengths(
    columns: Columns, chosen: LinkColumns, options: LinkOptions, document: Document
) -> np.ndarray | None:
    if chosen.length is None:
        name = next((n for n in columns.names if parse_heading(n).key in DISTANCE), None)
        if name is not None and options.length_attribute is None:
            cure = option("length_attribute", name if name.isprintable() else "...")
            document.note(f"routes go by hops; {cure} routes by {quoted(name)}.")
        return None
    length = columns.lengths(chosen.length)
    if len(length) and not length.any() and options.length_attribute is None:
        document.note("every routing length is 0, so routes go by hops.")
        return None
    return length


def _interleaved(forward: np.ndarray, reverse: np.ndarray) -> np.ndarray:
    """Each edge's two values. A blank reverse one is the same as the forward one."""
    return np.column_stack([forward, np.where(np.isnan(reverse), forward, reverse)]).ravel()


def _with_reverse(
    forward: Rates, columns: Columns, column: int | None, document: Document
) -> Rates:
    reverse = forward if column is None else columns.capacities(column)
    units = np.array([forward.unit or reverse.unit, reverse.unit or forward.unit], float)
    if units[0] == units[1] or np.isnan(units[0]):
        return Rates(_interleaved(forward.values, reverse.values), forward.unit or reverse.unit)
    each = (
        in_one_unit(rates.values, np.full(len(rates.values), unit), None, "", document).values
        for rates, unit in zip((forward, reverse), units, strict=True)
    )
    return Rates(_interleaved(*each), 1.0)


def _refuse_listed_twice(
    source: np.ndarray, target: np.ndarray, columns: Columns, chosen: LinkColumns
) -> None:
    if (twice := listed_both_ways(source, target)).any():
        column = (
            chosen.reverse_length if chosen.reverse_capacity is None else chosen.reverse_capacity
        )
        raise InputError(
            f"{columns.locate(int(twice.argmax()))}: this link is also listed the other way round, "
            f"though {quoted(columns.names[column or 0])} gives that direction already. List each "
            "circuit once, and parallel ones the same way round."
        )


def _numeric(columns: Columns) -> list[str]:
    """The names that the capacities may go by."""
    named = ((at, name) for at, name in enumerate(columns.names) if name)
    samples = ((name, columns.sample(at)) for at, name in named if not parse_heading(name).percent)
    return [name for name, cells in samples if cells and all(map(is_number, cells))]
