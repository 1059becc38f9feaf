"""What the sessions of an instance value, and the choice of the formulas for their family.

The family is chosen once a block, at run time, so that one compilation serves all of them.
"""

from typing import NamedTuple

import numpy as np

from torchnum.kernels import alpha_fair, piecewise, shifted_log
from torchnum.kernels.compile import Floats, Indices, Nodes, inlined, serial
from torchnum.kernels.constants import ALPHA_FAIR, SHIFTED_LOG


class Utilities(NamedTuple):
    """What each session values, and which paths it has."""

    ptr: Indices  # s owns the paths ptr[s]:ptr[s + 1]
    run_end: Nodes  # the next session with another number of paths; empty if all have one
    weight: Floats
    demand: Floats
    family: int
    parameters: Floats  # `Utility.packed`: by field, piece and session. One α may serve for all
    minimum: Floats  # empty if there are none
    cost: Floats  # per path; likewise


@inlined
def _parameter(utilities: Utilities, first: int, last: int) -> Floats:
    """The block's part of a family's only parameter."""
    parameter = utilities.parameters[0, 0]
    return parameter if len(parameter) == 1 else parameter[first:last]


@serial
def minimums(utilities: Utilities, first: int, last: int) -> Floats:
    return utilities.minimum[first:last] if len(utilities.minimum) else np.zeros(last - first)


@serial
def add_costs(utilities: Utilities, first: int, last: int, prices: Floats) -> None:
    """Add the costs of the paths of sessions `first:last` to their prices."""
    if len(utilities.cost):
        cost = utilities.cost[utilities.ptr[first] : utilities.ptr[last]]
        for path in range(len(cost)):
            prices[path] += cost[path]


@serial
def session_rates(
    utilities: Utilities, first: int, last: int, offset: Floats, step: Floats
) -> None:
    """Overwrite `offset` with the proximal step of each session, from its minimum to its demand."""
    weight, demand = utilities.weight[first:last], utilities.demand[first:last]
    if utilities.family == ALPHA_FAIR:
        alpha_fair.session_rates(weight, demand, _parameter(utilities, first, last), offset, step)
    elif utilities.family == SHIFTED_LOG:
        shifted_log.session_rates(weight, demand, _parameter(utilities, first, last), offset, step)
    else:
        piecewise.session_rates(weight, demand, utilities.parameters, first, offset, step)
    minimum = utilities.minimum[first:last]
    for s in range(len(minimum)):
        offset[s] = max(offset[s], minimum[s])


@serial
def responses(
    utilities: Utilities, first: int, last: int, threshold: Floats
) -> tuple[float, Floats]:
    """The `alpha_fair.closed_form`; and without one, the rate wanted at each path's threshold."""
    ptr, weight = utilities.ptr[first : last + 1], utilities.weight[first:last]
    parameter = _parameter(utilities, first, last)
    if utilities.family == ALPHA_FAIR:
        form = alpha_fair.closed_form(parameter)
        return form, threshold if form >= 0 else alpha_fair.responses(
            ptr, weight, parameter, threshold
        )
    if utilities.family == SHIFTED_LOG:
        return -1.0, shifted_log.responses(ptr, weight, parameter, threshold)
    return -1.0, piecewise.responses(ptr, weight, utilities.parameters, first, threshold)


@serial
def sums(
    utilities: Utilities, first: int, last: int, ceiling: Floats, rates: Floats, prices: Floats
) -> alpha_fair.Sums:
    """The sessions' utility, surplus, regret and scale, before the costs of their rates."""
    parameter, weight = _parameter(utilities, first, last), utilities.weight[first:last]
    least = minimums(utilities, first, last)
    if utilities.family == ALPHA_FAIR:
        return alpha_fair.sums(parameter, weight, least, ceiling, rates, prices)
    if utilities.family == SHIFTED_LOG:
        return shifted_log.sums(parameter, weight, least, ceiling, rates, prices)
    return piecewise.sums(utilities.parameters, first, weight, least, ceiling, rates, prices)
