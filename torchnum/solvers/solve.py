"""`solve` and `balance`: check the request, run the stages, and hand back a `Solution`."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from math import inf
from numbers import Real
from typing import cast

import torch

from torchnum.collectives import Ranks
from torchnum.errors import option
from torchnum.limits import limited
from torchnum.model.capabilities import Capability
from torchnum.model.problem import Problem
from torchnum.solvers.backends.choice import kernel_backend, torch_threads_for
from torchnum.solvers.certificate.bound import FINEST
from torchnum.solvers.checkpoint.files import Checkpoint, saved_method
from torchnum.solvers.drivers.advice import ENDING, Ending
from torchnum.solvers.drivers.choice import (
    AUTOMATIC,
    Goal,
    automatic_method,
    choose_goal,
    find_method,
    picks_by_size,
    require_solvable,
)
from torchnum.solvers.drivers.driver import Driver
from torchnum.solvers.drivers.prepare import Prepared, prepare_goal
from torchnum.solvers.drivers.record import Record
from torchnum.solvers.drivers.solver import Solver
from torchnum.solvers.formulation.presolve import BALANCING, SHARING, Formulation
from torchnum.solvers.monitors.logs import open_bar, open_log
from torchnum.solvers.options import Options, require_agreement, require_problem
from torchnum.solvers.solution import Balance, Check, Monitor, Solution, Status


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
    """Maximize the total utility under hard capacities, or less the problem's penalty.

    The answer is feasible and its gap is a true bound, however the solve ends. Ctrl-C ends it
    with the best answer so far. Any status but "optimal" comes with a warning.

    Args:
        problem: What to solve.
        method: "auto" picks the one that is usually quickest for such a problem, and
            `solution.method` names it. docs/methods.md lists them all.
        tol: "optimal" means a gap within `tol`, and each session right on its own scale: to
            1 % at the default, and normally to about 100·`tol`.
        max_iter: By default the method's own limit.
        time_limit: Seconds for the whole call, looked at every few iterations.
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


def balance(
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
) -> Balance:
    """Split every demand over its paths so that the highest load / capacity is least.

    However the run ends, every demand is carried in full, and no split over these paths has a
    worst utilisation below `lower_bound`. Above 1, the demands do not fit. Weights and α play no
    part. The keywords are those of `solve`, and "optimal" means that `utilisation` is within a
    factor 1 + `tol` of `lower_bound`.

    If the problem has a penalty, it is the total of that which is least.

    Raises:
        InfeasibleError: The demands do not fit under a penalty that is infinite at capacity.
        InputError: A demand is unbounded, or has no path that avoids the failed links.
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
    return balance_with(problem, options, Ranks())


def balance_with(problem: Problem, options: Options, ranks: Ranks) -> Balance:
    """Balance this rank's demands together with those of the other ranks."""
    return cast(Balance, solve_with(problem, options, ranks, formulation=BALANCING))


def solve_with(
    problem: Problem, options: Options, ranks: Ranks, *, formulation: Formulation = SHARING
) -> Solution:
    """Solve this rank's sessions together with those of the other ranks."""
    started, seconds = time.perf_counter(), options.time_limit
    limit = limited(seconds if isinstance(seconds, Real) else None, patient=ranks.size > 1)
    with torch_threads_for(options.backend), limit:
        with ranks.together():
            goal, name, backend = _accepted(problem, options, ranks, formulation)
            watch = problem.watch("solve") if options.callback else None
        prepared = prepare_goal(goal, problem, backend, ranks)
        name = automatic_method(goal, prepared.instance) if name == "auto" else name
        solver: Solver = goal.solver_class(prepared.instance)
        if goal.formulation.session_term.elastic and Capability.TIER in problem.capabilities:
            from torchnum.solvers.drivers.tiers.penalized import PenalizedTiers
            from torchnum.solvers.drivers.tiers.solver import Tiers

            in_turn = Tiers if problem.penalty is None else PenalizedTiers
            solver = in_turn(goal, prepared.instance, backend)
        solution = _run(Record(solver, started, options.callback), goal, name, prepared, options)
    if watch is not None:
        watch.require_unedited()
    return solution


