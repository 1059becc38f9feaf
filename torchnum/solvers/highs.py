"""Setting up HiGHS, for the linear and the integer programs."""

from collections.abc import Mapping
from typing import Any

from torchnum.limits import current_limit

Settings = Mapping[str, bool | float | str]


def new_solver(options: Settings) -> Any:
    """An empty `highspy.Highs` that prints nothing."""
    import highspy  # only now: many solves need no LP

    solver = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        solver.setOptionValue(name, value)
    return solver


def new_integer_solver(nodes: int, options: Settings) -> Any:
    """One whose branch and cut ends after so many nodes, at the time limit, or on Ctrl-C.

    Unlike a limit in seconds, one on nodes gives the same answer on any machine.
    """
    limit = current_limit()
    seconds = max(limit.seconds_left(), 0.0)
    solver = new_solver({"mip_max_nodes": nodes, "time_limit": seconds, **options})
    # Python's signal handlers get to run in the callback too.
    solver.cbMipInterrupt += lambda event: event.interrupt(limit.reached())
    return solver
