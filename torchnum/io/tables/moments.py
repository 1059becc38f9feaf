"""Which spellings of a time mean the same moment, and in what order the moments come."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.wording import quoted

_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2},
    **{"eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "edt": -4, "est": -5},
    **{"cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8, "sgt": 8, "hkt": 8},
}
_MONTHS = ["", "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:(?P<day>(?:[0-9]{1,4}|[a-z]{3,9})[-/. ]{1,2}(?:[0-9]{1,2}|[a-z]{3,9})[-/., ]{1,2}"
    r"[0-9]{1,4})(?:$|,? |t|_))?"
    r"(?:(?P<hour>[0-9]{1,2})(?::(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9](?:[.,][0-9]+)?))?"
    r"|(?= ?[ap]m)) ?(?P<half>[ap]m)? ?(?P<zone>[a-z]{1,4})?"
    r"(?: ?(?P<sign>[+-])(?P<hours>[0-9]{1,2}):?(?P<minutes>[0-9]{2})?(?: [a-z]{3,4})?)?"
    r"(?:\[[\w/+-]+\])?)?"
)
_NUMBER = re.compile(r"[+-]?[0-9]{1,30}(?:\.[0-9]{0,30})?(?:[eE][+-]?[0-9]{1,2})?")
_UNIX_TIME = re.compile(r"([12][0-9]{9})(?:((?:[0-9]{3}){1,3})|\.([0-9]*))?")  # s to ns, since 2001
_RESPELLINGS = {
    r"^[a-z]{3} ([a-z]{3} [0-9]+) ([0-9:]{8}(?: [a-z]+)?) ([0-9]{4})$": r"\1 \3 \2",  # Unix's date
    r"(?<=/[0-9]{4}):| @ | at ": " ",
    r"(?<=[0-9]{2}[t_ ])([0-9]{2})-([0-9]{2})-([0-9]{2})": r"\1:\2:\3",  # as in a file's name
    r"(?<=[0-9])(?:st|nd|rd|th)\b|(?<= [ap])\.|(?<=m)\.$|[()]": "",
    r"(?<=[0-9])h(?=[0-9]{2})": ":",
    "−": "-",
}
"""From other spellings, in lower case, to those of `_MOMENT`."""
_SHORT_YEAR = re.compile(r"[0-9]{2}[-/][0-9]{1,2}[-/][0-9]{2}(?![0-9])")  # may stand at either end
_ZONE_NAME = re.compile(r"[0-9] [A-Z]{3,5}$")
_PLACE = re.compile(r"(.{1,40}[0-9M]) ([A-Z][a-z]+/[A-Za-z_/]{2,40})")  # as in Europe/Berlin
_ANY_DAY = datetime(1900, 1, 2)


def order_times(
    cells: Sequence[str] | np.ndarray, document: Document
) -> tuple[list[str], np.ndarray]:
    """The distinct times as first written, and the position of each cell among them.

    Numbers and dates are sorted. Other times keep their order, as do dates such as 03/04/2026
    if none shows whether the day or the month comes first.
    """
    codes, distinct = pd.factorize(np.asarray(cells, object))
    spellings = distinct.tolist()
    keys, is_ordered = _keys(spellings, document)
    first = dict(zip(keys[::-1], spellings[::-1], strict=True))
    order: list[Any] = list(dict.fromkeys(keys))
    order = sorted(order) if is_ordered else order
    for key, text in zip(keys, spellings, strict=True):
        if first[key] != text:
            example = f"{quoted(first[key])} and {quoted(text)}"
            document.note(f"took spellings such as {example} for the same time.")
            break
    position = {key: at for at, key in enumerate(order)}
    return [first[key] for key in order], np.array([position[key] for key in keys])[codes]


def is_moment(text: str) -> bool:
    """Whether a cell is a date, a time of day or both, in a spelling that can be compared."""
    return not _NUMBER.fullmatch(text) and any(_moment(text, each) for each in (True, False))


def _keys(times: list[str], document: Document) -> tuple[Sequence[Hashable], bool]:
    """What each time is compared by, and whether that also orders them."""
    if all(map(_NUMBER.fullmatch, times)):
        numbers = list(map(Decimal, times))
        if all(map(_UNIX_TIME.fullmatch, times)):  # which may mix seconds and milliseconds
            return [number.scaleb(-number.adjusted()) for number in numbers], True
        # 2026.1 and 2026.10 may be months, so only whole numbers have other spellings.
        return [(n, "" if n == int(n) else t) for n, t in zip(numbers, times, strict=True)], True
    if len({text.rpartition(" ")[2] for text in times}) == 1 and _ZONE_NAME.search(times[0]):
        times = [text.rpartition(" ")[0] for text in times]  # one zone, which need not be known
    by_day = [_moment(text, day_first=True) for text in times]
    by_month = [_moment(text, day_first=False) for text in times]
    moments = min(by_day, by_month, key=lambda reading: reading.count(None))
    is_ordered = None not in moments and not any(map(_SHORT_YEAR.match, times))
    if by_day != by_month and by_day.count(None) == by_month.count(None):
        if any(day and text[:4].isdigit() for day, text in zip(by_day, times, strict=True)):
            moments = min(by_day, by_month, key=_span)
            first = "day" if moments is by_day else "month"
            document.note(f"read dates with the {first} first, which puts them nearest the others.")
        else:
            is_ordered = False
    if None in moments and any(moments):
        odd = quoted(times[moments.index(None)])
        document.note(f"cannot read {odd} as a time, so took it for a snapshot of its own.")
    zone = _usual_zone(moments, times, document)
    keys = (each and each.replace(tzinfo=each.tzinfo or zone) for each in moments)
    return [key or text for key, text in zip(keys, times, strict=True)], is_ordered


def _span(moments: list[datetime | None]) -> int:
    days = [moment.toordinal() for moment in moments if moment]
    return max(days) - min(days)


def _usual_zone(moments: list[datetime | None], times: list[str], document: Document) -> Any:
    """The zone of the times that state none."""
    zones = {moment.tzinfo for moment in moments if moment and moment.tzinfo}
    bare = next((t for t, each in zip(times, moments, strict=True) if each and not each.tzinfo), "")
    if not (zones and bare):
        return UTC
    if len(zones) > 1:
        raise InputError(
            f"{document.name}: the time {quoted(bare)} has no zone, and the others are in several. "
            "Give every time its zone, as in 2026-03-02T09:00+01:00."
        )
    zone = zones.pop()
    document.note(f"took times with no zone, such as {quoted(bare)}, to be in {zone} as the rest.")
    return zone


def _moment(text: str, day_first: bool) -> datetime | None:
    with suppress(ValueError, OverflowError):
        if unix := _UNIX_TIME.fullmatch(text):
            return datetime.fromtimestamp(float(f"{unix[1]}.{unix[2] or unix[3] or 0}"), UTC)
        return datetime.fromisoformat(text)
    if place := _PLACE.fullmatch(text):
        with suppress(ValueError, KeyError, OSError, OverflowError):
            if local := _moment(place[1], day_first):
                offset = ZoneInfo(place[2]).utcoffset(local) or timedelta()
                return local.replace(tzinfo=timezone(offset))
    text = " ".join(text.lower().split())
    for unusual, usual in () if _MOMENT.fullmatch(text) else _RESPELLINGS.items():
        text = re.sub(unusual, usual, text)
    match = _MOMENT.fullmatch(text)
    if match is None or not (match["day"] or match["hour"]):
        return None
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    second = float((match["second"] or "0").replace(",", "."))
    with suppress(ValueError, KeyError, OverflowError):
        day = _day(match["day"], day_first) if match["day"] else _ANY_DAY
        return (day + timedelta(hours=hour, minutes=minute, seconds=second)).replace(
            tzinfo=_zone(match)
        )
    return None


def _day(text: str, day_first: bool) -> datetime:
    first, second, third = re.findall(r"\w+", text)
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif second.isalpha() or (first.isdigit() and (day_first or "." in text)):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    if len(year) not in (2, 4):
        raise ValueError("no year")
    number = _MONTHS.index(month[:3]) if month.isalpha() else int(month)
    return datetime(int(year) + 2000 * (len(year) == 2), number, int(day))


def _zone(match: re.Match[str]) -> timezone | None:
    if match["sign"]:
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return timezone(-offset if match["sign"] == "-" else offset)
    return timezone(timedelta(hours=_ZONES[match["zone"]])) if match["zone"] else None
