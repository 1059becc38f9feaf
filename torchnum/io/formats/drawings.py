"""What a drawing means, whether Graphviz or yEd made it: arrows are directions, boxes no nodes."""

from collections.abc import Sequence

from torchnum.io.decoding.text import Document
from torchnum.io.formats.records import Record
from torchnum.io.wording import listed
from torchnum.networks.build import counted

Arrows = tuple[bool, bool]
"""Whether an edge is drawn with an arrowhead at its source, and with one at its target."""


def follow_arrows(
    edges: Sequence[Record],
    arrows: Sequence[Arrows | None],
    declared: Sequence[bool],
    document: Document,
) -> list[bool]:
    """Turn each edge along its one arrowhead, and say which edges are one-way.

    A line with no arrowhead or with two runs both ways. One that is not drawn is as `declared`.
    """
    directed, changed = [], 0
    for edge, heads, one_way in zip(edges, arrows, declared, strict=True):
        at_source, at_target = heads or (False, one_way)
        if is_reversed := at_source and not at_target:
            own = edge.attributes
            own["source"], own["target"] = own.get("target"), own.get("source")
        directed.append(at_source != at_target)
        changed += is_reversed or directed[-1] != one_way
    if changed:
        document.note(
            f"took the direction of {counted(changed, 'edge')} from the arrowheads; a line with "
            "none or two runs both ways."
        )
    return directed


def without_decoration(
    nodes: Sequence[Record],
    marked: Sequence[bool],
    edges: Sequence[Record],
    kind: str,
    document: Document,
) -> list[Record]:
    """Leave out the `marked` nodes, which only arrange the drawing, unless a link ends there."""
    if not any(marked):
        return list(nodes)
    ends = {edge.name(end) for edge in edges for end in ("source", "target")}
    pairs = list(zip(nodes, marked, strict=True))
    kept = [node for node, is_marked in pairs if not is_marked or node.name("id") in ends]
    if len(kept) < len(nodes):
        document.note(f"left out {counted(len(nodes) - len(kept), kind)}, where no link ends.")
    if linked := [node for node, is_marked in pairs if is_marked and node.name("id") in ends]:
        names = listed(node.attributes.get("label") or node.name("id") for node in linked)
        document.note(
            f"links end at {counted(len(linked), kind)} ({names}), so each is a node of its own, "
            "with no links but those."
        )
    return kept