def gap_target(dtype: torch.dtype, options: Options) -> float:
    """The gap to iterate to: one that is reachable, with a margin for rounding the answer."""
    if dtype == torch.float32:
        return max(options.tol, FINEST[dtype]) - FINEST[dtype] / 2
    bounded = options.max_iter is not None or options.time_limit is not None
    return options.tol if bounded else max(options.tol, FINEST[dtype])


def _accepted(
    problem: Problem, options: Options, ranks: Ranks, formulation: Formulation
) -> tuple[Goal, str, str]:
    """The goal, the method and the backend of a request that can be met."""
    require_problem(problem)
    options.validate(problem)
    if ranks.size > 1:
        require_agreement(problem, options, ranks)
    goal, name, backend = choose_goal(problem, ranks, formulation), options.method, options.backend
    require_solvable(problem, goal, name, ranks)
    if name != "auto" and find_method(name, goal)[1].needs_kernels:
        backend = kernel_backend(backend, problem.device, name)
    if name == "auto" and options.checkpoint is not None and picks_by_size(goal, problem, ranks):
        saved = saved_method(options.checkpoint, problem, ranks)
        name = saved if saved in AUTOMATIC else name  # what "auto" meant then
    return goal, name, backend


def _run(record: Record, goal: Goal, name: str, prepared: Prepared, options: Options) -> Solution:
    solver, instance, method = record.solver, prepared.instance, find_method(name, goal)[1]
    problem, ranks = instance.problem, instance.ranks
    solver.memory, solver.paced = options.memory, options.checkpoint is None and ranks.size == 1
    solver.begin(method, options.warm_start, gap_target(problem.dtype, options))
    max_iter = method.max_iter if options.max_iter is None else int(options.max_iter)
    driver = Driver(solver, max_iter, record)
    if options.checkpoint is not None and prepared.stop is None and instance.routing.resumable:
        checkpoint = Checkpoint(
            options.checkpoint, options.checkpoint_every, instance, name + goal.label
        )
        driver.iteration = record.resume(checkpoint)
    with ExitStack() as stack:
        with ranks.together():
            record.monitors = _monitors(stack, solver, options, name, max_iter)
        solution = solver.solution(
            status=driver.run(),
            keep_detours=options.keep_detours,
            iterations=driver.iteration,
            seconds=0.0,
            method=name,
            history=tuple(record.history),
        )
        solver.memorise()
        solution = replace(solution, seconds=record.seconds)
        if prepared.stop and prepared.met < 1:
            solution = replace(solution, gap=inf, status=prepared.stop)
        elif solution.status == Status.OPTIMAL and solution.gap > options.tol:
            solution = replace(solution, status=Status.MAX_ITER)  # the precision is spent
        with ranks.together():
            for monitor in record.monitors:
                monitor.finish(solution)
    if prepared.met < 1:
        ranks.warn(
            f"stopped before a routing of the {prepared.amount}s was found. The rates fit the "
            f"links, but meet only {int(100 * prepared.met)} % of each {prepared.amount}. Let it "
            f"run longer, or raise {option('time_limit')}",
            "minimums",
        )
    elif solution.status != Status.OPTIMAL:
        checkpointed = record.checkpoint is not None
        ranks.warn(
            solver.advice(Ending(solution, options.tol, driver.finished, checkpointed)), ENDING
        )
    return solution


def _monitors(
    stack: ExitStack, solver: Solver, options: Options, method: str, max_iter: int
) -> list[Monitor]:
    tol, instance = options.tol, solver.instance
    settings = {"method": method, "tol": tol, "max_iter": max_iter, "backend": options.backend}
    monitors = open_log(stack, options.log_dir, instance.problem, settings, instance.ranks)
    if options.progress and instance.ranks.rank == 0:
        monitors.append(open_bar(stack, tol, max_iter, partial(solver.progress, tol=tol)))
    return monitors
