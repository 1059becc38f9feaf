"""A tile holds the `WIDTH` problems that one thread is working on, and multiplies by their paths.

Each of its arrays has a pack for each path, session or link. A path that cannot carry traffic in
some problem has a share, a step and a rate of 0 in that slot.
"""

from math import inf
from typing import NamedTuple

from torchnum.kernels.batch.packs import Packs, fill, packed
from torchnum.kernels.compile import Floats, Indices, Nodes


class Layout(NamedTuple):
    """What all problems share: the trees of a `blocks.Forest`, the utility and the link term."""

    sessions: Indices  # block b has those from entry b to entry b + 1, as in the next two
    paths: Indices
    nodes: Indices
    parent: Nodes
    link: Nodes
    value: Floats
    leaf: Nodes
    ptr: Indices  # session s owns the paths ptr[s]:ptr[s + 1]
    hops: Floats  # per path
    family: int  # of the utility
    parameters: Floats  # `Utility.packed`: by field, piece and session
    has_costs: bool
    num_links: int
    link_term: int  # its kind; see `links`


class Tile(NamedTuple):
    """A `new_` array holds the latest proposal z⁺, and a `home_` array the anchor."""

    # Per path.
    new_rate: Packs
    u: Packs
    share: Packs
    cost: Packs  # read only if the layout `has_costs`
    head: Packs  # x/t, which spares the iteration a division
    home_head: Packs
    path_step: Packs
    # Per session.
    weight: Packs  # where the rate is fixed (minimum = demand), the size of the session's price
    demand: Packs
    ceiling: Packs
    minimum: Packs
    # Per link.
    new_price: Packs
    new_load: Packs
    v: Packs  # 0 if the link cannot bind
    capacity: Packs
    share_load: Packs
    price: Packs
    load: Packs
    home_price: Packs
    home_load: Packs
    link_step: Packs


class Work(NamedTuple):
    """Scratch space: for the nodes of one block, for its paths or sessions, and for the links."""

    nodes: Packs
    first: Packs
    second: Packs
    third: Packs
    fourth: Packs
    fifth: Packs
    links_first: Packs
    links_second: Packs
    links_third: Packs
    links_fourth: Packs


@packed
def path_prices(layout: Layout, block: int, prices: Packs, nodes: Packs, out: Packs) -> None:
    """Aᵀ·λ for the block's paths."""
    parent, link, value, leaf = _tree(layout, block)
    nodes[0] = fill(0.0)
    if len(value):
        for node in range(1, len(link)):
            nodes[node] = nodes[parent[node]] + value[node] * prices[link[node]]
    else:
        for node in range(1, len(link)):
            nodes[node] = nodes[parent[node]] + prices[link[node]]
    for path in range(len(leaf)):
        out[path] = nodes[leaf[path]]


@packed
def charges(
    layout: Layout, block: int, tile: Tile, prices: Packs, nodes: Packs, out: Packs
) -> None:
    """Aᵀ·λ + cost for the block's paths."""
    path_prices(layout, block, prices, nodes, out)
    if layout.has_costs:
        start = layout.paths[block]
        for at in range(layout.paths[block + 1] - start):
            out[at] += tile.cost[start + at]


@packed
def path_min(layout: Layout, block: int, per_link: Packs, nodes: Packs, out: Packs) -> None:
    parent, link, _, leaf = _tree(layout, block)
    nodes[0] = fill(inf)
    for node in range(1, len(link)):
        nodes[node] = min(per_link[link[node]], nodes[parent[node]])
    for path in range(len(leaf)):
        out[path] = nodes[leaf[path]]


@packed
def add_loads(layout: Layout, block: int, rates: Packs, nodes: Packs, loads: Packs) -> None:
    """Add A·x for the block's paths to `loads`."""
    parent, link, value, leaf = _tree(layout, block)
    clear(nodes, len(link))
    for path in range(len(leaf)):
        nodes[leaf[path]] += rates[path]
    weighted = len(value) > 0
    for node in range(len(link) - 1, 0, -1):
        flow = nodes[node]
        nodes[parent[node]] += flow
        loads[link[node]] += flow * value[node] if weighted else flow


@packed
def clear(values: Packs, count: int) -> None:
    for at in range(count):
        values[at] = fill(0.0)


@packed
def _tree(layout: Layout, block: int) -> tuple[Nodes, Nodes, Floats, Nodes]:
    nodes = slice(layout.nodes[block], layout.nodes[block + 1])
    leaf = layout.leaf[layout.paths[block] : layout.paths[block + 1]]
    return layout.parent[nodes], layout.link[nodes], layout.value[nodes], leaf
