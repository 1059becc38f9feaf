"""A network in Graphviz DOT, as YATES, NetworkX and people write it."""

import re
from dataclasses import replace
from typing import Any

from torchnum.io.decoding.text import Document, unescape
from torchnum.io.formats.contents import Topology
from torchnum.io.formats.dot_syntax import Attributes, DotEdge, DotGraph
from torchnum.io.formats.drawings import Arrows, follow_arrows, without_decoration
from torchnum.io.formats.links import LinkOptions
from torchnum.io.formats.records import Record, assemble
from torchnum.networks.build import counted

_DRAWING = frozenset(("penwidth", "minlen", "arrowsize", "fontsize"))
_STYLE = re.compile(r"(?i)</?(?:[biuos]|font|su[bp])\b[^<>]{0,200}>")
_BREAK = re.compile(r"(?i)</?(?:[bhv]r|img|table|t[dr])\b[^<>]{0,200}>")
_FIELD = re.compile(r"(?<!\\)(?:<[^<>]{0,200}>|[{|}])")  # the ports and borders of a record
_CLEAR = re.compile(r"invis|transparent|none|#[0-9a-fA-F]{6}00")
_ESCAPE = re.compile(r"\\(.)")
_LONGEST_NAME = 200  # in a label, which may repeat it any number of times


def read_dot(document: Document, options: LinkOptions) -> Topology:
    """The network that Graphviz would draw."""
    graph = DotGraph(document)
    drawn = [edge for edge in graph.edges if not _is_invisible(edge.attributes)]
    if hidden := len(graph.edges) - len(drawn):
        document.note(f"left out {counted(hidden, 'invisible edge')}.")
    edges = [Record(document.at(edge.line), _edge(edge)) for edge in drawn]
    arrows = [_arrows(edge.attributes, graph.directed) for edge in drawn]
    directed = follow_arrows(edges, arrows, [graph.directed] * len(edges), document)
    nodes = [Record(document.name, _node(name, own, graph)) for name, own in graph.nodes.items()]
    unseen = ["invis" in own.get("style", "") for own in graph.nodes.values()]
    nodes = without_decoration(nodes, unseen, edges, "invisible node", document)
    topology = assemble(document, nodes, edges, directed, options, about=graph.attributes)
    hosts = [at for at, node in enumerate(nodes) if node.attributes.get("type") == "host"]
    return replace(topology, hosts=hosts)


def _is_invisible(edge: Attributes) -> bool:
    return "invis" in edge.get("style", "") or bool(_CLEAR.fullmatch(edge.get("color", "")))


def _arrows(edge: Attributes, directed: bool) -> Arrows:
    """`dir` says which ends may have an arrowhead, and the shape `none` takes it away."""
    way = edge.get("dir")
    if way not in ("forward", "back", "both", "none"):
        way = "forward" if directed else "none"
    tail, head = (
        bool((edge.get(end) or "normal").replace("none", "")) for end in ("arrowtail", "arrowhead")
    )
    return tail and way in ("back", "both"), head and way in ("forward", "both")


def _edge(edge: DotEdge) -> dict[str, Any]:
    own = {name: value for name, value in edge.attributes.items() if name not in _DRAWING}
    if "label" in own:
        own["label"] = _shown(own["label"], {})
    return own | {"source": edge.source, "target": edge.target}


def _node(name: str, own: Attributes, graph: DotGraph) -> dict[str, Any]:
    label = own.get("label", "\\N")
    if own.get("shape") in ("record", "Mrecord"):
        label = _FIELD.sub(" ", label)
    label = unescape(name) if label == "\\N" else _shown(label, {"N": name, "G": graph.name})
    position = own.get("pos", "").rstrip("!").split(",")[:2]
    plain = "label" not in own and label == name  # an attribute such as `name` may then label it
    return own | {"id": name, "label": "" if plain else label, "pos": position}


def _shown(label: str, names: dict[str, str]) -> str:
    """A label's text on one line. `names` are what escapes such as `\\N` stand for."""
    meanings = dict.fromkeys("nlr", " ") | {key: names[key][:_LONGEST_NAME] for key in names}
    label = _BREAK.sub(" ", _STYLE.sub("", label))
    text = _ESCAPE.sub(lambda escape: meanings.get(escape[1], escape[1]), label)
    return " ".join(unescape(text).split())
