"""Iterate on many problems until each is near enough, `WIDTH` of them at a time.

A slot takes the next problem as soon as its own has ended, and slots never interact. So a slow
problem holds up no other, and all the work stays within one tile, which fits in the cache.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from torchnum.kernels.batch.errors import error
from torchnum.kernels.batch.iteration import iterate
from torchnum.kernels.batch.packs import WIDTH, packed, packs, some, where, zeros
from torchnum.kernels.batch.restarts import restart
from torchnum.kernels.batch.tile import Layout, Tile, Work
from torchnum.kernels.compile import Floats, Indices, lean
from torchnum.kernels.constants import RestartRule

# The rows of `Workspace.slots`. Two are residuals: the first since a restart, and the last.
_SAMPLE, _FRESH, _DUE, _AGE, _ITERATIONS, _ERROR, _FIRST, _LAST = range(8)
DONE = -1


class Rows(NamedTuple):
    """A row for each problem. The kernel updates the point, the estimates and `iterations`.

    The costs and the minimums have no columns if they are all 0.
    """

    per_path: tuple[Floats, ...]  # x, u, share, cost
    per_session: tuple[Floats, ...]  # weight, demand, ceiling, minimum
    per_link: tuple[Floats, ...]  # λ, A·x, v, capacity, A·share
    iterations: Indices
    stop: Indices  # the count at which to give up for now
    target: Floats


class Workspace(NamedTuple):
    """The memory of a `Tile` and its `Work`."""

    per_path: Floats
    per_session: Floats
    per_link: Floats
    per_node: Floats
    slots: Floats


def new_workspace(layout: Layout) -> Workspace:
    per_block = max(np.diff(each).max(initial=1) for each in (layout.nodes, layout.paths))
    paths, sessions = len(layout.leaf), len(layout.ptr) - 1
    sizes = (7, paths), (4, sessions), (14, layout.num_links), (6, per_block), (8,)
    # Arrays that are a multiple of 4 kB apart would compete for the same sets of the cache.
    space = Workspace(*(zeros(*size[:-1], size[-1] | 1) for size in sizes))
    space.slots[_SAMPLE] = -1
    return space


@lean
def converge(
    layout: Layout,
    rows: Rows,
    space: Workspace,
    rule: RestartRule,
    every: int,
    waiting: int,
    rounds: int,
) -> int:
    """Run each row until its error is within its target, looking at it `every` iterations.

    `waiting` is the first row that has not begun. After so many `rounds` of looks, the kernel
    returns that row for the next call, which goes on in the same `space`. At the end it is `DONE`.
    """
    tile, work = _unpack(space)
    slots = packs(space.slots)
    for _ in range(rounds):
        waiting = _exchange(rows, space, waiting)
        busy, fresh = slots[_SAMPLE] >= 0.0, slots[_FRESH] > 0.0
        if not some(busy):
            return DONE
        due = busy & (slots[_DUE] > 0.0)
        if some(due | fresh):
            restart(layout, tile, work, due, fresh)
        age, last = where(due | fresh, 0.0, slots[_AGE]), where(due | fresh, inf, slots[_LAST])
        first, residual = slots[_FIRST], last
        for left in range(every - 1, -1, -1):
            measure = left == 0 or some(age == 0.0)
            residual = iterate(layout, tile, work, (age + 1.0) / (age + 2.0), measure)
            first, age = where(age == 0.0, residual, first), age + 1.0
        iterations = slots[_ITERATIONS] + every
        fallen = residual < rule.enough * first
        stalled = (last < residual) & (residual < rule.stalled * first)
        longest = min(min(every + rule.soon * iterations, rule.late * iterations), rule.longest)
        slots[_DUE] = where(fallen | stalled | (age >= longest), 1.0, 0.0)
        slots[_AGE], slots[_ITERATIONS] = age, iterations
        slots[_FIRST], slots[_LAST], slots[_ERROR] = first, residual, error(layout, tile, work)
    return waiting


@packed
def _exchange(rows: Rows, space: Workspace, waiting: int) -> int:
    """Write back the problems that have ended, and fill their slots. Returns the next row."""
    slots = space.slots
    for slot in range(WIDTH):
        row, slots[_FRESH, slot] = int(slots[_SAMPLE, slot]), 0
        if row >= 0:
            rows.iterations[row] = slots[_ITERATIONS, slot]
            if slots[_ERROR, slot] > rows.target[row] and rows.iterations[row] < rows.stop[row]:
                continue
            for at in range(2):
                _copy(space.per_path[at, :, slot], rows.per_path[at][row])
            for at in range(3):
                _copy(space.per_link[at, :, slot], rows.per_link[at][row])
        slots[_SAMPLE, slot] = waiting if waiting < len(rows.stop) else -1
        if waiting < len(rows.stop):
            for at in range(4):
                _copy(rows.per_path[at][waiting], space.per_path[at, :, slot])
                _copy(rows.per_session[at][waiting], space.per_session[at, :, slot])
            for at in range(5):
                _copy(rows.per_link[at][waiting], space.per_link[at, :, slot])
            slots[_FRESH, slot], slots[_DUE, slot] = 1, 0
            slots[_ITERATIONS, slot] = rows.iterations[waiting]
            waiting += 1
    return waiting


@packed
def _copy(source: Floats, target: Floats) -> None:
    for at in range(min(len(source), len(target))):
        target[at] = source[at]


@packed
def _unpack(space: Workspace) -> tuple[Tile, Work]:
    p, s, e, n = space.per_path, space.per_session, space.per_link, space.per_node
    tile = Tile(
        packs(p[0]), packs(p[1]), packs(p[2]), packs(p[3]), packs(p[4]), packs(p[5]), packs(p[6]),
        packs(s[0]), packs(s[1]), packs(s[2]), packs(s[3]),
        packs(e[0]), packs(e[1]), packs(e[2]), packs(e[3]), packs(e[4]),
        packs(e[5]), packs(e[6]), packs(e[7]), packs(e[8]), packs(e[9]),
    )  # fmt: skip
    work = Work(
        packs(n[0]), packs(n[1]), packs(n[2]), packs(n[3]), packs(n[4]), packs(n[5]),
        packs(e[10]), packs(e[11]), packs(e[12]), packs(e[13]),
    )  # fmt: skip
    return tile, work
