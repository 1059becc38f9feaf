"""GraphML, with key defaults, edges of mixed direction, nested graphs and yEd's drawings."""

import re
from xml.etree.ElementTree import Element

from torchnum.errors import InputError
from torchnum.io.formats.contents import Topology
from torchnum.io.formats.drawings import Arrows, follow_arrows, without_decoration
from torchnum.io.formats.links import LinkOptions
from torchnum.io.formats.records import Record, assemble
from torchnum.io.formats.xml_tree import Tree, text_of
from torchnum.io.wording import listed, quoted

_EDGE_DEFAULT = {"directed": True, "undirected": False}
_MAX_DEFAULTS = 1000  # each is copied to every element
_LIVE_STYLE = re.compile(r"(?:Polyline|Arc|Bezier)EdgeStyle")
_LABELS = ("NodeLabel", "EdgeLabel", "Label.Text")
_BOOLEAN = {"true": True, "1": True, "false": False, "0": False}


def read_graphml(tree: Tree, options: LinkOptions) -> Topology:
    """The one graph of a GraphML file, with any graphs inside its nodes flattened into it."""
    document, graphs = tree.document, tree.root.findall("graph")
    if len(graphs) != 1:
        raise InputError(
            f"{document.name} holds {len(graphs)} <graph> elements. Keep exactly one in a file."
        )
    keys, shared = _Keys(tree), _shared(tree.root)
    nodes, groups, edges, declared, arrows = [], [], [], [], []
    for graph in graphs:  # the list grows as nested graphs turn up
        default = _choice(tree, graph, "edgedefault", _EDGE_DEFAULT, None)
        for element in graph:
            graphs += (inner := element.findall("graph"))
            if element.tag == "node":
                nodes.append(keys.record(element, "id"))
                groups.append(bool(inner) or "yfiles.foldertype" in element.attrib)
            elif element.tag == "edge":
                edges.append(keys.record(element, "source", "target"))
                declared.append(_choice(tree, element, "directed", _BOOLEAN, default))
                arrows.append(_arrows(element, shared))
            elif element.tag == "hyperedge":
                raise InputError(
                    f"{tree.where(element)}: a <hyperedge> is not a link between two nodes. "
                    "Replace it with a node and an <edge> to each of its ends."
                )
    directed = follow_arrows(edges, arrows, list(map(bool, declared)), document)
    is_stated = any(each is not None for each in (*declared, *arrows))
    nodes = without_decoration(nodes, groups, edges, "group", document)
    about = keys.record(graphs[0]).attributes | keys.data(tree.root)
    return assemble(document, nodes, edges, directed if is_stated else None, options, about=about)


def _arrows(edge: Element, shared: dict[str, Element]) -> Arrows | None:
    """yEd declares every edge as directed, whatever was drawn."""
    if (drawn := next(edge.iter("Arrows"), None)) is not None:
        return drawn.get("source", "none") != "none", drawn.get("target", "none") != "none"
    for data in edge.findall("data"):
        style = shared.get(text_of(data), data[0] if len(data) else data)
        if _LIVE_STYLE.fullmatch(style.tag):
            return _has_arrow(style, "sourceArrow", shared), _has_arrow(
                style, "targetArrow", shared
            )
    return None


def _has_arrow(style: Element, end: str, shared: dict[str, Element]) -> bool:
    """yEd Live gives an arrowhead by the name of its shape, by reference, or as an element."""
    shape = style.get(end, "none")
    arrow = shared.get(shape, style.find(f"{style.tag}.{end}/*"))
    return (shape if arrow is None else arrow.get("type", "default")).lower() != "none"


def _shared(root: Element) -> dict[str, Element]:
    """The styles that yEd Live writes once, by the text that refers to each."""
    return {
        f"{{y:GraphMLReference {key}}}": element
        for element in root.iterfind("data/SharedData/*")
        for name, key in element.items()
        if name.endswith("}Key")
    }


class _Keys:
    """The file's <key> declarations: the name and the default of each attribute."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"graph": {}, "node": {}, "edge": {}}
        for key in tree.root.findall("key"):
            identifier = key.get("id", "")
            name = self._names[identifier] = key.get("attr.name", identifier)
            for kind, defaults in self._defaults.items():
                if key.get("for", "all") in (kind, "all") and text_of(key, "default"):
                    defaults[name] = text_of(key, "default")
        if max(map(len, self._defaults.values())) > _MAX_DEFAULTS:
            raise InputError(
                f"{tree.where(tree.root)}: more than {_MAX_DEFAULTS:,} keys have a default. "
                "Remove some."
            )

    def data(self, element: Element) -> dict[str, str]:
        named = ((data.get("key", ""), text_of(data)) for data in element.findall("data"))
        return {self._names.get(key, key): text for key, text in named}

    def record(self, element: Element, *own: str) -> Record:
        where = self._tree.where(element)
        attributes: dict[str, str | None] = {**self._defaults[element.tag], **self.data(element)}
        for data in element.findall("data"):
            for drawn in data.iter():  # yEd keeps these in elements of its own
                label = text_of(drawn) if drawn.tag in _LABELS else drawn.get("Text", "")
                if label:
                    attributes.setdefault("label", " ".join(label.split()))
                elif drawn.tag == "Geometry":
                    attributes.update({axis: drawn.get(axis) for axis in "xy"})
        attributes.update({name: element.get(name) for name in own})
        return Record(where, attributes)


def _choice(
    tree: Tree, element: Element, name: str, meanings: dict[str, bool], default: bool | None
) -> bool | None:
    if name not in element.attrib:
        return default
    value = element.attrib[name].strip().lower()
    if value not in meanings:
        raise InputError(
            f"{tree.where(element)}: {name} is {quoted(value)}. Write one of {listed(meanings)}."
        )
    return meanings[value]
