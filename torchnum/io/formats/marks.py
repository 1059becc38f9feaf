"""Columns that mark a row as one-way, as two-way, or as out of service."""

import re

import numpy as np
import pandas as pd

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.formats.columns import Columns
from torchnum.io.tables.header import Header
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.table import Table
from torchnum.io.wording import listed, quoted
from torchnum.networks.build import counted

_YES, _NO = ("true", "yes", "y", "1"), ("false", "no", "n", "0")
_TRUTH = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)
_OPPOSITE = {word: not truth for word, truth in _TRUTH.items()}
_ONE_WAY = {
    **dict.fromkeys(("directed", "unidirectional", "one-way", "oneway", "one way"), True),
    **dict.fromkeys(("undirected", "bidirectional", "two-way", "twoway", "both"), False),
    **{"->": True, "<->": False, "uni": True, "bi": False},
}
_SAYS_ONE_WAY = ("directed", "isdirected", "oneway", "unidirectional")
_SAYS_TWO_WAY = ("bidirectional", "isbidirectional", "bidir", "twoway", "undirected")
_DIRECTION_COLUMNS = {
    **dict.fromkeys(_SAYS_ONE_WAY, _TRUTH),
    **dict.fromkeys(_SAYS_TWO_WAY, _OPPOSITE),
    **dict.fromkeys(("direction", "type"), _ONE_WAY),
}
_STATUS = re.compile(
    r"(?:link|circuit|cable|connection|interface|if|port|line|service|install|lifecycle"
    r"|provisioning|oper|operational|admin|administrative){0,2}(?:status|state)(?:label|value|name)?"
    r"|lifecycle|(?:is)?(?:enabled|active|inservice|connected|operational)|isup"
)
# The values of a status, in lower-case letters and digits alone.
_UP = re.compile(
    r"(?:admin|oper|link|up)?up1?|active|connected|in(?:service|use|production)|live|online|ok"
    r"|operational|enabled|production|installed|provisioned|deployed|existing|working|running"
    r"|on|true|yes|y|1|"
)
_DOWN = (
    r"(?:admin(?:istratively)?|oper|link|lowerlayer|err|up|down)?(?:down[27]?|disabled)(?:down)?"
    r"|failed|faulty|broken|cut|off(?:line)?|inactive|shut(?:down)?|(?:outof|notin)(?:service|use)"
    r"|oos|(?:not|dis)connect(?:ed)?|notpresent6?|de(?:commission|provision|activat)(?:ed|ing)"
    r"|retired|removed|deleted|ceased|terminated|cancell?ed|suspended|false|no?|0"
    r"|decom|unavailable|not(?:active|operational|live)"
)
_NOT_YET = (
    r"plan(?:ned|ning)|proposed|future|ordered|onorder|pending(?:install(?:ation)?)?|provisioning"
    r"|stag(?:ed|ing)|underconstruction|inbuild|notinstalled"
)
_FAILED = re.compile(r"(?:is)?(?:failed|disabled|decommissioned)|isdown")


def stated_directions(header: Header, table: Table) -> np.ndarray | None:
    """Whether each row is one-way, if a column says: `directed`, or Gephi's `Type`."""
    for heading, meanings in _DIRECTION_COLUMNS.items():
        column = header.find([heading])
        if column is not None and table.begins_with(column, meanings):
            cells = [cell.lower() for cell in table.text(column)]
            for row, cell in enumerate(cells):
                if cell not in meanings:
                    raise InputError(
                        f"{table.locate(row)}: {quoted(cell)} is no direction. "
                        f"Write one of {listed(meanings)}."
                    )
            return np.array([meanings[cell] for cell in cells])
    return None


def marked_two_way(columns: Columns) -> np.ndarray | None:
    """Which edges of a graph have an attribute such as `bidirectional` set, if any has it."""
    for column, name in enumerate(columns.names):
        if parse_heading(name).key in _SAYS_TWO_WAY:
            cells = [cell.lower() for cell in columns.text(column)]
            if not _TRUTH.keys().isdisjoint(cells):
                return np.array([cell in _YES for cell in cells])
    return None


def out_of_service(columns: Columns, kind: str, document: Document) -> np.ndarray | None:
    """Which rows to leave out, if any. `kind` is `edge`, or `row` for a demand.

    A link that is only planned carries nothing, whereas a planned demand is there to be routed.
    """
    down, is_link = None, kind == "edge"
    by_key = {parse_heading(name).key: (at, name) for at, name in enumerate(columns.names)}
    for key, (column, name) in by_key.items():
        if _STATUS.fullmatch(key):
            marks = f"{_DOWN}|{_NOT_YET}" if is_link else _DOWN
        elif _FAILED.fullmatch(key) or (is_link and _says_planned(key, columns.sample(column))):
            marks = "|".join(_YES)
        elif key == "up":  # which may also head a capacity, so 0 is no answer
            marks = "false|no"
        else:
            continue
        codes, values = pd.factorize(columns.text(column))
        words = [re.sub(r"[\W_]+", "", value.lower().removesuffix(".0")) for value in values]
        is_out = np.array([bool(re.fullmatch(marks, word)) for word in words], bool)
        is_doubtful = ~is_out & np.array([not _UP.fullmatch(word) for word in words], bool)
        if _STATUS.fullmatch(key) and is_doubtful.any():
            document.note(
                f"kept {counted(int(is_doubtful[codes].sum()), kind)} whose {quoted(name)} is "
                f"{listed(values[is_doubtful])}, which may or may not mean in service. Write "
                "'down' to leave one out."
            )
        if is_out.any():
            marked = is_out[codes]
            document.note(
                f"left out {counted(int(marked.sum()), kind)} that {quoted(name)} marks as not in "
                f"service ({listed(values[is_out])})."
            )
            down = marked if down is None else down | marked
    return down


def _says_planned(key: str, cells: list[str]) -> bool:
    """Under the same heading, numbers other than 0 and 1 are planned capacities."""
    is_named = re.fullmatch(r"(?:is)?(?:planned|proposed|future)", key)
    return bool(is_named) and all(cell.lower() in _TRUTH for cell in cells)
