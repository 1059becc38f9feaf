"""The proof beside every answer: feasible rates below the optimum, a dual bound above it."""

from math import inf, isfinite
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.inputs import as_array
from torchnum.model.problem import Problem
from torchnum.model.utility import best_response, gain, utility
from torchnum.solvers.instance import Instance, Point, peak
from torchnum.solvers.presolve import Presolved, presolve


class Certificate(NamedTuple):
    """What a point proves, in the units of the instance."""

    point: Point  # as it was offered, with its loads
    path_rates: Tensor  # the point's, scaled down until they are feasible
    utility: float  # of `path_rates`
    dual_bound: float
    excess: float  # dual_bound − utility, summed so that it does not cancel
    scale: float  # Σ w·y^(1−α)
    overload: float

    @property
    def gap(self) -> float:
        if self.excess <= 0:
            return 0.0
        return self.excess / self.scale if isfinite(self.excess) and 0 < self.scale < inf else inf

    @property
    def feasible(self) -> Point:
        return Point(self.path_rates, self.point.prices)


def certify(problem: Problem, path_rates: Any, prices: Any) -> float:
    """The gap of anybody's answer: raising all rates by this fraction about reaches the optimum.

    The rates need not be feasible: they are scaled down until they are, and the gap is that of
    the result. Negative rates and prices, which other solvers return as rounding, count as 0.
    At α = ∞ the prices are not used, and it costs a solve: see docs/max-min.md.
    """
    require_problem(problem)
    path_rates = _as_answer("path_rates", path_rates, problem.num_paths, "path")
    prices = _as_answer("prices", prices, problem.num_links, "link")
    presolved = presolve(problem)
    return assess_answer(presolved, path_rates, prices).gap


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a torchnum.Problem, not {type(problem).__name__}; "
            "torchnum.route(network) makes one from a network"
        )


def assess_answer(presolved: Presolved, path_rates: Tensor, prices: Tensor) -> Certificate:
    """Assess path rates and prices that are in the caller's order and units."""
    point = presolved.point(path_rates, prices)
    if presolved.instance.max_min:
        from torchnum.solvers.maxmin.method import assess_max_min

        return assess_max_min(presolved.instance, point)
    finite = presolved.instance.true_capacity.isfinite()
    return assess(presolved.instance, point._replace(prices=point.prices * finite))


def assess(instance: Instance, point: Point) -> Certificate:
    """Repair the rates, and bound the optimum by the prices:

    dual(λ) = c·λ + Σₛ max over 0 ≤ y ≤ ceilingₛ of [wₛ·U(y) − y·(price of s's cheapest path)]
    """
    loads = instance.loads(point.path_rates) if point.loads is None else point.loads
    room = (instance.usable / loads).clamp(max=1)
    path_rates, sums = _session_terms(instance, point.path_rates, point.prices, room)
    revenue = torch.where(point.prices > 0, instance.true_capacity * point.prices, 0).sum()
    overload = peak(loads / instance.capacity - 1).clamp(min=0)
    # Rank 0 speaks for the links, so that the ranks judge by the very same numbers.
    per_link = torch.stack([revenue, overload])
    terms = torch.cat([sums, per_link.zero_() if instance.ranks.rank else per_link])
    total, surplus, regret, scale, revenue, overload = instance.ranks.sum(terms).tolist()
    return Certificate(
        point=point._replace(loads=loads),
        path_rates=path_rates,
        utility=total,
        dual_bound=revenue + surplus,
        excess=revenue + regret,
        scale=scale,
        overload=overload,
    )


def repair(instance: Instance, path_rates: Tensor, loads: Tensor | None = None) -> Tensor:
    """The path rates, scaled down until they are feasible."""
    loads = instance.loads(path_rates) if loads is None else loads
    return _repair(instance, path_rates, (instance.usable / loads).clamp(max=1))[0]


def _repair(instance: Instance, path_rates: Tensor, room: Tensor) -> tuple[Tensor, Tensor]:
    """Path and session rates, scaled by the least room on each path and then to the demands."""
    sessions = instance.sessions
    path_rates = path_rates * instance.routes.path_min(room).clamp(max=1)
    offered = sessions.sum(path_rates)
    rates = torch.minimum(offered, instance.demand)
    if sessions.single:
        return rates, rates
    return path_rates * sessions.spread((instance.demand / offered).clamp(max=1)), rates


def _session_terms(
    instance: Instance, path_rates: Tensor, prices: Tensor, room: Tensor
) -> tuple[Tensor, Tensor]:
    """The repaired rates, and this rank's utility, surplus, surplus less utility, and scale."""
    if instance.kernels is not None:
        return instance.kernels.session_terms(path_rates, prices, room)
    sessions, weight, alpha = instance.sessions, instance.weight, instance.alpha
    path_rates, rates = _repair(instance, path_rates, room)
    cheapest = sessions.min(instance.path_prices(prices))
    best = best_response(cheapest, weight, alpha, instance.ceiling)
    paid = best @ cheapest
    return path_rates, torch.stack(
        [
            weight @ utility(rates, alpha),
            weight @ utility(best, alpha) - paid,
            weight @ gain(rates, best, alpha) - paid,
            weight @ rates.pow(1 - alpha),
        ]
    )


def _as_answer(name: str, value: Any, size: int, per: str) -> Tensor:
    array = as_array(name, value)
    if array.shape != (size,):
        raise InputError(f"{name} has shape {array.shape}: give one value per {per} ({size})")
    vector = torch.from_numpy(array.astype(float))
    if not vector.isfinite().all():
        at = int((~vector.isfinite()).nonzero()[0])
        raise InputError(f"{name}[{at}] is {array[at]}: it must be a finite number")
    return vector.clamp(min=0)
