"""What a file says of its edges beyond capacity and length: their names, delays and prices."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.formats.columns import Columns
from torchnum.io.formats.links import LinkOptions, find_named
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.numbers import evident_mark, parse_column
from torchnum.io.tables.units import UNKNOWN
from torchnum.io.tables.vocabulary import CIRCUIT, DELAY, PRICE
from torchnum.io.wording import quoted
from torchnum.networks.build import Edges

_CURRENCY = re.compile(r"^(?:[$€£¥]|USD|EUR|GBP) ?| ?(?:[$€£¥]|USD|EUR|GBP)$")
_BARRED = ("barred", "no", "never", "fixed")


def with_details(
    edges: Edges, columns: Columns, unit: float | None, options: LinkOptions, document: Document
) -> Edges:
    """`edges.row` is each edge's row of the `columns`, and `unit` is that of the capacities.

    A column that was not asked for by name is passed over if it cannot be read.
    """
    details: dict[str, Any] = {}
    if (column := first_heading(columns.names, CIRCUIT)) is not None:
        cells = columns.text(column)
        details["name"] = np.where(np.isin(cells, ("''", "None")), "", cells)
    for kind, synonyms in (("delay", DELAY), ("price", PRICE)):
        if (wanted := getattr(options, f"{kind}_attribute")) is not None:
            column = find_named(wanted, kind, columns.names, document)
        elif (column := first_heading(columns.names, synonyms)) is None:
            continue
        try:
            if kind == "delay":
                details[kind] = columns.lengths(column)
            else:
                details[kind] = read_prices(columns, column, unit)
        except InputError:
            if wanted is not None:
                raise
            name = quoted(columns.names[column])
            document.note(f"took no {kind}s from {name}, which does not hold plain numbers.")
    return replace(edges, **{kind: values[edges.row] for kind, values in details.items()})


def first_heading(names: Sequence[str], synonyms: Sequence[str]) -> int | None:
    """The column with the earliest of the `synonyms`. Of two alike, the first."""
    keys = [parse_heading(name).key for name in names]
    return next((keys.index(key) for key in synonyms if key in keys), None)


def read_prices(columns: Columns, column: int, unit: float | None) -> np.ndarray:
    """For one `unit` of capacity, and inf where the link is barred from upgrades."""
    cells = [_CURRENCY.sub("", cell) for cell in columns.text(column)]
    cells = ["inf" if cell.lower() in _BARRED else cell for cell in cells]
    mark = evident_mark(cells) or columns.decimal_mark
    prices, _ = parse_column(cells, mark, columns.locate, blanks=UNKNOWN, rates=False)
    per = parse_heading(columns.names[column]).unit
    return prices * (unit / per) if unit and per else prices
