"""Put a measured table into its place in the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
MEASURED = Path(__file__).parent / "benchmarks" / "measured"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, markdown: str, page: str = "benchmarks.md") -> None:
    """Replace what stands between `<!-- name -->` and `<!-- /name -->`.

    A table that the page in the docs does not show goes to the measured page of the same name.
    """
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    path = (DOCS if opening in _read(DOCS / page) else MEASURED) / page
    block = f"{opening}\n{markdown.strip()}\n{closing}"
    pattern = f"{re.escape(opening)}.*?{re.escape(closing)}"
    text, found = re.subn(pattern, lambda _: block, _read(path), flags=re.DOTALL)
    path.write_text(text if found else f"{text}\n{block}\n", encoding="utf-8")


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8") if path.exists() else ""
