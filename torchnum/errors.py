"""The errors and the one warning that torchnum raises, and how their messages name an option."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import ROUND_DOWN, Context
from pathlib import Path
from typing import NamedTuple

_PACKAGE = str(Path(__file__).parent)
_LINKS_NAMED = 8
_IN_COMMAND = ContextVar("in_command", default=False)
_HELD: ContextVar["list[Held] | None"] = ContextVar("held", default=None)


class InputError(ValueError):
    """Bad input. The message names the argument, or the file and line, and the cure."""


class InfeasibleError(InputError):
    """The guaranteed rates do not fit, or under a penalty with a pole, the demands to balance.

    Attributes:
        links: The indices of the links that prove it, the fullest first.
        fraction: The share of every minimum that would fit.
        stranded: A session that has a minimum and no path that works, if that is the cause.
    """

    place = ""  # in a batch
    amount = "minimum"  # or "demand"

    def __init__(
        self, links: Sequence[int] = (), fraction: float = 0.0, stranded: int | None = None
    ) -> None:
        super().__init__(list(links), fraction, stranded)
        self.links, self.fraction, self.stranded = list(links), fraction, stranded

    def __str__(self) -> str:
        return self.place + self.describe(str)

    def describe(self, name: Callable[[int], str]) -> str:
        """The message, with each link called by its `name`."""
        links = self._named_links(name)
        if self.stranded is not None:
            cause = (
                f"each of its paths crosses a failed link ({links})" if self.links else "no path"
            )
            return (
                f"the {self.amount}s do not fit: session {self.stranded} has one, but {cause}. "
                f"Remove that {self.amount}, or give the session a path that works"
            )
        percent = Context(prec=4, rounding=ROUND_DOWN).create_decimal(repr(100 * self.fraction))
        return (
            f"the {self.amount}s do not fit: however they are routed, they need more than {links} "
            f"can carry. {float(percent):g} % of every {self.amount} would fit. Lower them, or add "
            "capacity"
        )

    def _named_links(self, name: Callable[[int], str]) -> str:
        count, names = len(self.links), ", ".join(map(name, self.links[:_LINKS_NAMED]))
        more = f" and {count - _LINKS_NAMED:,} more" if count > _LINKS_NAMED else ""
        return f"link{'s' * (count > 1)} {names}{more}"


class RankError(RuntimeError):
    """Another process of a distributed solve has failed, died or fallen silent."""


class NUMWarning(UserWarning):
    """The answer stands, but something about it needs the user's attention."""


class Held(NamedTuple):
    """A warning that was not issued. A batch gives one of each `kind`."""

    message: str
    kind: str


def warn(message: str, kind: str = "") -> None:
    """Issue a `NUMWarning` that points at the user's line, however deep the call is."""
    if (held := _HELD.get()) is not None:
        held.append(Held(message, kind))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NUMWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[Held]]:
    """Collect this thread's warnings in place of issuing them. No filter is touched."""
    held: list[Held] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextmanager
def command_wording() -> Iterator[None]:
    """Messages made inside address a user of the command line, and not a Python caller."""
    token = _IN_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_COMMAND.reset(token)


def in_command() -> bool:
    """Whether this is a run of the command line."""
    return _IN_COMMAND.get()


def phrase(*, python: str, command: str) -> str:
    """The wording for the interface in use."""
    return command if in_command() else python


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(name: str, value: object = None) -> str:
    """An option as the user would write it: `max_iter` or `--max-iter`, `tol=1` or `--tol 1`."""
    if value is None:
        return phrase(python=name, command=flag(name))
    literal = f'"{value}"' if isinstance(value, str) else value
    return phrase(python=f"{name}={literal}", command=f"{flag(name)} {value}")


def option_or_flag(name: str) -> str:
    """As `option`, but Python callers see the flag too, since both name a file's options."""
    return phrase(python=f"{name} ({flag(name)})", command=flag(name))
