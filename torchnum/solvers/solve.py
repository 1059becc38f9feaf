"""`solve`: check the request, set up the loop, and hand back a `Solution`."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from math import inf
from numbers import Real

import torch

from torchnum.collectives import Ranks
from torchnum.errors import InputError
from torchnum.kernels import cache
from torchnum.model.capabilities import Capability
from torchnum.model.problem import Problem
from torchnum.solvers.automatic import requested_method
from torchnum.solvers.backends.choice import kernel_backend, torch_threads_for
from torchnum.solvers.checkpoint.files import Checkpoint
from torchnum.solvers.goals.base import FINEST, Ending
from torchnum.solvers.goals.choice import (
    GoalChoice,
    choose_goal,
    find_method,
    over_its_routes,
    require_solvable,
)
from torchnum.solvers.goals.sharing import SharingGoal
from torchnum.solvers.loop import Loop
from torchnum.solvers.monitors.logs import open_bar, open_log
from torchnum.solvers.options import Options, require_agreement, require_problem
from torchnum.solvers.solution import Check, Monitor, Solution, Status
from torchnum.solvers.tiers.goal import StrictTiers


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    tol: float = 1e-4,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Solution | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    callback: Callable[[Check], object] | None = None,
    backend: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    keep_detours: bool = False,
) -> Solution:
    """Maximize the total utility under hard capacities and demands.

    The answer is feasible and its gap is a true bound, however the solve ends. Ctrl-C ends it
    with the best answer so far. Any status but "optimal" comes with a warning.

    Args:
        problem: What to solve.
        method: "auto" picks the one that is usually quickest for such a problem, and
            `solution.method` names it. docs/methods.md lists them all.
        tol: "optimal" means a gap within `tol`, and each session right on its own scale: to
            1 % at the default, and normally to about 100·`tol`.
        max_iter: By default the method's own limit.
        time_limit: Seconds, looked at every few iterations.
        warm_start: A solution of a problem with the same paths and links.
        log_dir: Write TensorBoard logs to this folder.
        progress: Show a progress bar, if standard error is a terminal.
        callback: Called every few iterations with a named tuple of `iteration`, `seconds`,
            `utility`, `dual_bound`, `gap`, `overload` and `step`. Returning True stops the solve.
        backend: "torch" runs on any device, "numba" on the CPU; "auto" picks the quicker.
        checkpoint: Save the progress in this file, and resume from it if it exists. Then
            `max_iter` counts the earlier iterations too, and `time_limit` this call alone.
        checkpoint_every: Seconds between saves. The last state is always saved.
        keep_detours: Return the method's own path rates. By default, traffic moves to the shorter
            paths of its session that have room, which changes neither the rates nor the gap.
    """
    options = Options(
        method=method,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        warm_start=warm_start,
        log_dir=log_dir,
        progress=progress,
        callback=callback,
        backend=backend,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        keep_detours=keep_detours,
    )
    return solve_with(problem, options, Ranks())


def solve_with(
    problem: Problem, options: Options, ranks: Ranks, *, choose: GoalChoice = choose_goal
) -> Solution:
    """Solve this rank's sessions together with those of the other ranks."""
    limit = options.time_limit if isinstance(options.time_limit, Real) else None
    with torch_threads_for(options.backend), cache.time_limit(limit):
        return _solve(problem, options, ranks, choose)


def _solve(problem: Problem, options: Options, ranks: Ranks, choose: GoalChoice) -> Solution:
    started = time.perf_counter()
    with ranks.together():
        require_problem(problem)
        options.validate(problem)
        if ranks.size > 1:
            require_agreement(problem, options, ranks)
        kind = over_its_routes(choose(problem, ranks), problem)
        require_solvable(problem, kind, options.method, ranks)
        requested = requested_method(problem, options, ranks)
        name, method = find_method(requested, kind)
        if ranks.size > 1 and not method.distributed:
            raise InputError(f'method "{name}" runs in one process only: use method "auto"')
        backend = options.backend
        if method.needs_kernels and options.method != "auto":  # a checkpoint may change backend
            backend = kernel_backend(backend, problem.device, name)
    goal = kind(problem, backend, ranks)
    if requested == "auto":
        name, method = find_method(goal.quickest_method(), kind)
    if isinstance(goal, SharingGoal) and Capability.TIER in problem.capabilities:
        goal = StrictTiers(goal, backend)
    goal.warn_of_starved()
    max_iter = method.max_iter if options.max_iter is None else int(options.max_iter)
    running, judge = goal.begin(method, options.warm_start, gap_target(problem.dtype, options))
    loop = Loop(
        goal=goal,
        method=running,
        judge=judge,
        max_iter=max_iter,
        time_limit=inf if options.time_limit is None else options.time_limit,
        started=started,
        callback=options.callback,
    )
    if options.checkpoint is not None and running.resumable:
        every = options.checkpoint_every
        loop.checkpoint = Checkpoint(
            options.checkpoint, every, goal.problem, name + goal.label, ranks
        )
        loop.checkpoint.restore(loop.load_state_dict)
    with ExitStack() as stack:
        with ranks.together():
            loop.monitors = _monitors(stack, loop, options, name)
        solution = _conclude(loop, loop.run(), name, options)
        with ranks.together():
            for monitor in loop.monitors:
                monitor.finish(solution)
    if solution.status != Status.OPTIMAL:
        checkpointed = loop.checkpoint is not None
        ranks.warn(goal.advice(Ending(solution, options.tol, loop.judge.satisfied, checkpointed)))
    return solution


def gap_target(dtype: torch.dtype, options: Options) -> float:
    """The gap to iterate to: one that is reachable, and leaves room for rounding the answer."""
    if dtype == torch.float32:
        return max(options.tol, FINEST[dtype]) - FINEST[dtype] / 2
    limited = options.max_iter is not None or options.time_limit is not None
    return options.tol if limited else max(options.tol, FINEST[dtype])


def _monitors(stack: ExitStack, loop: Loop, options: Options, method: str) -> list[Monitor]:
    tol, max_iter = options.tol, loop.max_iter
    settings = {"method": method, "tol": tol, "max_iter": max_iter, "backend": options.backend}
    monitors = open_log(stack, options.log_dir, loop.goal.problem, settings, loop.ranks)
    if options.progress and loop.ranks.rank == 0:
        monitors.append(open_bar(stack, tol, max_iter, partial(loop.goal.progress, tol=tol)))
    return monitors


def _conclude(loop: Loop, status: Status, method: str, options: Options) -> Solution:
    goal, point = loop.goal, loop.judge.best.feasible
    if not options.keep_detours:
        point = loop.judge.without_detours or goal.without_detours(point)
    allocation = goal.allocation(point)
    certificate = loop.judge.conclude(allocation)
    if status == Status.OPTIMAL and certificate.gap > options.tol:
        status = Status.MAX_ITER  # the precision is spent: more iterations would not help
    return goal.solution(
        **allocation._asdict(),
        utility=goal.value(certificate.utility),
        dual_bound=goal.value(max(certificate.dual_bound, certificate.utility)),
        gap=certificate.gap,
        iterations=loop.iteration,
        seconds=loop.seconds,
        status=status,
        method=method,
        history=tuple(loop.history),
    )
