"""Telling the layouts of a single table apart: a list, a matrix, or a series of matrices."""

from torchnum.io.decoding.limits import MAX_COLUMNS
from torchnum.io.decoding.text import Document
from torchnum.io.formats.capacity_matrix import read_capacity_matrix
from torchnum.io.formats.contents import Snapshots, Topology, Traffic
from torchnum.io.formats.demand_table import read_demand_table
from torchnum.io.formats.edge_list import read_edge_list
from torchnum.io.formats.flat_series import read_flat_series
from torchnum.io.formats.links import LinkOptions
from torchnum.io.formats.matrix import read_matrix
from torchnum.io.formats.pair_columns import read_pair_columns
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.separators import open_sheet


def table_topology(document: Document, options: LinkOptions) -> Topology:
    """A capacity matrix, or a list of edges."""
    sheet = open_sheet(document)
    return read_capacity_matrix(sheet, options) or read_edge_list(sheet, options)


def table_traffic(document: Document, index: NodeIndex) -> Traffic | Snapshots:
    """A column for each pair, a flattened matrix on each line, one matrix, or a list of demands."""
    sheet = open_sheet(document, MAX_COLUMNS + len(index) ** 2)
    return (
        read_pair_columns(sheet, index)
        or read_flat_series(sheet, index)
        or read_matrix(sheet, index)
        or read_demand_table(sheet, index)
    )
