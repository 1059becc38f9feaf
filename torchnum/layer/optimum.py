"""A batch of solved problems, and the search for it from the batch before."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any

import torch
from torch import Tensor

from torchnum.errors import warn
from torchnum.layer.links import Supply, slopes
from torchnum.layer.slopes import Slopes, positive
from torchnum.limits import limited
from torchnum.model.by_session import session_minima
from torchnum.model.inputs import distinct
from torchnum.model.penalties.base import Penalty, as_penalty
from torchnum.model.problem import Problem
from torchnum.model.utility import AlphaFair, Utility
from torchnum.solvers.batch.notices import Notices
from torchnum.solvers.batch.results import Solutions
from torchnum.solvers.batch.stream import Batch
from torchnum.solvers.formulation.instance import Numbers
from torchnum.solvers.formulation.presolve import SHARING, Formulation
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.options import Options
from torchnum.solvers.solution import Solution, Status

LEAST_ERROR = 1e-13  # the smallest relative error that is worth asking of float64
_UNRELATED = 0.9  # once a number has moved tenfold, the old answer may be worse than none
_UNSEEN = 0.01  # the change assumed of a function that looks the same at the old rates
_BELOW_CHANGE = 100  # the gap sought after a small change is its square, divided by this
_SHARPENING = 1000  # iterations at most, beyond those that `tol` takes


@dataclass(frozen=True, eq=False)
class Optima:
    """Problems in float64 with their solutions, and the limits under which these were sought.

    `problem` gives the paths and the utility. Every tensor has a row for each of the batch.
    """

    problem: Problem
    numbers: Numbers
    found: Solutions
    tol: float
    max_iter: int | None

    @cached_property
    def solutions(self) -> tuple[Solution, ...]:
        return tuple(self.found)

    @cached_property
    def supply(self) -> Supply | None:
        """Under a penalty."""
        if self.problem.penalty is None:
            return None
        penalty, found = as_penalty(self.problem.penalty, self.problem.device), self.found
        return Supply.at(penalty, found.loads, found.prices, self.numbers.capacity, self.tol)

    def __post_init__(self) -> None:
        _ = self.supply  # as below
        if callable(self.problem.utility):  # its parameters may change before the backward pass
            for name in ("value", "slope", "aversion", "slope_at_demand"):
                getattr(self, name)

    @cached_property
    def value(self) -> Tensor:
        """U(y)."""
        return self._slopes.value(self.found.rates).detach()

    @cached_property
    def slope(self) -> Tensor:
        """U′(y)."""
        return self._slopes.marginal(self.found.rates).detach()

    @cached_property
    def aversion(self) -> Tensor:
        return self._slopes.aversion(self.found.rates).detach()

    @cached_property
    def slope_at_demand(self) -> Tensor:
        """U′(D); for a function, which need not be defined there, only where D is nearly met."""
        demand, rates = self.numbers.demand, self.found.rates
        if not callable(self.problem.utility):
            return self._slopes.marginal(demand)
        near = demand <= 2 * rates
        return self._slopes.marginal(demand.where(near, rates)).detach().where(near, 0)

    @cached_property
    def counted(self) -> Tensor:
        """The sessions in the total utility. One that could be served counts even at rate 0."""
        served = self.cheapest(self.path_prices()).isfinite() & (self.numbers.demand > 0)
        return (self.found.rates > 0) | (served & self.value.isfinite())

    @property
    def _slopes(self) -> Slopes:
        utility = self.problem.utility
        return Slopes(AlphaFair(self.problem.alpha) if utility is None else utility)

    def path_prices(self) -> Tensor:
        """What a unit of rate pays along each path; inf across a failed link."""
        prices = self.found.prices.masked_fill(self.numbers.capacity == 0, inf)
        return self.problem.routes.path_prices(prices).contiguous().add_(self.problem.cost)

    def cheapest(self, per_path: Tensor) -> Tensor:
        """The least value among each session's paths; inf if it has none."""
        return session_minima(per_path, self.problem.session, self.problem.num_sessions)

    def spread(self, per_session: Tensor) -> Tensor:
        """Give each path its session's value."""
        return per_session.gather(1, self.problem.session.expand(len(per_session), -1))


