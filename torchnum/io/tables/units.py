"""Numbers and rates as people write them: `1,250.5`, `2,5 Gbps`, `100 Mbit/s`."""

import re
import unicodedata
from functools import lru_cache

from torchnum.errors import InputError
from torchnum.io.wording import quoted

UNKNOWN = frozenset({"", "-", "–", "—", "?", "na", "n/a", "nan", "none", "null", "unknown", "tbd"})
"""How people write that they do not know a value."""
MISSING = UNKNOWN | {
    *("--", "n.a.", "-nan", "<na>", "<nil>", "#n/a", "missing", "undefined", "no data", "\\n"),
}
"""How a series says that nothing was measured. The last is a database's `\\N`."""

_PREFIXES = ("", "k", "m", "g", "t", "p")
_UNIT = re.compile(
    r"(?:(?P<prefix>[kmgtp])(?P<binary>i)?)?"
    r"(?:(?P<base>bits?|bytes?|b)(?P<per_second>ps|/s|/sec|persec)?|(?<=[mg])(?:b|ig)?e|(?<=g)ig)?",
    re.IGNORECASE | re.ASCII,
)
_QUANTITY = re.compile(r"([+-]?[.,]?[0-9][0-9.,'’ _]*+(?:[eE][+-]?[0-9]+)?)(.*)", re.DOTALL)
_BUNDLE = re.compile(r"([1-9][0-9]{0,3}) ?[x×*] ?([0-9].*)", re.IGNORECASE)
_INFINITE = frozenset({"inf", "+inf", "infinity", "∞", "unlimited", "unbounded"})
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(mark: str) -> re.Pattern[str]:
    group = f"[{_OTHER_MARK[mark]}'’ _]"
    # Groups of two before the last three are the Indian style, 12,50,000.
    indian = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" * (mark == ".")
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+{indian}"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )


NUMBER = {mark: _number_pattern(mark) for mark in _OTHER_MARK}
TO_PLAIN = {mark: str.maketrans(mark, ".", other + "'’ _") for mark, other in _OTHER_MARK.items()}


@lru_cache(maxsize=256)
def parse_unit(text: str) -> float | None:
    """The bit/s in one `text`, such as 1e9 for `Gbps`; None if it is not a unit of rate."""
    text = text.replace(" ", "")
    match = _UNIT.fullmatch(text)
    if not text or match is None:
        return None
    base = match["base"] or ""
    # A capital B means bytes, unless capitals are all that the writer used (GBPS).
    in_bytes = base.lower().startswith("byte") or (base == "B" and match["per_second"] != "PS")
    if in_bytes and not match["per_second"]:
        return None  # 10GB is a volume, or a slip for 10Gb: a factor of 8 is not ours to guess
    power = _PREFIXES.index((match["prefix"] or "").lower())
    return (1024.0 if match["binary"] else 1000.0) ** power * (8 if in_bytes else 1)


def unit_name(unit: float) -> str:
    """The name of a unit that is worth `unit` bit/s."""
    for power, prefix in enumerate(("", "k", "M", "G", "T", "P")):
        if unit == 1000.0**power:
            return f"{prefix}bit/s"
        if unit == 8 * 1000.0**power:
            return f"{prefix}B/s"
    return f"units of {unit:,.0f} bit/s"


def split_quantity(text: str) -> tuple[str, str]:
    """The digits at the start of `text` (empty if there are none), and the rest."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    match = _QUANTITY.match(text.strip())
    return (match[1].rstrip(), match[2].strip()) if match else ("", text.strip())


def decimal_marks(digits: str) -> str:
    """The decimal marks under which `digits` is a number: both for `1,000` and for `12`."""
    return "".join(mark for mark, pattern in NUMBER.items() if pattern.fullmatch(digits))


def parse_quantity(text: str, mark: str) -> tuple[float, float | None] | None:
    """The number in `text` and its unit in bit/s (None if bare), given the decimal mark.

    Returns None if `text` is anything else.
    """
    bundle = _BUNDLE.fullmatch(text.strip())  # such as 2x10G
    digits, rest = split_quantity(bundle[2] if bundle else text)
    if bundle and not rest:
        return None
    if not digits:
        return (float("inf"), None) if rest.lower() in _INFINITE else None
    unit = parse_unit(rest)
    if (rest and unit is None) or not NUMBER[mark].fullmatch(digits):
        return None
    return float(digits.translate(TO_PLAIN[mark])) * (int(bundle[1]) if bundle else 1), unit


def is_number(text: str) -> bool:
    """Whether `text` is a number or a rate, under either decimal mark."""
    return any(parse_quantity(text, mark) for mark in NUMBER)


def two_readings(text: str) -> str:
    """Why a number such as `1,500` cannot be read on its own, and the cure."""
    digits, _ = split_quantity(text)
    small, large = sorted(float(digits.translate(table)) for table in TO_PLAIN.values())
    return (
        f"{quoted(text)} is ambiguous: its separator may mark decimals ({small:g}) or "
        f"thousands ({large:g}). Write it without a thousands separator, or with a number of "
        "decimals other than three."
    )


def parse_lone_quantity(text: str, where: str) -> tuple[float, float | None]:
    """As `parse_quantity`, for a value with no table around it to show the decimal mark."""
    digits, _ = split_quantity(text)
    marks = decimal_marks(digits)
    if len(marks) == 2 and "," in digits:
        raise InputError(f"{where}: {two_readings(text)}")
    quantity = parse_quantity(text, marks[:1] or ".")
    if quantity is None:
        raise InputError(
            f"{where}: {quoted(text)} is not a number or a rate. "
            "Write it like 2500, 10G, 2.5 Gbps, 100 Mbit/s or, for bytes, 40 MB/s."
        )
    return quantity
