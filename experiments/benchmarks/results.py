"""Tables whose rows take minutes, kept row by row so that one can be measured again alone."""

import json
from collections.abc import Iterable

from experiments.report import MEASURED


def store_row(benchmark: str, key: str, row: object) -> None:
    path = MEASURED / benchmark / f"{key}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(row, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def stored_rows(benchmark: str, keys: Iterable[str]) -> list:
    """Those of the rows that have been measured."""
    paths = (MEASURED / benchmark / f"{key}.json" for key in keys)
    return [json.loads(path.read_bytes()) for path in paths if path.exists()]


def format_seconds(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
