"""A column that counts the parallel circuits of each link."""

import re

import numpy as np

from torchnum.errors import InputError, option_or_flag
from torchnum.io.decoding.text import Document
from torchnum.io.formats.columns import Columns
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.units import UNKNOWN
from torchnum.io.wording import quoted

_COUNT = re.compile(
    r"(?:n|no|nr|num|number)?(?:of)?(?:parallel|lag|bundle)?"
    r"(?:circuit|link|port|member|lane|wave|wavelength|lambda|trunk)(?:s|s?count)"
    r"|count|qty|quantity|multiplicity|parallel|(?:lag|bundle)size"
)
_OF_ALL = re.compile(r"(?i)total|aggregate|bundle|\blag\b")
_OF_EACH = re.compile(r"(?i)(?<![a-z])(?:per[ _](?:circuit|link|port|member)|port|member)")
_AGGREGATED = re.compile(r"(?i)lag|bundle|member|lane")
_MOST_APART = 256  # beyond that, one cell could ask for any amount of memory
_WHOLE = re.compile(r"[0-9]{1,6}(?:\.0)?")


def count_circuits(
    columns: Columns, capacity: int, is_named: bool, document: Document
) -> tuple[np.ndarray, np.ndarray] | None:
    """What to multiply the capacities by, if anything, and the circuits that each row then is.

    `is_named` if the user chose the capacities. To a router, an aggregated link is one circuit.
    """
    name = columns.names[capacity]
    for column, heading in enumerate(columns.names):
        if column == capacity or not _COUNT.fullmatch(parse_heading(heading).key):
            continue
        if _OF_ALL.search(name) or not all(map(_WHOLE.fullmatch, columns.sample(column))):
            continue
        if is_named and not _OF_EACH.search(name):
            document.note(f"did not multiply {quoted(name)} by {quoted(heading)}.")
            continue
        counts = _counts(columns, column)
        if (counts == 1).all():
            continue
        if not _OF_EACH.search(name):
            raise InputError(
                f"{document.name}: {quoted(heading)} counts parallel circuits, but {quoted(name)} "
                "may be the capacity of each or of all. For each, add 'per circuit' to that "
                f"heading. For all, name it with {option_or_flag('capacity_attribute')}."
            )
        document.note(f"multiplied {quoted(name)} by {quoted(heading)}.")
        apart = (
            (counts > 0) & (counts <= _MOST_APART) & (not _AGGREGATED.search(f"{heading} {name}"))
        )
        return counts, np.where(apart, counts, 1).astype(np.int64)
    return None


def _counts(columns: Columns, column: int) -> np.ndarray:
    cells = ["1" if cell.lower() in UNKNOWN else cell for cell in columns.text(column)]
    for row, cell in enumerate(cells):
        if not _WHOLE.fullmatch(cell):
            raise InputError(
                f"{columns.locate(row)}: {quoted(cell)} is no count of circuits. Write a whole "
                f"number, or rename {quoted(columns.names[column])}."
            )
    return np.array(cells, float)
