"""Demands in JSON. They are laid out as a table, so the rules for tables apply."""

import csv
import io
import re
from typing import Any

from torchnum.errors import InputError
from torchnum.io.decoding.limits import MAX_COLUMNS
from torchnum.io.decoding.text import Document, EmptyInputError
from torchnum.io.formats.contents import Snapshots, Traffic
from torchnum.io.formats.tabular import table_traffic
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.names import NodeIndex

_KEYS = re.compile(
    r"(?:traffic|od)?demands?(?:list|matrix)?|(?:traffic|od)matrix|traffic|tm|odpairs|commodities"
    r"|(?:flow|session|request)s"
)
_PLAIN = ["source", "target", "demand"]
_CELLS_PER_VALUE = 8


class _Entries(Document):
    """A table whose rows, under the header, are the entries of a JSON list."""

    def at(self, line: int) -> str:
        return f"{self.name}[{line - 2}]" if line > 1 else self.name


class _Cells(Document):
    """A table whose rows have no place of their own in the file."""

    def at(self, line: int) -> str:
        return self.name


def demand_keys(holder: dict[str, Any]) -> list[str]:
    """The keys under which an object holds demands."""
    named = (key for key in holder if _KEYS.fullmatch(parse_heading(key).key))
    return [key for key in named if holder[key] and isinstance(holder[key], list | dict)]


def read_json_demands(
    value: Any, key: str, unit: float | None, document: Document, index: NodeIndex
) -> Traffic | Snapshots:
    """A list of objects, a list of rows or a matrix, or `{source: {target: demand}}`."""
    name = f"{document.name}, {key if key.isprintable() else 'demands'}"
    kind: type[Document] = _Cells
    rows: list[list[Any]]
    if not value:
        raise EmptyInputError(f"{name} holds no demands. Add some.")
    if isinstance(value, dict) and all(isinstance(row, dict) for row in value.values()):
        rows = [_PLAIN, *([source, *cell] for source, row in value.items() for cell in row.items())]
    elif isinstance(value, list) and all(isinstance(row, list) for row in value):
        rows = value
    elif isinstance(value, list) and all(isinstance(row, dict) for row in value):
        keys = list(dict.fromkeys(key for row in value for key in row))
        if len(keys) * len(value) > _CELLS_PER_VALUE * sum(map(len, value)) + MAX_COLUMNS:
            raise InputError(f"{name}: the entries share few of their keys. Give all the same.")
        rows = [keys, *([row.get(key) for key in keys] for row in value)]
        kind = _Entries
    else:
        raise InputError(
            f'{name} must be a list such as [{{"source": "A", "target": "B", "demand": 5}}], a '
            "matrix, or {source: {target: demand}}."
        )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows(map(_cell, row) for row in rows)
    table = kind(
        name, text.getvalue(), document.notices, separator=",", in_series=document.in_series
    )
    table.unit = parse_heading(key).unit or unit
    return table_traffic(table, index)


def _cell(value: Any) -> str:
    text = "" if value is None else str(value)
    return text if text.isprintable() else repr(text)[1:-1]
