"""A traffic matrix in TOTEM's XML, the form in which GÉANT's measurements were published."""

from torchnum.errors import InputError
from torchnum.io.formats.contents import Traffic
from torchnum.io.formats.records import Entries, rate_unit
from torchnum.io.formats.xml_tree import Tree
from torchnum.io.tables.names import NodeIndex
from torchnum.networks.parts import Demands


def read_totem(tree: Tree, index: NodeIndex) -> Traffic:
    """The traffic inside one autonomous system."""
    root, document = tree.root, tree.document
    if len(root.findall("IntraTM")) > 1:
        raise InputError(f"{tree.where(root)}: a TOTEM matrix must hold exactly one <IntraTM>.")
    sources, targets = [], []
    for source in root.iterfind("IntraTM/src"):
        targets += (own := source.findall("dst"))
        sources += [source.get("id")] * len(own)
    columns = {
        "source": sources,
        "target": [target.get("id") for target in targets],
        "demand": [target.text for target in targets],
    }
    rows = Entries(columns, tree.locator("IntraTM/src/dst"))
    stated = root.find("info/units/unit[@type='bandwidth']")
    unit = None if stated is None else rate_unit(stated.get("value"), f"{document.name}, <unit>")
    amounts = rows.numbers("demand", required=not document.in_series)
    return Traffic(Demands(*rows.ends(index), amounts), rows.locate, unit)
