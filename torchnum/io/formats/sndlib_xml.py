"""The syntax of SNDlib's XML format."""

from xml.etree.ElementTree import Element

from torchnum.io.formats.records import Entries, Record
from torchnum.io.formats.sndlib import Sections
from torchnum.io.formats.xml_tree import Tree, text_of
from torchnum.io.tables.names import tidy_name

_ENDS = {"source": "source", "target": "target"}
_NODE_FIELDS = {"x": "coordinates/x", "y": "coordinates/y"}
_LINK_FIELDS = _ENDS | {
    "capacity": "preInstalledModule/capacity",
    "capacity_cost": "preInstalledModule/cost",
    "routing_cost": "routingCost",
    "setup_cost": "setupCost",
}
_DEMAND_FIELDS = _ENDS | {
    "routing_unit": "routingUnit",
    "demand_value": "demandValue",
    "max_path_length": "maxPathLength",
}


def parse_sndlib_xml(tree: Tree, *, with_network: bool = True) -> Sections:
    """The elements of a network file or a traffic matrix, under the native format's names.

    Unless `with_network`, nodes and links are read only if paths refer to them.
    """
    root = tree.root
    demands = [demand for each in root.findall("demands") for demand in each.findall("demand")]
    columns = {"id": [demand.get("id") for demand in demands]} | {
        name: [demand.findtext(tag) for demand in demands] for name, tag in _DEMAND_FIELDS.items()
    }
    sections = Sections(
        Entries(columns, tree.locator("demands/demand")), text_of(root, "meta/unit")
    )
    if next(root.iter("admissiblePath"), None) is not None:
        sections.paths = [
            _path(tree, path, demand)
            for demand in demands
            for path in demand.iterfind("admissiblePaths/admissiblePath")
        ]
    if with_network or sections.paths:
        nodes = root.iterfind("networkStructure/nodes/node")
        sections.nodes = [_record(tree, node, _NODE_FIELDS) for node in nodes]
        sections.links = [
            _link(tree, link) for link in root.iterfind("networkStructure/links/link")
        ]
    return sections


def _record(
    tree: Tree, element: Element, fields: dict[str, str], absent: str | None = None
) -> Record:
    """`absent` stands for a number that is left out, where the native format would write it."""
    attributes = {
        name: text_of(element, path) or (None if name in _ENDS else absent)
        for name, path in fields.items()
    }
    return Record(tree.where(element), {"id": element.get("id"), **attributes})


def _link(tree: Tree, link: Element) -> Record:
    record = _record(tree, link, _LINK_FIELDS, absent="0")
    modules = link.iterfind("additionalModules/addModule")
    record.attributes["modules"] = [
        text_of(m, tag) for m in modules for tag in ("capacity", "cost")
    ]
    return record


def _path(tree: Tree, path: Element, demand: Element) -> Record:
    links = [tidy_name(text_of(link)) for link in path.findall("linkId")]
    return Record(tree.where(path), {"demand": demand.get("id"), "links": links})
