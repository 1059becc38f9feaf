"""Refusing a sweep that would not finish, before any of it is routed or listed."""

from math import sqrt
from typing import Any

from torchnum.errors import InputError, option
from torchnum.networks.build import counted
from torchnum.networks.series import Series

_LONGEST = 6 * 3600  # seconds
# Seconds on one core, on the quick side, so that what is refused is surely long.
_EACH_CASE, _EACH_FAILURE = 5e-5, 1e-4
_SOLVED_HOP, _LOADED_HOP, _SPREAD_HOP = 3e-8, 5e-10, 2e-9
_SOLVED_ARC, _SEARCHED_ARC = 1e-6, 2e-9  # an arc is a link, once for each node


def require_feasible_size(
    series: Series, failures: int, *, paths: Any, solved: bool, time_limit: float | None
) -> None:
    """`solved` if each case needs a solve. With a time limit, any size may be begun."""
    network, snapshots = series.network, len(series)
    cases, arcs = (1 + failures) * snapshots, network.num_nodes * network.num_links
    count = paths if isinstance(paths, int) else 1
    hops = network.num_sessions * min(count, 64) * sqrt(network.num_nodes) / 2
    if solved:
        seconds = cases * (
            _EACH_CASE + (_SOLVED_ARC * arcs if paths == "all" else _SOLVED_HOP * hops)
        )
    else:
        reaction = _SEARCHED_ARC * arcs if paths == "ecmp" else _SPREAD_HOP * hops
        seconds = failures * (_EACH_FAILURE + reaction) + cases * _LOADED_HOP * hops
    if seconds <= _LONGEST or time_limit is not None:
        return
    days = f"{seconds / 86400:,.0f} days" if seconds > 3 * 86400 else f"{seconds / 3600:.0f} hours"
    sizes = f"{counted(failures, 'failure')} at {counted(snapshots, 'snapshot')}"
    raise InputError(
        f"this sweep is too large: {sizes} make {cases:,} cases of "
        f"{counted(network.num_sessions, 'session')} each, which would take {days} or more. "
        f"List fewer failures in a file, take fewer snapshots{', judge a fixed routing' * solved}, "
        f"or give {option('time_limit')} to begin anyway"
    )
