"""Names and numbers as people should see them. A name is only ever text."""

import math
import re
from collections.abc import Sequence

from torchnum.io.tables.units import parse_unit

# Control codes, lone surrogates, and the marks that reverse the direction of what follows.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;]')
_PREFIXES = {1: "k", 2: "M", 3: "G", 4: "T", 5: "P"}


def printable(text: str) -> str:
    """Spell out the characters that a terminal or a font would obey rather than show."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def shorten(text: str, width: int) -> str:
    return text if len(text) <= width else f"{text[: width - 3]}..."


def csv_cell(text: str) -> str:
    """A cell that stays on one line and that no spreadsheet takes for a formula."""
    text = printable(text)
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = f"'{text}"
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def csv_line(row: Sequence[str | float]) -> bytes:
    """Numbers are exact, and NaN is an empty cell."""
    cells = (csv_cell(v) if isinstance(v, str) else "" if math.isnan(v) else repr(v) for v in row)
    return f"{','.join(cells)}\n".encode()


def quantity(value: float, unit: str = "") -> str:
    """Four significant digits, with an SI prefix for the large numbers that bit/s give."""
    if factor := parse_unit(unit):
        value, unit = value * factor, "bit/s"
    value = float(f"{value:.4g}")
    prefixed_from = {"bit/s": 1e3, "": 1e6}.get(unit, math.inf)
    if prefixed_from <= value < 1e18:
        power = int(math.log10(value) // 3)
        return f"{value / 1000**power:.4g} {_PREFIXES[power]}{unit}"
    digits = f"{value:,.0f}" if 1e3 <= value < 1e6 else f"{value:.4g}"
    return f"{digits} {unit}".rstrip()


def percent(fraction: float) -> str:
    """Two decimals, or more where a small fraction needs them."""
    return f"{fraction:,.2%}" if fraction >= 0.01 else f"{100 * fraction:.3g}%"
