"""The errors and the one warning that torchnum raises on purpose."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """Bad input. The message names the argument, or the file and line, and the cure."""


class RankError(RuntimeError):
    """Another process of a distributed solve has failed, died or fallen silent."""


class NUMWarning(UserWarning):
    """The answer stands, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `NUMWarning` that points at the user's line, however deep the call is."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NUMWarning, stacklevel=level)
