"""The two passes over the paths at a restart: the twins of those in `TorchPasses`."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from torchnum.kernels import constants
from torchnum.kernels.blocks import Forest
from torchnum.kernels.compile import Floats, serial
from torchnum.kernels.elementary import exp, log
from torchnum.kernels.forest import block_loads, block_prices


class Rates(NamedTuple):
    """The path rates at the last restart, now, and at an even share."""

    anchor: Floats
    rates: Floats
    share: Floats


class Drift(NamedTuple):
    worth: Floats  # per path
    hops: Floats
    prices: Floats  # per link
    repriced: Floats


class Resize(NamedTuple):
    u: Floats  # per path
    step: Floats
    new_u: Floats
    new_step: Floats
    churn: Floats  # per link
    new_v: Floats
    trust: float


@serial
def movement_loads(
    forest: Forest, first: int, last: int, movement: Rates, given: Drift, loads: Floats
) -> None:
    """Add the loads of movement, drift and hops / worth to the rows of `loads`."""
    nodes, work = np.empty(forest.most_nodes), np.empty((3, forest.most_paths))
    moved, drift, paid = work[0], work[1], work[2]
    for block in range(first, last):
        paths = slice(forest.paths[block], forest.paths[block + 1])
        anchor, rates, share = movement.anchor[paths], movement.rates[paths], movement.share[paths]
        worth, hops = given.worth[paths], given.hops[paths]
        block_prices(forest, block, given.repriced, nodes, drift)
        block_prices(forest, block, given.prices, nodes, paid)
        for path in range(len(rates)):
            size = rates[path] + constants.IDLE_RATE * share[path]
            moved[path] = abs(rates[path] - anchor[path])
            drift[path] = drift[path] / (paid[path] + constants.IDLE_PRICE * worth[path]) * size
            paid[path] = size * hops[path] / worth[path]
        for row in range(3):
            block_loads(forest, block, work[row], nodes, loads[row])


@serial
def resize(
    forest: Forest, first: int, last: int, movement: Rates, given: Resize, loads: Floats
) -> None:
    """Fill `new_u` and `new_step`, and add A·u to `loads`."""
    nodes = np.empty(forest.most_nodes)
    for block in range(first, last):
        paths = slice(forest.paths[block], forest.paths[block + 1])
        anchor, rates, share = movement.anchor[paths], movement.rates[paths], movement.share[paths]
        u, step = given.u[paths], given.step[paths]
        new_u, new_step = given.new_u[paths], given.new_step[paths]
        block_prices(forest, block, given.churn, nodes, new_u)
        block_prices(forest, block, given.new_v, nodes, new_step)
        for path in range(len(u)):
            churn = max(new_u[path] * step[path] / u[path], constants.ROUNDING)
            size = rates[path] + constants.IDLE_RATE * share[path]
            estimate = abs(rates[path] - anchor[path]) + constants.RATE_SPILL * size * churn
            new_u[path] = min(max(estimate / u[path], constants.SHRINK), constants.GROW)
        _raise(new_u, given.trust)
        for path in range(len(u)):
            new_u[path] *= u[path]
            new_step[path] = new_u[path] / max(new_step[path], constants.TINY)
        block_loads(forest, block, new_u, nodes, loads)


@serial
def _raise(values: Floats, power: float) -> None:
    if power == 0.5:
        for at in range(len(values)):
            values[at] = sqrt(values[at])
    else:
        for at in range(len(values)):
            values[at] = exp(power * log(values[at]))
