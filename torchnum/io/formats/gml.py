"""GML, as the Topology Zoo, NetworkX, igraph and yEd write it.

NetworkX's own reader refuses repeated labels, undeclared parallel edges and non-ASCII text,
which between them rule out most real files.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchnum.errors import InputError
from torchnum.io.decoding.limits import check_depth
from torchnum.io.decoding.text import Document, unescape
from torchnum.io.formats.contents import Topology
from torchnum.io.formats.drawings import Arrows, follow_arrows, without_decoration
from torchnum.io.formats.links import LinkOptions
from torchnum.io.formats.records import Record, assemble
from torchnum.io.wording import quoted

_TOKEN = re.compile(r'#.*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ARROWS = {
    "none": (False, False),
    "first": (True, False),
    "last": (False, True),
    "both": (True, True),
}
_YED_ARROWS = ("sourceArrow", "targetArrow")
_TRUTH = {"0": False, "1": True, "false": False, "true": True}


class _Entry(NamedTuple):
    key: str
    value: "str | list[_Entry]"
    line: int


def read_gml(document: Document, options: LinkOptions) -> Topology:
    """The one graph of a GML file. It is undirected unless it says `directed 1`."""
    entries = _parse(document)
    graphs = [entry for entry in entries if entry.key == "graph"]
    if len(graphs) != 1 or isinstance(graphs[0].value, str):
        raise InputError(
            f"{document.name}: a GML file must hold exactly one `graph [ ... ]`. "
            "Keep one graph in a file."
        )
    directed = False
    records: dict[str, list[Record]] = {"node": [], "edge": []}
    for key, value, line in graphs[0].value:
        if key in records and isinstance(value, list):
            records[key].append(Record(document.at(line), _attributes(value)))
        elif key == "directed" and str(value).lower() in _TRUTH:
            directed = _TRUTH[str(value).lower()]
        elif key in records or key == "directed":
            form = "0 or 1" if key == "directed" else "a list in [ ]"
            raise InputError(f"{document.at(line)}: `{key}` must be followed by {form}.")
    nodes, edges = records["node"], records["edge"]
    for node in nodes:
        if isinstance(graphics := node.attributes.get("graphics"), dict):
            node.attributes.update({**graphics, **node.attributes})
    about = _attributes([entry for entry in graphs[0].value if entry.key not in records])
    by_yed = any(key == "Creator" and value == "yFiles" for key, value, _ in entries)
    arrows = [_arrows(edge.attributes.get("graphics"), by_yed) for edge in edges]
    one_way = follow_arrows(edges, arrows, [directed] * len(edges), document)
    groups = [node.attributes.get("isGroup") == "1" for node in nodes]
    nodes = without_decoration(nodes, groups, edges, "group", document)
    return assemble(
        document, nodes, edges, one_way if any(arrows) else directed, options, about=about
    )


def _arrows(graphics: object, by_yed: bool) -> Arrows | None:
    """GML has the key `arrow`. yEd has one for each end, which it leaves out for no arrowhead."""
    if not isinstance(graphics, dict):
        return None
    if "arrow" in graphics:
        return _ARROWS.get(str(graphics["arrow"]))
    at_source, at_target = (graphics.get(end, "none") != "none" for end in _YED_ARROWS)
    return (at_source, at_target) if by_yed or at_source or at_target else None


def _attributes(entries: list[_Entry]) -> dict[str, Any]:
    """Values by key. A key that repeats, which is how GML writes a list, gets a list."""
    grouped: dict[str, list[Any]] = {}
    for key, value, _ in entries:
        grouped.setdefault(key, []).append(value if isinstance(value, str) else _attributes(value))
    return {key: values[0] if len(values) == 1 else values for key, values in grouped.items()}


def _parse(document: Document) -> list[_Entry]:
    open_lists: list[list[_Entry]] = [[]]
    tokens = _tokens(document)
    for key, line in tokens:
        if key == "]" and len(open_lists) > 1:
            open_lists.pop()
            continue
        if not _KEY.fullmatch(key):
            raise InputError(
                f"{document.at(line)}: expected a GML key but found {quoted(key)}. "
                "Check the quotes and brackets before it."
            )
        token, _ = next(tokens, ("]", line))
        if token == "]":
            raise InputError(f"{document.at(line)}: {quoted(key)} has no value. Give it one.")
        value: str | list[_Entry] = [] if token == "[" else unescape(token.strip('"'))
        open_lists[-1].append(_Entry(key, value, line))
        if isinstance(value, list):
            check_depth(len(open_lists), document.at(line))
            open_lists.append(value)
    if len(open_lists) > 1:
        raise InputError(
            f"{document.at(open_lists[-2][-1].line)}: this [ is never closed. "
            "The file may be cut short; get a fresh copy."
        )
    return open_lists[0]


def _tokens(document: Document) -> Iterator[tuple[str, int]]:
    line, counted_to = 1, 0
    for match in _TOKEN.finditer(document.text):
        line += document.text.count("\n", counted_to, match.start())
        token, counted_to = match[0], match.start()
        if token[0] == '"' and token.count('"') == 1:
            raise InputError(f"{document.at(line)}: this quote is never closed. Close it.")
        if token[0] != "#":
            yield token, line
