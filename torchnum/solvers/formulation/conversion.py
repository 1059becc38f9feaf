"""Between the points of an instance and the caller's order, units and dtype."""

from typing import Any

import torch
from torch import Tensor

from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.solution import Allocation, Solution


def as_point(instance: Instance, answer: Allocation | Solution) -> Point:
    """Anybody's rates and prices. Negative ones count as 0."""
    like = instance.capacity
    rates, path_rates, prices = (
        each.detach().to(like).clamp(min=0)
        for each in (answer.rates, answer.path_rates, answer.prices)
    )
    routing, path_rates = instance.routing.imported(rates, path_rates, answer.flows)
    path_rates = path_rates if instance.live is None else path_rates.where(instance.live, 0)
    return Point(path_rates / instance.rate_unit, prices / instance.price_unit, None, routing)


def as_start(instance: Instance, solution: Allocation | Solution | None) -> Point | None:
    """A warm start as a point of the instance."""
    if solution is None:
        return None
    point = as_point(instance, solution)
    return point._replace(prices=point.prices * instance.can_bind)


def all_prices(instance: Instance, prices: Tensor) -> Tensor:
    """The instance's prices, with those of the failed links, which it leaves out."""
    capacity, problem = instance.given.capacity, instance.problem
    if capacity.all():
        return prices
    cost = None if instance.cost is None else problem.cost.double() / instance.price_unit
    return instance.routing.with_failed_links(prices, capacity == 0, cost, instance.live)


def as_allocation(instance: Instance, point: Point, prices: Tensor | None = None) -> Allocation:
    """A feasible point as the caller's allocation, still feasible.

    `prices` are those of all links, by default from `all_prices`.
    """
    routing, dtype = instance.routing_of(point), instance.problem.dtype
    prices = all_prices(instance, point.prices) if prices is None else prices
    path_rates, rates = instance.session_term.rounded(
        instance, point.path_rates * instance.rate_unit
    )
    loads = routing.loads(path_rates.double()).to(dtype)
    path_rates, flows = routing.exported(path_rates)
    return Allocation(
        rates=routing.per_session(rates),
        path_rates=path_rates,
        prices=(prices * instance.price_unit).to(dtype).clamp(max=torch.finfo(dtype).max),
        loads=instance.link_term.reported_loads(loads, instance.given.capacity),
        flows=flows,
    )


def rounded_point(instance: Instance, point: Point, answer: Allocation) -> Point:
    """The point that `answer` is, after `as_allocation` has rounded it."""
    if answer.rates.dtype == torch.float64:
        return point._replace(loads=answer.loads / instance.rate_unit)
    path_rates, _ = instance.session_term.rounded(instance, point.path_rates * instance.rate_unit)
    prices = answer.prices.double() / instance.price_unit
    return Point(path_rates.double() / instance.rate_unit, prices, None, point.routing)


def as_value(instance: Instance, value: Any) -> Any:
    """A certificate's utility or bound as a result reports it."""
    if isinstance(value, Tensor):
        value = value[:, None] * instance.rate_unit * instance.price_unit + instance.utility_offset
        return instance.link_term.reported_value(value[:, 0])
    value = value * instance.rate_unit * instance.price_unit + instance.utility_offset
    return instance.link_term.reported_value(value)
