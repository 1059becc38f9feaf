"""Telling a file's format, by its content first and its extension second, and reading it."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchnum.errors import InputError, option_or_flag
from torchnum.io.decoding.files import format_suffix, is_workbook, read_bytes
from torchnum.io.decoding.text import Document, EmptyInputError, decode
from torchnum.io.formats.books import book_topology, book_traffic
from torchnum.io.formats.contents import Snapshots, Topology, Traffic
from torchnum.io.formats.dict_edge_list import EDGE_LINE, read_dict_edge_list
from torchnum.io.formats.dot import read_dot
from torchnum.io.formats.foreign import FOREIGN_XML, refuse_foreign
from torchnum.io.formats.gml import read_gml
from torchnum.io.formats.graphml import read_graphml
from torchnum.io.formats.link_lists import ABILENE_OPENING, read_abilene, read_rocketfuel
from torchnum.io.formats.links import LinkOptions
from torchnum.io.formats.node_link import read_json_traffic, read_node_link
from torchnum.io.formats.npy import NPY_MAGIC, read_npy, read_npy_network
from torchnum.io.formats.repetita import read_repetita_demands, read_repetita_graph
from torchnum.io.formats.simulator import SIMULATOR_OPENING, read_simulator_topology
from torchnum.io.formats.sndlib import sndlib_topology, sndlib_traffic
from torchnum.io.formats.sndlib_native import parse_sndlib_native
from torchnum.io.formats.sndlib_xml import parse_sndlib_xml
from torchnum.io.formats.totem import read_totem
from torchnum.io.formats.workbook import read_sheets
from torchnum.io.formats.xml_tree import Tree
from torchnum.io.tables.ends import is_header
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.sections import split_tables
from torchnum.io.wording import quoted

_HEADER_LENGTH = 1000  # characters that are searched for a table's headings
_PAST_COMMENTS = re.compile(r"^[^\S\n]*+(?=[^\s#])", re.MULTILINE)
_DEMAND_FORMATS = (
    "Give demands as a table (source,target,demand), a matrix, a workbook, .npy, JSON, or an "
    "SNDlib, REPETITA or TOTEM file."
)


class _Format(NamedTuple):
    name: str
    opening: str
    """A pattern for how the text begins, past any comments."""
    topology: Callable[[Document, LinkOptions], Topology]
    traffic: Callable[[Document, NodeIndex], Traffic | Snapshots] | None = None
    suffixes: tuple[str, ...] = ()


def read_topology(path: Path, name: str, options: LinkOptions) -> tuple[Topology, list[str]]:
    """What a network file holds, and the notices from reading it. Messages call it `name`."""
    data, document = read_bytes(path), Document(name, "")
    if data.startswith(NPY_MAGIC):
        topology = read_npy_network(data, document, options)
    elif is_workbook(data):
        topology = book_topology(read_sheets(data, document), document, options)
    else:
        document = decode(data, name)
        topology = _format(document, path).topology(document, options)
    if not np.size(topology.edges.source):
        as_demands = f"Give it with {option_or_flag('demands')}"
        hint = as_demands if topology.traffic else "Check that it is the right file"
        raise InputError(f"{path} has no links, so it is not a network. {hint}.")
    return topology, document.notices


def read_traffic(
    path: Path, index: NodeIndex, in_series: bool
) -> tuple[Traffic | Snapshots, list[str]]:
    """What a demand file holds, and the notices from reading it."""
    data, document = read_bytes(path), Document(str(path), "", in_series=in_series)
    if data.startswith(NPY_MAGIC) or format_suffix(path) == ".npy":
        traffic = read_npy(data, document, index)
    elif is_workbook(data):
        traffic = book_traffic(read_sheets(data, document), document, index)
    else:
        document = decode(data, str(path), index.names)
        document.in_series = in_series
        del data  # a large table needs the room
        kind = _format(document, path)
        if kind.traffic is None:
            raise _network_only(document, kind.name)
        traffic = kind.traffic(document, index)
    if isinstance(traffic, Traffic) and not len(traffic.demands.source):
        raise EmptyInputError(
            f"{path} holds no demands. Add some, or leave {option_or_flag('demands')} out "
            "to serve every pair."
        )
    return traffic, document.notices


def _format(document: Document, path: Path) -> _Format:
    preamble = _PAST_COMMENTS.search(document.text)
    if preamble is None and document.in_series:
        raise EmptyInputError(f"{document.name} holds only comments.")
    start = preamble.end() if preamble else 0
    known = next((k for k in _FORMATS if re.compile(k.opening).match(document.text, start)), None)
    if known is not None:
        return known
    refuse_foreign(document, start)
    first_line = document.text[start : start + _HEADER_LENGTH].partition("\n")[0]
    if is_header(re.split(r"[,;\t]", first_line)):
        return _TABLES
    return next((kind for kind in _FORMATS if format_suffix(path) in kind.suffixes), _TABLES)


def _network_only(document: Document, name: str) -> InputError:
    return InputError(
        f"{document.name} is {name}, which is read as a network only. {_DEMAND_FORMATS}"
    )


def _xml_topology(document: Document, options: LinkOptions) -> Topology:
    tree = Tree(document)
    where, tag = tree.where(tree.root), tree.root.tag
    if tag == "graphml":
        return read_graphml(tree, options)
    if tag == "network":
        return sndlib_topology(parse_sndlib_xml(tree), document, options)
    cure = "Export it as GraphML; a saved web page needs downloading again, raw"
    if tag == "TrafficMatrixFile":
        cure = f"It is a traffic matrix: give it with {option_or_flag('demands')}"
    kind, cure = FOREIGN_XML.get(tag, (f"a {quoted(tag)}", cure))
    raise InputError(f"{where}: this XML is {kind}, neither GraphML nor an SNDlib network. {cure}.")


def _xml_traffic(document: Document, index: NodeIndex) -> Traffic:
    tree = Tree(document)
    tag = tree.root.tag
    if tag == "network":
        return sndlib_traffic(parse_sndlib_xml(tree, with_network=False), document, index)
    if tag == "TrafficMatrixFile":
        return read_totem(tree, index)
    if tag == "graphml":
        raise _network_only(document, "GraphML")
    raise InputError(f"{tree.where(tree.root)}: this XML is a {quoted(tag)}. {_DEMAND_FORMATS}")


_ROUTER = r"[^\s,;]++(?:,\+[^\s,;]++){0,3}(?<=[0-9])"  # a place and a number: Paris,+France42
_DOT_COMMENT = r"(?://.*+|/\*(?s:.{0,5000}?)\*/)\s*+"
_FORMATS = (
    _Format(
        "XML",
        r"<[?!]|<[\w:]+(?:\s+[\w:]+\s*=|>\s*<)",
        _xml_topology,
        _xml_traffic,
        (".graphml", ".xml"),
    ),
    _Format("JSON", r'\{\s*["}]|\[\s*[\[\]{]', read_node_link, read_json_traffic, (".json",)),
    _Format(
        "SNDlib",
        r"\?SNDlib|(?:META|NODES|LINKS|DEMANDS)\s*\([ \t]*[\n#]",
        lambda text, options: sndlib_topology(parse_sndlib_native(text), text, options),
        lambda text, index: sndlib_traffic(parse_sndlib_native(text), text, index),
    ),
    _Format(
        "REPETITA",
        r"(?:NODES|EDGES|DEMANDS)(?:[ \t]+[0-9]+[ \t]*(?:\n|$)|\s+label\s)"
        r"|(?s:.{0,20000}?)\n(?:EDGES|DEMANDS) [0-9]+\nlabel ",
        read_repetita_graph,
        read_repetita_demands,
    ),
    _Format(
        "GML",
        r'(?:\w++\s++(?:"[^"]*+"|[\w.+-]++)\s++){0,20}graph\s*\[',
        read_gml,
        suffixes=(".gml",),
    ),
    _Format(
        "Graphviz DOT",
        rf"(?>{_DOT_COMMENT}){{0,200}}(?i:(?:strict\s++)?(?:di)?graph)\b\s*+"
        r'(?:(?:[\w.]++|"[^"]*+")\s*+)?\{',
        read_dot,
        suffixes=(".dot", ".gv"),
    ),
    _Format("a NetworkX edge list", EDGE_LINE.pattern, read_dict_edge_list),
    _Format("an HPCC or SimAI topology", SIMULATOR_OPENING, read_simulator_topology),
    _Format("an Abilene topology", ABILENE_OPENING, read_abilene),
    _Format(
        "a Rocketfuel map",
        rf"(?=(?s:.{{0,5000}}?),\+[A-Z]){_ROUTER}[ \t]++{_ROUTER}[ \t]++[0-9.]++[ \t]*+(?:\n|$)",
        read_rocketfuel,
        suffixes=(".intra",),
    ),
)
_TABLES = _Format(
    "a table",
    "",
    lambda text, options: book_topology(split_tables(text), text, options),
    lambda text, index: book_traffic(split_tables(text), text, index),
)
