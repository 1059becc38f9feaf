"""`solve`: check the request, set up the loop, and hand back a `Solution`."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from math import inf
from numbers import Real

import torch

from torchnum.errors import InputError, warn
from torchnum.model.problem import Problem
from torchnum.solvers.certificate import assess_answer, require_problem
from torchnum.solvers.instance import Point
from torchnum.solvers.loop import Loop
from torchnum.solvers.methods import find_method
from torchnum.solvers.presolve import Presolved, presolve
from torchnum.solvers.ranks import Ranks
from torchnum.solvers.solution import Check, Monitor, Solution, Status

# The smallest gap that an answer in each precision can be relied on to show.
_FINEST = {torch.float32: 1e-6, torch.float64: 1e-12}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `solve`."""

    method: str = "auto"
    tol: float = 1e-4
    max_iter: int | None = None
    time_limit: float | None = None
    warm_start: Solution | None = None
    log_dir: str | os.PathLike[str] | None = None
    progress: bool = False
    callback: Callable[[Check], object] | None = None
    backend: str = "auto"

    def validate(self, problem: Problem) -> None:
        tol, max_iter, time_limit = self.tol, self.max_iter, self.time_limit
        if not (isinstance(tol, Real) and 0 < tol < inf):
            raise InputError(f"tol is {tol!r}: it must be a finite number above 0, such as 1e-4")
        if max_iter is not None and not (
            isinstance(max_iter, Real) and max_iter >= 0 and max_iter % 1 == 0
        ):
            raise InputError(f"max_iter is {max_iter!r}: it must be a whole number ≥ 0, or None")
        if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
            raise InputError(f"time_limit is {time_limit!r}: it must be seconds ≥ 0, or None")
        if self.callback is not None and not callable(self.callback):
            raise InputError("callback must be a function that takes one argument, the check")
        if self.warm_start is not None:
            _validate_warm_start(self.warm_start, problem)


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
) -> Solution:
    """Maximize the total utility under hard capacities and demands.

    The answer is feasible and its gap is a true bound, however the solve ends. Ctrl-C ends it
    with the best answer so far. Any status but "optimal" comes with a warning.

    Args:
        problem: What to solve.
        method: "auto" picks "primal-dual", or "max-min" at α = ∞. docs/methods.md lists the others.
        tol: "optimal" means a gap within `tol`, and each session right on its own scale: to
            about 100·`tol`.
        max_iter: By default the method's own limit.
        time_limit: Seconds, looked at every few iterations.
        warm_start: A solution of a problem with the same paths and links.
        log_dir: Write TensorBoard logs to this folder.
        progress: Show a progress bar, if standard error is a terminal.
        callback: Called every few iterations with a named tuple of `iteration`, `seconds`,
            `utility`, `dual_bound`, `gap`, `overload` and `step`. Returning True stops the solve.
        backend: "torch" runs on any device, "numba" on the CPU; "auto" picks the quicker.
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
    )
    return solve_with(problem, options, Ranks())


def solve_with(problem: Problem, options: Options, ranks: Ranks) -> Solution:
    """Solve this rank's sessions together with those of the other ranks."""
    started = time.perf_counter()
    with ranks.together():
        require_problem(problem)
        options.validate(problem)
        name, method = find_method(options.method)
    presolved = presolve(problem, options.backend, ranks)
    if presolved.instance.max_min:
        name, method = find_method(options.method, max_min=True)
    if presolved.starved:
        warn(
            f"{presolved.starved:,} session{'s' * (presolved.starved > 1)} can get nothing (no "
            "path, a failed link on every path, or a zero demand or weight): rate 0, and left out "
            "of the utility"
        )
    max_iter = method.max_iter if options.max_iter is None else int(options.max_iter)
    running = method(presolved.instance, _start(presolved, options.warm_start))
    loop = Loop(
        presolved=presolved,
        method=running,
        judge=running.judge(_target(problem.dtype, options)),
        max_iter=max_iter,
        time_limit=inf if options.time_limit is None else options.time_limit,
        started=started,
        callback=options.callback,
    )
    with ExitStack() as stack:
        loop.monitors = _monitors(stack, problem, options, name, max_iter)
        solution = _conclude(loop, loop.run(), name, options.tol)
        for monitor in loop.monitors:
            monitor.finish(solution)
    if solution.status != Status.OPTIMAL:
        warn(_advice(solution, loop, options.tol))
    return solution


