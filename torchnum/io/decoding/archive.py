"""One pass over the zipped XML of a workbook, before a library is trusted with it."""

import io
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.parsers import expat

from torchnum.errors import InputError
from torchnum.io.decoding.limits import check_depth, expansion_limit


@dataclass
class Layout:
    """What a sheet merges and hides. Rows and columns count from 1."""

    merged: list[str] = field(default_factory=list)
    """Ranges such as `A2:A5`."""
    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[tuple[int, int]] = field(default_factory=list)
    """The first and the last of each run."""


class Archive(NamedTuple):
    """What the pass finds."""

    size: int
    """In bytes, unzipped."""
    has_formulas: bool
    layouts: dict[str, Layout]
    """By the name of the part."""


def inspect_archive(data: bytes, name: str) -> Archive:
    """Apply the limits on size, nesting and entities."""
    depth, has_formulas, row = 0, False, 0
    layouts: dict[str, Layout] = defaultdict(Layout)

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, has_formulas, row
        depth += 1
        tag, is_hidden = tag.rpartition(":")[2], attributes.get("hidden") in ("1", "true")
        if tag == "f":
            has_formulas = True
        elif tag == "mergeCell":
            layouts[part.filename].merged.append(attributes["ref"])
        elif tag == "col" and is_hidden:
            run = int(attributes["min"]), int(attributes["max"])
            layouts[part.filename].hidden_columns.append(run)
        elif tag == "sheetData":
            row = 0
        elif tag == "row":
            row = int(attributes.get("r", row + 1))
            if is_hidden:
                layouts[part.filename].hidden_rows.append(row)
        check_depth(depth, name)

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{name} declares XML entities, which no workbook does. Save it again.")

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(part.file_size for part in archive.infolist())  # zipfile holds each to its word
        if size > (limit := expansion_limit(len(data))):
            raise InputError(
                f"{name} expands to more than the limit of {limit >> 20:,} MiB for a workbook of "
                "its size. If you trust it, save its sheets as CSV."
            )
        for part in archive.infolist():
            if part.filename.endswith((".xml", ".rels")) and part.file_size:
                parser = expat.ParserCreate()
                parser.StartElementHandler, parser.EndElementHandler = start, end
                parser.EntityDeclHandler = refuse_entity
                with archive.open(part) as stream:
                    parser.ParseFile(stream)
    return Archive(size, has_formulas, layouts)
