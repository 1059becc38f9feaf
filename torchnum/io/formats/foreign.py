"""Formats that are known and not read. Naming them keeps them from passing for a table."""

import re
from itertools import islice

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document

_LINKS = "Save its links as a table with the header source,target,capacity"
_LINES = r"(?:.*+\n){0,60}?"
_YAML = r"(?>(?:%YAML|[\w-]++:(?!\S)|[ #-]).*+\n|\n){0,2000}?"
_NESTED = (
    r"[ \t]*+(?:[\[{]|(?>(?:(?:#.*+)?\n[ \t]*+)+)"
    r"(?:- [\[{]|- [\w-]++:\s|(?<=[ \t])(?:- \w|[\w\"'/-]++:\s)))"
)
FOREIGN_XML = {
    "gexf": ("Gephi's GEXF", "Export it from Gephi as GraphML"),
    "mxfile": ("a draw.io diagram", _LINKS),
    "mxGraphModel": ("a draw.io diagram", _LINKS),
    "platform": ("a SimGrid platform", _LINKS),
    "domain": ("a TOTEM topology", _LINKS),
}
"""By the tag of the outermost element."""
_OPENINGS = {
    r"<(?:NUMBER OF|FIRST THRU NODE|TOTAL OD FLOW)": (
        "a TNTP file",
        f"{_LINKS} and give --directed, or its trips with the header source,target,demand",
    ),
    r"Topology: *\( *[0-9]+ Nodes": ("a BRITE topology", _LINKS),
    r"(?:%.*\n\s*+){0,50}\*(?i:vertices|network)\b": (
        "a Pajek network",
        "Convert it with networkx.write_graphml(networkx.read_pajek(file), 'network.graphml')",
    ),
    r"%%MatrixMarket": (
        "a Matrix Market file",
        "Convert it with numpy.save('matrix.npy', scipy.io.mmread(file).toarray())",
    ),
    r"(?:c\b.*\n\s*+){0,50}p +(?:max|min|sp|edge) +[0-9]+ +[0-9]+": ("a DIMACS graph", _LINKS),
    r"LEDA\.GRAPH": ("a LEDA graph", _LINKS),
    r"-?[0-9]+ +@\S++ .{0,40}\([0-9]+\).{0,20}->": (
        "a Rocketfuel map (.cch)",
        "Give the network's weights.intra file",
    ),
    r"router[ \t]*\n(?s:.*?)\nlink[ \t]*\n": ("an ndnSIM topology", _LINKS),
    r"\[nodes\]\s(?>(?s:.*?)\[links\])\s++[\w-]++:[\w-]++ ++(?:delay|bw|loss)=": (
        "a Mini-NDN topology",
        _LINKS,
    ),
    rf"{_YAML}network:{_NESTED}": ("a YAML scenario such as NetGraph's", _LINKS),
    rf"{_YAML}topology:{_NESTED}": ("a YAML topology such as containerlab's", _LINKS),
    rf"{_YAML}(?:nodes|links|edges|demands|flows):{_NESTED}": (
        "YAML",
        "Convert it to JSON with json.dump(yaml.safe_load(file), output), or save it as a table",
    ),
    rf"{_LINES}(?:from|import) mininet\b": ("a Mininet script", _LINKS),
    rf"{_LINES}set \w+ \[new Simulator": ("an ns-2 script", _LINKS),
    rf"{_LINES}network \w+(?: extends \w+)?\s*\{{": ("an OMNeT++ network (NED)", _LINKS),
    r"(?:graph|flowchart) +(?:T[BD]|BT|LR|RL)[ ;]*\n": ("a Mermaid diagram", _LINKS),
    r"@startuml|nwdiag\s*\{": ("a PlantUML or nwdiag diagram", _LINKS),
}
_COUNTS = re.compile(r"([0-9]{1,9})[ \t]+([0-9]{1,9})[ \t]*\n")


def refuse_foreign(document: Document, start: int) -> None:
    """`start` is where the text begins, past any comments."""
    for opening, (name, cure) in _OPENINGS.items():
        if re.compile(opening).match(document.text, start):
            raise _not_read(document, name, cure)
    if _is_inet(document.text, start):
        raise _not_read(
            document,
            "an Inet topology",
            "Delete its first line and its lines of nodes, and put the header "
            "'source target weight' above its links",
        )


def _not_read(document: Document, name: str, cure: str) -> InputError:
    return InputError(f"{document.name} is {name}, a format that is not read. {cure}.")


def _is_inet(text: str, start: int) -> bool:
    """The counts of nodes and links, then `id x y` for each node, then the links."""
    counts = _COUNTS.match(text, start)
    if counts is None:
        return False
    nodes, links = int(counts[1]), int(counts[2])
    rows = (line[0].split() for line in re.compile(r"\S.*").finditer(text, counts.end()))
    numbered = [len(row) == 3 and row[0] == str(at) for at, row in enumerate(islice(rows, nodes))]
    return nodes > 1 and all(numbered) and sum(1 for _ in rows) == links > 0