def _validate_warm_start(solution: Solution, problem: Problem) -> None:
    if not isinstance(solution, Solution):
        raise InputError(f"warm_start must be a Solution, not {type(solution).__name__}")
    paths, links = len(solution.path_rates), len(solution.prices)
    if (paths, links) != (problem.num_paths, problem.num_links):
        raise InputError(
            f"warm_start has {paths:,} paths and {links:,} links, but the problem has "
            f"{problem.num_paths:,} and {problem.num_links:,}: it must come from the same paths"
        )
    if not (solution.path_rates.isfinite().all() and solution.prices.isfinite().all()):
        raise InputError("warm_start holds rates or prices that are not finite")


def _start(presolved: Presolved, solution: Solution | None) -> Point | None:
    if solution is None:
        return None
    path_rates, prices, _ = presolved.point(solution.path_rates, solution.prices)
    return Point(path_rates.clamp(min=0), prices.clamp(min=0) * presolved.instance.can_bind)


def _target(dtype: torch.dtype, options: Options) -> float:
    """The gap to iterate to: one that is reachable, and leaves room for rounding the answer."""
    if dtype == torch.float32:
        return max(options.tol, _FINEST[dtype]) - _FINEST[dtype] / 2
    limited = options.max_iter is not None or options.time_limit is not None
    return options.tol if limited else max(options.tol, _FINEST[dtype])


def _monitors(
    stack: ExitStack, problem: Problem, options: Options, method: str, max_iter: int
) -> list[Monitor]:
    monitors: list[Monitor] = []
    if options.log_dir is not None:
        from torchnum.solvers.monitors.tensorboard import TensorBoardMonitor

        settings = {"method": method, "tol": options.tol, "max_iter": max_iter}
        log = TensorBoardMonitor(options.log_dir, problem, settings | {"backend": options.backend})
        monitors.append(stack.enter_context(closing(log)))
    if options.progress:
        from torchnum.solvers.maxmin.progress import SettledBar
        from torchnum.solvers.monitors.progress import ProgressMonitor

        bar = (SettledBar if method == "max-min" else ProgressMonitor)(options.tol, max_iter)
        monitors.append(stack.enter_context(closing(bar)))
    return monitors


def _conclude(loop: Loop, status: Status, method: str, tol: float) -> Solution:
    presolved, judge = loop.presolved, loop.judge
    allocation, certificate = loop.allocation(), judge.best
    if judge.primal is not judge.dual or presolved.problem.dtype != torch.float64:
        certificate = assess_answer(presolved, allocation.path_rates, allocation.prices)
    if status == Status.OPTIMAL and certificate.gap > tol:
        status = Status.MAX_ITER  # the precision is spent: more iterations would not help
    return Solution(
        **allocation._asdict(),
        utility=presolved.utility(certificate.utility),
        dual_bound=presolved.utility(max(certificate.dual_bound, certificate.utility)),
        gap=certificate.gap,
        iterations=loop.iteration,
        seconds=loop.seconds,
        status=status,
        method=method,
        history=tuple(loop.history),
    )


def _advice(solution: Solution, loop: Loop, tol: float) -> str:
    dtype = solution.rates.dtype
    if loop.presolved.instance.max_min:
        from torchnum.solvers.maxmin.advice import advice

        return advice(solution, tol, finished=loop.judge.satisfied)
    if loop.judge.satisfied:
        wider = ", or use torch.float64" if dtype == torch.float32 else ""
        cause, cure = f"at the limit of {dtype}", f"Raise tol to {_FINEST[dtype]:g}{wider}"
    elif solution.status == Status.INTERRUPTED:
        cause, cure = "on an interrupt", "Pass this solution as warm_start to go on"
    else:
        cause, cure = f"at {solution.status}", f"Raise {solution.status} or tol"
        if solution.method != "primal-dual":
            cure += ', or use method="primal-dual"'
        elif (loop.presolved.problem.alpha > 8).any():
            cure += ", or use alpha=inf for max-min fairness"
    unsettled = solution.gap <= tol and not loop.judge.satisfied
    return (
        f"stopped {cause} after {solution.iterations:,} iterations. The rates are feasible, with "
        f"gap {solution.gap:.2g} (tol {tol:g})"
        f"{', but some small sessions have not settled' if unsettled else ''}. {cure}"
    )