def find_optima(
    problem: Problem,
    numbers: Numbers,
    previous: Optima | None,
    place: Callable[[int], str] | None,
    *,
    tol: float,
    max_iter: int | None,
) -> Optima:
    """Solve each row, starting from the same row of `previous` if that is near."""
    size = len(numbers.demand)
    numbers = Numbers(*(distinct(each).clone().expand(size, -1) for each in numbers))
    change, start = numbers.demand.new_full((size,), inf), None
    settled = torch.zeros_like(change, dtype=torch.bool)
    if previous is not None and (common := min(size, len(previous.found))):
        change[:common] = _change(previous, problem, numbers, common)
        settled[:common] = _optimal(previous.found)[:common] & (previous.tol <= tol)
        settled &= change == 0
        if settled.all() and size == len(previous.found):
            return previous
        if (near := change < _UNRELATED).any():
            rows, old = torch.arange(size, device=near.device).clamp(max=common - 1), previous.found
            start = Point(old.path_rates[rows].where(near[:, None], 0), old.prices[rows])

    todo = (~settled).nonzero().flatten()
    notices = Notices(size, place and (lambda at: place(int(todo[at]))), skip_invalid=False)
    found = fresh = solve_rows(problem, numbers, todo, start, notices, tol=tol, max_iter=max_iter)
    if previous is not None and settled.any():
        kept, found = settled.nonzero().flatten(), Solutions(problem, SHARING, size)
        found.put(kept, previous.found, kept)
        found.put(todo, fresh, torch.arange(len(todo), device=todo.device))

    # After a small change the old answer is already within `tol`, and would come back as it is.
    # A line search or a finite difference would then see a flat function.
    finer = (change.square() / _BELOW_CHANGE).clamp(min=LEAST_ERROR)
    if len(rows := (~settled & (finer < tol) & _optimal(found)).nonzero().flatten()):
        limits: dict[str, Any] = {
            "tol": float(finer[rows].min()),
            "max_iter": min(max_iter or inf, _SHARPENING),
        }
        quiet = Notices(size, None, skip_invalid=True)
        sharper = solve_rows(
            problem, numbers, rows, Point(found.path_rates, found.prices), quiet, **limits
        )
        sharper.iterations += found.iterations[rows]
        better = _optimal(sharper).nonzero().flatten()
        found.put(rows[better], sharper, better)
    for message in notices.messages():
        warn(message)
    return Optima(problem, numbers, found, tol, max_iter)


def solve_rows(
    problem: Problem,
    numbers: Numbers,
    rows: Tensor,
    start: Point | None,
    notices: Notices,
    formulation: Formulation = SHARING,
    **limits: Any,
) -> Solutions:
    if len(rows) < len(numbers.demand):
        numbers, start = (
            numbers.take(rows),
            start and Point(start.path_rates[rows], start.prices[rows]),
        )
    with limited(None) as limit:
        batch = Batch(
            problem=problem,
            formulation=formulation,
            size=len(rows),
            numbers=numbers.take,
            # Removing detours fills links that have no price, which would be taken to be binding.
            options=Options(**limits, keep_detours=True),
            start=start,
            answer_all=False,
        )
        found = Solutions(problem, formulation, batch.size)
        found.fill(notices.watch(batch.pieces()), batch.started)
    if limit.interrupt.is_set():
        raise KeyboardInterrupt  # it was meant for the training loop
    return found


def _optimal(found: Solutions) -> Tensor:
    optimal = [status == Status.OPTIMAL for status in found.status]
    return found.gap.new_tensor(optimal, dtype=torch.bool)


def _change(old: Optima, problem: Problem, numbers: Numbers, rows: int) -> Tensor:
    """The most that any number of each row has moved, as a fraction of its larger value."""
    most = numbers.demand.new_zeros(rows)
    for pair in (
        *zip(old.numbers, numbers, strict=True),
        _preferences(old, problem),
        *_costs(old, problem),
    ):
        before, after = (distinct(each[:rows]) for each in pair)
        if before.numel():
            moved = 1 - torch.minimum(before, after) / torch.maximum(before, after)
            most = torch.maximum(most, torch.where(before == after, 0, moved).amax(1))
    functions = callable(problem.utility) or not isinstance(problem.penalty, Penalty | None)
    return most.where(most > 0, _UNSEEN) if functions else most


def _costs(old: Optima, problem: Problem) -> list[tuple[Tensor, Tensor]]:
    """As `_preferences`, for the penalty if there is one."""
    if old.supply is None or problem.penalty is None:
        return []
    if isinstance(problem.penalty, Penalty) and isinstance(old.problem.penalty, Penalty):
        pairs = zip(
            *(each.parameters().values() for each in (old.problem.penalty, problem.penalty)),
            strict=True,
        )
        return [(before.reshape(1, -1), after.reshape(1, -1)) for before, after in pairs]
    penalty = as_penalty(problem.penalty, problem.device)
    return [(old.supply.slope, slopes(penalty, old.supply.loads, old.numbers.capacity).detach())]


def _preferences(old: Optima, problem: Problem) -> tuple[Tensor, Tensor]:
    """Numbers ≥ 0 that tell how the utility has changed. For a function, its slopes."""
    if callable(problem.utility):
        rates = old.found.rates
        now = Slopes(problem.utility).marginal(positive(rates)).detach()
        return old.slope.where(rates > 0, 0), now.where(rates > 0, 0)

    def parameters(each: Problem) -> Tensor:
        own = each.utility.parameters().values() if isinstance(each.utility, Utility) else ()
        return torch.cat([each.alpha, *(one.flatten().abs() for one in own)])[None]

    return parameters(old.problem), parameters(problem)
