"""Helpers for messages that show what a file says."""

from collections.abc import Iterable
from itertools import islice

_LONGEST = 60
_MOST = 8


def quoted(value: object) -> str:
    """A file's text made safe to print: in quotes, short, with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= _LONGEST else text[:_LONGEST] + "...")


def listed(values: Iterable[object]) -> str:
    """The first few of `values`, quoted."""
    first = [quoted(value) for value in islice(values, _MOST + 1)]
    return ", ".join(first[:_MOST]) + (", ..." if len(first) > _MOST else "")
