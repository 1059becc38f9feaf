"""What a workbook's cell shows, given its value and its number format (ECMA-376, 18.8.31).

Digits that the format rounds away are kept, and so is a value that it hides.
"""

import operator
import re
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple

from torchnum.io.tables.lengths import length_unit
from torchnum.io.tables.units import is_number, parse_unit

_TOKEN = re.compile(
    r'"(?P<quoted>[^"]*)"|\\(?P<escaped>.)|\[\$(?P<currency>[^\]-]*)[^\]]*\]'
    r"|(?P<bracket>\[[^\]]*\])|(?P<padding>[_*].)"
    r"|(?P<digits>(?i:general)|@|[0#?.][0#?.,]*(?:[eE][+-][0#]+)?)|(?P<sign>.)"
)
_CONDITION = re.compile(r"\[(<>|[<>]=?|=) *(-?[0-9]+\.?[0-9]*(?:[eE][+-]?[0-9]+)?)\]")
_COMPARE = {
    **{"<": operator.lt, "<=": operator.le, "=": operator.eq},
    **{">": operator.gt, ">=": operator.ge, "<>": operator.ne},
}
_OTHER_UNIT = re.compile(r"[kKMGTP]i?B|[kKMG]?pps|%")  # kept, so that it is refused as in text
_NAME = re.compile(r"[^\W\d][\w -]*")
_FIRST_WORD = re.compile(r"(?:[x×] ?[0-9.]+ ?)?([A-Za-z/]+)")  # past a factor, as in 4 x 10G
_LONGEST_FORMAT = 255  # Excel's own limit


class _Section(NamedTuple):
    """One of the parts between a format's semicolons."""

    condition: tuple[str, float] | None = None
    before: str = ""
    digits: str = ""
    after: str = ""
    percent: bool = False

    @property
    def words(self) -> str:
        return re.sub(r"^\((.*)\)$", r"\1", (self.before + self.after).strip()).strip()


def shown(value: object, style: str) -> str:
    """The cell as text, with the scale, unit or percent sign of its format."""
    if isinstance(value, datetime):
        moment = value if ".0" in style else _whole_seconds(value)
        return str(moment.date() if moment.time() == time() else moment)
    if isinstance(value, str) and is_number(value) and "@" in style:  # a number typed as text
        return _with_unit(value, _sections(style[:_LONGEST_FORMAT])[-1].words) or value
    if isinstance(value, bool | date) or not isinstance(value, int | float):
        return "" if value is None else re.sub(r"[\n\r\0\ufeff]+", " ", str(value)).strip()
    if style == "General":
        return _plain(value)
    section = _section_for(value, _sections(style[:_LONGEST_FORMAT]))
    if section.percent:
        return f"{100 * value:g}%"
    words = section.words
    # Each comma after the last digit divides by a thousand.
    scale = 1000 ** (len(section.digits) - len(section.digits.rstrip(",")))
    if words in ("k", "K") and scale == 1000:
        return _plain(value)  # 10,000 as 10K, which is still in the unit of its column
    number = _plain(value / scale if scale > 1 else value)
    is_name = bool(re.fullmatch("0+", section.digits)) and number.isdecimal()
    is_prefix = _NAME.fullmatch(section.before) and (len(words) < 2 or not parse_unit(words))
    if is_name and is_prefix and not section.after.strip():
        return section.before + number.zfill(len(section.digits))
    return _with_unit(number, words) or number.zfill(len(section.digits) * is_name)


def _with_unit(number: str, words: str) -> str:
    """Empty if the words hold no unit. Whatever does hold one is judged as it would be in text."""
    first = _FIRST_WORD.match(words)
    is_rate = parse_unit(words) or (first and parse_unit(first[1]))
    has_unit = is_rate or length_unit(words) or _OTHER_UNIT.fullmatch(words)
    return f"{number} {words}" if has_unit else ""


def _plain(number: float) -> str:
    return repr(number).removesuffix(".0")


def _whole_seconds(moment: datetime) -> datetime:
    """Times that a formula adds up drift by a fraction of a second."""
    return (moment + timedelta(seconds=0.5)).replace(microsecond=0)


@lru_cache(maxsize=256)
def _sections(style: str) -> list[_Section]:
    sections = [_Section()]
    for token in _TOKEN.finditer(style):
        last, kind = sections[-1], token.lastgroup or ""
        if token["sign"] == ";":
            sections.append(_Section())
        elif token["sign"] == "%":
            sections[-1] = last._replace(percent=True)
        elif kind == "digits" or (token["sign"] == "," and last.digits):
            sections[-1] = last._replace(digits=last.digits + token[0])
        elif condition := _CONDITION.fullmatch(token[0]):
            sections[-1] = last._replace(condition=(condition[1], float(condition[2])))
        elif kind not in ("bracket", "padding"):
            before, after = ("", token[kind]) if last.digits else (token[kind], "")
            sections[-1] = last._replace(before=last.before + before, after=last.after + after)
    return sections


def _section_for(value: float, sections: list[_Section]) -> _Section:
    """The first that has no condition, or whose condition holds."""
    for section in sections:
        if section.condition is None:
            return section
        comparison, bound = section.condition
        if _COMPARE[comparison](value, bound):
            return section
    return _Section()
