"""Two published lists of links: Rocketfuel's weights, and the topology of the Abilene data set."""

from collections.abc import Iterator

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.formats.contents import Topology
from torchnum.io.formats.links import LinkOptions
from torchnum.io.formats.records import Record, assemble, nodes_of

# ndnSIM has the same two sections, but no bare number for a link's capacity.
ABILENE_OPENING = (
    r"router[ \t]*\n(?>(?s:.*?)\nlink[ \t]*\n)(?>(?:\s*+#.*+)*)"
    r"\s*+\S++[ \t]++\S++[ \t]++[0-9.e+]++(?!\S)"
)
_ABILENE_COLUMNS = {
    "router": ("id", "city", "latitude", "longitude"),
    "link": ("source", "target", "capacity (kbps)", "OSPF weight"),
}


def read_rocketfuel(document: Document, options: LinkOptions) -> Topology:
    """Lines of two routers and a weight or a latency. There are no capacities."""
    columns = ("source", "target", "weight")
    edges = [line_record(cells, columns, where) for where, cells in split_lines(document)]
    return assemble(document, nodes_of(edges), edges, None, options)


def read_abilene(document: Document, options: LinkOptions) -> Topology:
    """A section of routers and one of directed links, each under a line with just that word."""
    records: dict[str, list[Record]] = {section: [] for section in _ABILENE_COLUMNS}
    section = "router"
    for where, cells in split_lines(document):
        if len(cells) == 1 and cells[0] in records:
            section = cells[0]
        else:
            records[section].append(line_record(cells, _ABILENE_COLUMNS[section], where))
    return assemble(document, records["router"], records["link"], True, options)


def split_lines(document: Document) -> Iterator[tuple[str, list[str]]]:
    """The place and the words of each line that is no comment."""
    for number, line in enumerate(document.text.split("\n"), 1):
        if (cells := line.split()) and not cells[0].startswith("#"):
            yield document.at(number), cells


def line_record(cells: list[str], columns: tuple[str, ...], where: str) -> Record:
    """The words of a line, under the names of its `columns`."""
    if len(cells) != len(columns):
        raise InputError(
            f"{where}: {len(cells)} fields do not fit {', '.join(columns)}. Correct the line; a "
            "name cannot contain spaces."
        )
    return Record(where, dict(zip(columns, cells, strict=True)))
