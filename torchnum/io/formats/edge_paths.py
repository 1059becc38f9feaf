"""Paths written as lists of edges, each with its ratio after an `@`, as YATES and TeaVaR do."""

import re
from itertools import pairwise
from typing import NamedTuple

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.tables.names import NodeIndex, tidy_name
from torchnum.io.tables.units import parse_quantity
from torchnum.io.wording import quoted

_PATH = re.compile(r"\[([^\[\]]*)\]\s*(?:@\s*(\S+))?")
_EDGE = re.compile(r"\(([^(),]*),([^(),]*)\)")
_PAIR = re.compile(r"(.+?)->(.+):")
_BEGINS = re.compile(r"^[ \t]*\[[ \t]*\([^(),\n]*,[^(),\n]*\)", re.MULTILINE)
_HOST, _SWITCH = re.compile(r"h[0-9]+"), re.compile(r"s([0-9]+)")
_EXAMPLE = "[(A,B), (B,C)] @ 0.5"


class EdgePath(NamedTuple):
    line: int
    hops: list[str]
    ratio: float | None


def lists_edges(document: Document) -> bool:
    """Whether a line begins as such a path does."""
    return bool(_BEGINS.search(document.text))


def read_edge_paths(document: Document, index: NodeIndex) -> list[EdgePath]:
    """The paths under lines such as `A -> C :`. An empty path, from a node to itself, is none."""
    paths, ends = [], None
    for number, line in enumerate(map(str.strip, document.text.split("\n")), 1):
        where = document.at(number)
        if line[:1] in ("", "#"):
            continue
        if path := _PATH.fullmatch(line):
            hops = _hops(path[1], where)
            if hops and ends not in (None, [hops[0], hops[-1]]):
                raise InputError(
                    f"{where}: this path leads from {quoted(hops[0])} to {quoted(hops[-1])}, but "
                    "stands under another pair. Move it, or complete it."
                )
            if len(hops := _between_switches(hops, index)) > 1 and hops[0] != hops[-1]:
                paths.append(EdgePath(number, hops, _ratio(path[2], where)))
        elif pair := _PAIR.fullmatch(line):
            ends = [tidy_name(pair[1]), tidy_name(pair[2])]
        else:
            raise InputError(
                f"{where}: {quoted(line)} is neither a pair, as in A -> C :, nor a path, as in "
                f"{_EXAMPLE}. Correct it, or begin it with # if it is a comment."
            )
    return paths


def _hops(text: str, where: str) -> list[str]:
    edges = [[tidy_name(end.strip(" '\"")) for end in edge] for edge in _EDGE.findall(text)]
    if _EDGE.sub("", text).strip(", \t"):
        raise InputError(f"{where}: {quoted(text)} is not a list of edges. Write {_EXAMPLE}.")
    for (_, head), (tail, _) in pairwise(edges):
        if head != tail:
            raise InputError(
                f"{where}: an edge ends at {quoted(head)}, but the next begins at {quoted(tail)}. "
                "List every edge of the path, in travel order."
            )
    return [edges[0][0], *(head for _, head in edges)] if edges else []


def _between_switches(hops: list[str], index: NodeIndex) -> list[str]:
    """TeaVaR's networks have no hosts, and call the switch `s3` of its paths just 3."""
    if len(hops) > 2 and all(
        _HOST.fullmatch(end) and end not in index for end in hops[:: len(hops) - 1]
    ):
        hops = hops[1:-1]
    numbers = [_SWITCH.fullmatch(hop) for hop in hops]
    if all(number and number[0] not in index and number[1] in index for number in numbers):
        return [hop[1:] for hop in hops]
    return hops


def _ratio(text: str | None, where: str) -> float | None:
    if text is None:
        return None
    number = parse_quantity(text, "," if "," in text else ".")
    if number is None or number[1]:
        raise InputError(f"{where}: the ratio {quoted(text)} is not a number. Write {_EXAMPLE}.")
    return number[0]
