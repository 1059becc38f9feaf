"""The syntax of SNDlib's XML format."""

from torchnum.io.formats.records import Record
from torchnum.io.formats.sndlib import Sections
from torchnum.io.formats.xml_tree import Element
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


def parse_sndlib_xml(root: Element) -> Sections:
    """The elements of a network file or a traffic matrix, under the native format's names."""
    demands = root.below("demands", "demand")
    nodes = root.below("networkStructure", "nodes", "node")
    links = root.below("networkStructure", "links", "link")
    return Sections(
        [_record(node, _NODE_FIELDS) for node in nodes],
        [_link(link) for link in links],
        [_record(demand, _DEMAND_FIELDS) for demand in demands],
        [
            _path(path, demand)
            for demand in demands
            for path in demand.below("admissiblePaths", "admissiblePath")
        ],
        root.text_of("meta", "unit") or "",
    )


def _record(element: Element, fields: dict[str, str], absent: str | None = None) -> Record:
    """`absent` stands for a number that is left out, where the native format would write it."""
    attributes = {
        name: element.text_of(*tags.split("/")) or (None if name in _ENDS else absent)
        for name, tags in fields.items()
    }
    return Record(element.where, {"id": element.attributes.get("id"), **attributes})


def _link(link: Element) -> Record:
    record = _record(link, _LINK_FIELDS, absent="0")
    modules = link.below("additionalModules", "addModule")
    record.attributes["modules"] = [m.text_of(tag) for m in modules for tag in ("capacity", "cost")]
    return record


def _path(path: Element, demand: Element) -> Record:
    links = [tidy_name(link.text) for link in path.below("linkId")]
    return Record(path.where, {"demand": demand.attributes.get("id"), "links": links})
