"""The keywords of a solve, and the checks on them."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

from torchnum.collectives import Ranks
from torchnum.devices import require_float64
from torchnum.errors import InputError
from torchnum.model.capabilities import Capability
from torchnum.model.problem import Problem
from torchnum.solvers.checkpoint.fingerprint import digest, penalty_digest
from torchnum.solvers.solution import Check, Solution
from torchnum.solvers.state import Memory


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
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60.0
    keep_detours: bool = False
    memory: Memory | None = None  # an allocator's: read with `warm_start`, and then overwritten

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
        path, every = self.checkpoint, self.checkpoint_every
        if path is not None and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
            raise InputError(f"checkpoint is {path!r}: it must be the name of a file, or None")
        if not (isinstance(every, Real) and every >= 0):
            raise InputError(f"checkpoint_every is {every!r}: it must be seconds ≥ 0")
        if self.keep_detours not in (True, False):
            raise InputError(f"keep_detours is {self.keep_detours!r}: it must be True or False")
        if self.warm_start is not None:
            require_solution_of(problem, self.warm_start, "warm_start")


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a torchnum.Problem, not {type(problem).__name__}; "
            "torchnum.route(network) makes one from a network"
        )
    require_float64(problem.device, "the solver", 'move the problem with problem.to("cpu")')
    problem.check_edits()


def require_agreement(problem: Problem, options: Options, ranks: Ranks) -> None:
    links = {
        "the number of links": problem.num_links,
        "the dtype": problem.dtype,
        "the kind of device": problem.device.type,
        "the capacities": f"digest {digest(problem.capacity)}",
        "the penalty": f"digest {penalty_digest(problem)}",
    }
    ranks.agree(links, "Give every rank all the links, in one order and at their full capacities")
    start = options.warm_start
    same = ("method", "tol", "max_iter", "time_limit", "backend", "keep_detours")
    choices = {name: getattr(options, name) for name in same} | {
        "checkpoint": "none" if options.checkpoint is None else "one",
        "warm_start": "none" if start is None else f"prices of digest {digest(start.prices)}",
    }
    ranks.agree(choices, "Give every rank the same options")


def require_solution_of(problem: Problem, solution: Solution, name: str) -> None:
    """Refuse the argument `name` unless it has the shape of an answer to `problem`."""
    if not isinstance(solution, Solution):
        raise InputError(f"{name} must be a Solution, not {type(solution).__name__}")
    flows, amounts = solution.flows, [solution.path_rates, solution.prices]
    if (flows is None) == (Capability.ALL_PATHS in problem.capabilities):
        own, other = ("given paths", "every path")[:: 1 if flows is None else -1]
        raise InputError(
            f"{name} is over {own}, but the problem is over {other}: it must come from the same "
            "paths"
        )
    things, count, expected = "paths", len(solution.path_rates), problem.num_paths
    if flows is not None:
        things, count, expected = "sessions", len(solution.rates), problem.num_sessions
        amounts += [solution.rates, flows.amount]
    if (count, links := len(solution.prices)) != (expected, problem.num_links):
        raise InputError(
            f"{name} has {count:,} {things} and {links:,} links, but the problem has "
            f"{expected:,} and {problem.num_links:,}: it must come from the same {things}"
        )
    if not all(each.sum().isfinite() or each.isfinite().all() for each in amounts):
        raise InputError(f"{name} holds rates or prices that are not finite")
    if flows is not None and not ((flows.link >= 0) & (flows.link < links)).all():
        raise InputError(f"{name} has flows on links that the problem does not have")
