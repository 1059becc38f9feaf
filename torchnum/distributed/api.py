"""Joining the ranks, and `solve` and `balance` for a rank's share of the sessions."""

from typing import TYPE_CHECKING, Any

import torch

from torchnum.collectives import Ranks
from torchnum.distributed import launch
from torchnum.distributed.group import TIMEOUT, join
from torchnum.model.problem import Problem
from torchnum.solvers.options import Options
from torchnum.solvers.solution import Balance, Solution
from torchnum.solvers.solve import balance_with, solve_with

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def solve(
    local_problem: Problem,
    *,
    process_group: "ProcessGroup | None" = None,
    timeout: float = TIMEOUT,
    **options: Any,
) -> Solution:
    """Solve the sessions of all ranks as one problem. Every rank of the group must call this.

    Args:
        local_problem: This rank's sessions, which may be none, over all the links at their full
            capacities.
        process_group: By default the world, which is started here under `torchrun`.
        timeout: The most seconds to wait for the other ranks at any one point.
        options: The keywords of `torchnum.solve`. `warm_start` is this rank's own solution,
            `callback` runs on each rank that gives one, and rank 0 alone logs and warns.

    Returns:
        This rank's `rates` and `path_rates`, with the prices, loads, utility, gap and status of
        the whole problem.

    Raises:
        InputError: The same on all ranks, if one has bad input or they disagree.
        RankError: Another rank has failed, died or fallen silent.
    """
    ranks = join(process_group, timeout)
    with ranks.together():
        chosen = Options(**options)
    return solve_with(local_problem, chosen, ranks)


def balance(
    local_problem: Problem,
    *,
    process_group: "ProcessGroup | None" = None,
    timeout: float = TIMEOUT,
    **options: Any,
) -> Balance:
    """`torchnum.balance` over the demands of all ranks, with the arguments of `solve` above."""
    ranks = join(process_group, timeout)
    with ranks.together():
        chosen = Options(**options)
    return balance_with(local_problem, chosen, ranks)


def launched_ranks(threads: int | None, timeout: float | None) -> Ranks:
    """The processes that torchrun has started, or else this one alone."""
    if not launch.is_shared():
        return Ranks()
    launch.bind_cores(launch.local_rank(), launch.local_size(), threads or torch.get_num_threads())
    return join(timeout=timeout or TIMEOUT)
