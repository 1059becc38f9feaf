"""Running a subcommand: its flags go in, and whatever happens comes out as an exit code."""

import gc
import sys
from collections.abc import Callable
from dataclasses import fields
from importlib import import_module
from typing import Any

import click

from torchnum.cli.flags import parameter, with_last_demands
from torchnum.distributed import launch
from torchnum.errors import InputError, RankError, command_wording
from torchnum.kernels import cache

OPTIMAL, STOPPED_EARLY, BAD_INPUT, RANK_LOST, OVER_LIMIT = 0, 1, 2, 3, 4

Work = Callable[[Any, list[str]], bool]
"""Takes the flags and a list that collects the warnings. Returns whether it finished its task."""


def subcommand(
    flags: type, *, without: tuple[str, ...] = (), **settings: Any
) -> Callable[[Work], click.Command]:
    """Make a command of a function. `flags` is a dataclass that inherits the groups it takes.

    The flags named in `without` are not offered, and their value is None.
    """

    def make(work: Work) -> click.Command:
        def callback(**given: Any) -> None:
            sys.exit(_run(work, flags(**given, **dict.fromkeys(without))))

        params = [parameter(each) for each in fields(flags) if each.name not in without]
        return click.Command(work.__name__, None, callback, params, work.__doc__, **settings)

    return make


def _load_library() -> None:
    """Torch takes seconds to load. Its objects all stay, so the collector need never visit them."""
    fresh = "torch" not in sys.modules and gc.isenabled()
    if fresh:
        gc.disable()
    try:
        import_module("torchnum.cli.steps")
    finally:
        if fresh:
            gc.freeze()
            gc.enable()


def _run(work: Work, request: Any) -> int:
    if launch.is_shared():
        launch.end_with_launcher()
    from torchnum.cli import terminal

    with command_wording(), terminal.collect_warnings() as notices:
        try:
            with terminal.working("Starting"):
                if isinstance(request.paths, int) and request.paths > 1:
                    # On a first run, the search compiles while torch loads.
                    cache.is_usable("disjoint" if request.disjoint else "paths")
                _load_library()
            return OPTIMAL if work(with_last_demands(request), notices) else STOPPED_EARLY
        except KeyboardInterrupt:
            if launch.is_first():
                terminal.complain("Interrupted.")
            return STOPPED_EARLY
        except RankError as error:  # any rank says so, since rank 0 may be the one that is lost
            terminal.complain(f"Error: {error}")
            return RANK_LOST
        except BrokenPipeError:
            raise  # click ends quietly when a reader such as `head` goes away
        except (InputError, OSError) as error:
            terminal.complain(f"Error: {error}")
        except MemoryError:
            terminal.complain("Error: out of memory; ask for fewer --paths or fewer --demands")
    return BAD_INPUT
