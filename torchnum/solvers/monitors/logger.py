"""The dashboard of `solve`, for a loop of the user's own."""

import operator
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.capabilities import UNTIERED, Capability, require_support
from torchnum.model.problem import Problem
from torchnum.solvers.drivers.prepare import assessor
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.formulation.conversion import as_point
from torchnum.solvers.monitors.dashboard import Dashboard
from torchnum.solvers.options import require_problem
from torchnum.solvers.solution import Allocation
from torchnum.storage import StrPath


class Logger:
    """Writes your own loop to TensorBoard, in the same charts as `solve(log_dir=...)`.

        with torchnum.Logger("runs/mine", problem, hparams={"lr": lr}) as logger:
            for step in range(steps):
                ...
                logger.log(step, x, loss=loss)

    Args:
        log_dir: The run's folder. If a run is already there, this one goes in `run-2` below it.
        problem: Needed only to log path rates.
        hparams: Settings to show in the table of hyperparameters.
    """

    def __init__(
        self,
        log_dir: StrPath,
        problem: Problem | None = None,
        *,
        hparams: Mapping[str, object] | None = None,
    ) -> None:
        self._solve: MethodSolver | None = None
        if problem is not None:
            require_problem(problem)
            require_support(problem.capabilities, UNTIERED | {Capability.PENALTY}, "Logger")
            self._prepare(problem)
        self._dashboard = Dashboard(log_dir, problem, settings={}, hparams=hparams or {})

    @property
    def log_dir(self) -> Path:
        """The folder that this run is really in."""
        return self._dashboard.events.folder

    def log(
        self,
        step: int,
        /,
        path_rates: Tensor | None = None,
        prices: Tensor | None = None,
        *,
        force: bool = False,
        **scalars: Any,
    ) -> None:
        """Record one step. Call it as often as you like.

        Args:
            step: The position on the horizontal axis.
            path_rates: Gives the worst overload, and the utility and histograms of these rates
                once scaled down to be feasible. That costs about as much as a step of a method,
                so it is done only as often as keeps it to a few percent of your loop's time.
            prices: One per link. With `path_rates`, adds the dual bound and the gap.
            force: Assess `path_rates` at this step whatever it costs, as for the last step.
            scalars: Numbers or one-element tensors, each always written under its own name.
        """
        step = operator.index(step)
        if scalars:
            numbers = {name: _number(name, value) for name, value in scalars.items()}
            self._dashboard.events.scalars(step, numbers)
        if path_rates is None:
            if prices is not None:
                raise InputError(
                    "prices are logged with the rates that they go with: add path_rates"
                )
        elif self._solve is None:
            raise InputError("path_rates need their problem: use Logger(log_dir, problem)")
        elif force or self._dashboard.scalar_pace.due(step):
            if self._watch.first_edited():
                self._prepare(self._solve.instance.problem)
            self._assess(self._solve, step, path_rates, prices, force)

    def close(self) -> None:
        """Write what is still buffered."""
        self._dashboard.events.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _prepare(self, problem: Problem) -> None:
        self._watch, self._solve = problem.watch("Logger"), assessor(problem, "Logger")

    @torch.no_grad()
    def _assess(
        self, solve: MethodSolver, step: int, rates: Tensor, prices: Tensor | None, force: bool
    ) -> None:
        dashboard, problem, priced = self._dashboard, solve.instance.problem, prices is not None
        with dashboard.scalar_pace.record(step):
            prices = torch.zeros_like(problem.capacity) if prices is None else prices
            rates = _vector("path_rates", rates, problem.num_paths)
            prices = _vector("prices", prices, problem.num_links)
            if not (rates.isfinite().all() and prices.isfinite().all()):
                return  # a loop that diverged shows as curves that end
            proof = solve.assess(as_point(solve.instance, Allocation(rates, rates, prices, prices)))
            figures = {"utility": solve.value(proof.utility), "overload": proof.overload}
            if priced:
                figures |= {"dual_bound": solve.value(proof.dual_bound), "gap": proof.gap}
            dashboard.certificate(step, figures)
        if force or dashboard.histogram_pace.due(step):
            with dashboard.histogram_pace.record(step):
                allocation = solve.allocation_of(proof.feasible)
                dashboard.allocation(step, problem, allocation, priced=priced)


def _vector(name: str, value: Tensor, size: int) -> Tensor:
    vector = value.detach() if isinstance(value, Tensor) else torch.tensor(value, device="cpu")
    if vector.shape != (size,):
        raise InputError(f"{name} has shape {tuple(vector.shape)}, but the problem needs ({size},)")
    return vector.clamp(min=0)


def _number(name: str, value: Any) -> float:
    try:
        return float(value.detach() if isinstance(value, Tensor) else value)
    except (RuntimeError, TypeError, ValueError):
        raise InputError(f"{name} must be a single number, not {value!r:.60}") from None
