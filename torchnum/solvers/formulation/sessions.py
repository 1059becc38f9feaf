"""The session term: what a rate is worth, and between which bounds it lies."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import InputError, option, phrase
from torchnum.model.problem import Problem
from torchnum.model.utilities.choice import utility_of
from torchnum.model.utility import AlphaFair, Utility
from torchnum.solvers.formulation.axis import dot
from torchnum.solvers.formulation.routing import EPSILON, Point, Routing, Traffic

if TYPE_CHECKING:
    from torchnum.solvers.formulation.instance import Instance

STARVED = "starved"  # the kind of the warning


class Sums(NamedTuple):
    """This rank's sessions' part of a certificate."""

    utility: Tensor  # Σ w·U(y) − k·x
    surplus: Tensor  # Σ max over y of [w·U(y) − y·(cheapest price)]
    regret: Tensor  # surplus − utility, summed so that it does not cancel
    scale: Tensor  # Σ w·y·U′(y)


class SessionTerm(ABC):
    """The formulas. The numbers that they read are the instance's."""

    elastic: ClassVar[bool]  # whether the rates are to be found, and not only their routing
    ignores: ClassVar[tuple[str, ...]] = ()  # the parts of a problem's fingerprint

    @abstractmethod
    def utility(self, problem: Problem) -> Utility:
        """The utility whose marginal value is a price, which sets the instance's units."""

    def weight(self, given: Tensor) -> Tensor:
        return given

    def require_demands(self, demand: Tensor) -> None:  # noqa: B027
        """Refuse demands that this term cannot take."""

    @abstractmethod
    def starved(self, routing: Routing) -> int:
        """The number of sessions that get rate 0 with a warning. A term may refuse them."""

    @abstractmethod
    def repaired(self, instance: "Instance", point: Point, limit: Tensor) -> Point:
        """A feasible point near this one, with no load above `limit`, and with the same prices."""

    @abstractmethod
    def sums(self, instance: "Instance", point: Point, limit: Tensor) -> tuple[Point, Sums]:
        """The `repaired` point, with what its rates are worth and what its prices bound."""

    @abstractmethod
    def gap_scale(self, instance: "Instance", scale: Any, dual_bound: Any) -> Any:
        """What the gap is relative to."""

    @abstractmethod
    def rounded(self, instance: "Instance", path_rates: Tensor) -> tuple[Tensor, Tensor]:
        """The path rates and the session rates in the problem's dtype, still within their bounds.

        All are in the instance's order, and in the caller's unit.
        """


class ElasticRates(SessionTerm):
    """Σ w·U(y), for each y from its minimum to its demand."""

    elastic = True

    def utility(self, problem: Problem) -> Utility:
        return utility_of(problem)

    def starved(self, routing: Routing) -> int:
        return sum(routing.ranks.exchange(routing.problem.num_sessions - len(routing.sessions)))

    def repaired(self, instance: "Instance", point: Point, limit: Tensor) -> Point:
        routing = instance.routing_of(point)
        if instance.guarantee is None:
            loads = routing.loads(point.path_rates) if point.loads is None else point.loads
            traffic = routing.cut(point.path_rates, _shrinkage(loads, limit), instance.demand)
        else:
            offered = Traffic(routing, point.path_rates)
            traffic = instance.guarantee.repair(offered, limit, instance.demand)
        return Point(traffic.path_rates, point.prices, None, traffic.routing)

    def sums(self, instance: "Instance", point: Point, limit: Tensor) -> tuple[Point, Sums]:
        if instance.fused_sums is not None:
            return self._fused_sums(instance, point, limit)
        point = self.repaired(instance, point, limit)
        routing, utility = instance.routing_of(point), instance.utility
        rates = torch.minimum(routing.sessions.sum(point.path_rates), instance.demand)
        cheapest = instance.cheapest(point.prices)
        # The tangent of an added term can make a path's cost negative.
        best = instance.best_response(cheapest.clamp(min=0), instance.ceiling)
        paid, spent = dot(best, cheapest), instance.spent(point)
        return point, Sums(
            utility=instance.weighted(utility.value(rates)) - spent,
            surplus=instance.weighted(utility.value(best)) - paid,
            regret=instance.weighted(utility.gain(rates, best)) - paid + spent,
            scale=instance.weighted(utility.scale(rates)),
        )

    def gap_scale(self, instance: "Instance", scale: Any, dual_bound: Any) -> Any:
        return scale

    def rounded(self, instance: "Instance", path_rates: Tensor) -> tuple[Tensor, Tensor]:
        sessions, dtype, (least, most) = instance.sessions, instance.problem.dtype, instance.range
        path_rates = torch.minimum(path_rates, sessions.spread(most))
        if least is not None:  # what a session may lack is rounding
            path_rates = torch.maximum(path_rates, sessions.spread(least * (sessions.counts == 1)))
        path_rates = round_down(path_rates, dtype)
        rates = sessions.sum(path_rates.double())
        if (rates > most * (1 + 2 * EPSILON)).any():  # the rounding of many moves has added up
            kept = sessions.spread((most / rates).nan_to_num_(1).clamp_(max=1))
            path_rates = round_down(path_rates * kept, dtype)
        rates = torch.minimum(rates, most)
        return path_rates, (rates if least is None else torch.maximum(rates, least)).to(dtype)

    def _fused_sums(self, instance: "Instance", point: Point, limit: Tensor) -> tuple[Point, Sums]:
        """The same in one pass over the paths, in which a kernel also makes the plain repair."""
        assert instance.fused_sums is not None
        assert point.loads is not None
        path_rates, factor = point.path_rates, _shrinkage(point.loads, limit)
        if instance.guarantee is not None:
            path_rates = self.repaired(instance, point, limit).path_rates
            factor = torch.ones_like(factor)
        path_rates, sums = instance.fused_sums(path_rates, point.prices, factor)
        return Point(path_rates, point.prices), Sums(*sums)


class FairLevels(ElasticRates):
    """Max-min fairness. It has the same feasible rates, and a price is a weight over a rate."""

    def utility(self, problem: Problem) -> Utility:
        return AlphaFair(1.0)


class FixedRates(SessionTerm):
    """Each rate is its demand, which meets any minimum in any tier, and is worth nothing."""

    elastic = False
    ignores = ("weights", "alpha", "minimums", "tiers")

    def utility(self, problem: Problem) -> Utility:
        return AlphaFair(0.0)

    def weight(self, given: Tensor) -> Tensor:
        return given.new_ones(()).expand_as(given)

    def require_demands(self, demand: Tensor) -> None:
        if len(unbounded := demand.isinf().nonzero()):
            cure = phrase(
                python="Give each session a finite demand", command=f"Give {option('demands')}"
            )
            raise InputError(
                f"balance carries every demand in full, but {_sessions(unbounded)} an unbounded "
                f"demand. {cure}, or use solve to share the capacity"
            )

    def starved(self, routing: Routing) -> int:
        """A zero demand is carried in full, and any other without a path is refused."""
        with routing.ranks.together():
            if len(routing.sessions) < routing.problem.num_sessions and (
                len(stranded := routing.stranded().nonzero())
            ):
                raise InputError(
                    f"balance carries every demand in full, but {_sessions(stranded)} a demand "
                    "and no path, or a failed link on every path. Remove such demands, or use "
                    "solve, which gives them rate 0"
                )
        return 0

    def repaired(self, instance: "Instance", point: Point, limit: Tensor) -> Point:
        """A point that comes with its loads is a method's own, and carries the demands already."""
        point = point if point.loads is not None else self._with_demands(instance, point)
        if instance.guarantee is None or (instance.loads_of(point) <= limit).all():
            return point
        offered = Traffic(instance.routing_of(point), point.path_rates)
        traffic = instance.guarantee.blended(offered, instance.loads_of(point), limit)
        return Point(traffic.path_rates, point.prices, None, traffic.routing)

    def _with_demands(self, instance: "Instance", point: Point) -> Point:
        sessions, path_rates = instance.sessions, point.path_rates
        rates = sessions.sum(path_rates)
        if not rates.all():
            path_rates = torch.where(sessions.spread(rates > 0), path_rates, instance.share)
            rates = sessions.sum(path_rates)
        path_rates = path_rates * sessions.spread((instance.demand / rates).nan_to_num_(0))
        return point._replace(path_rates=path_rates)

    def sums(self, instance: "Instance", point: Point, limit: Tensor) -> tuple[Point, Sums]:
        point = self.repaired(instance, point, limit)
        paid = dot(instance.demand, instance.cheapest(point.prices))
        spent = torch.zeros_like(paid) + instance.spent(point)
        negligible = torch.full_like(paid, instance.link_term.negligible)
        return point, Sums(-spent, -paid, spent - paid, negligible)

    def gap_scale(self, instance: "Instance", scale: Any, dual_bound: Any) -> Any:
        """The least that the links could cost beyond when idle, unless that is negligible."""
        least = -dual_bound - instance.link_term.idle_value
        return least.maximum(scale) if isinstance(least, Tensor) else max(least, scale)

    def rounded(self, instance: "Instance", path_rates: Tensor) -> tuple[Tensor, Tensor]:
        dtype, demand = instance.problem.dtype, instance.range[1]
        path_rates = demand if instance.sessions.single else path_rates
        return tuple(  # type: ignore[return-value]
            each.to(dtype, copy=True, memory_format=torch.contiguous_format)
            for each in (path_rates, demand)
        )


def warn_of_starved(count: int, ranks: Ranks, *, tiered: bool = False) -> None:
    if count:
        ranks.warn(about_starved(f"{count:,} session{'s' * (count > 1)}", tiered=tiered), STARVED)


def about_starved(sessions: str, *, tiered: bool = False) -> str:
    link = "a failed link, or one that lower tiers fill," if tiered else "a failed link"
    return (
        f"{sessions} can get nothing (no path, {link} on every path, or a zero demand or weight): "
        "rate 0, and left out of the utility"
    )


def round_down(values: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype == values.dtype:
        return values
    rounded = values.to(dtype)
    return torch.where(rounded > values, rounded.nextafter(rounded.new_zeros(())), rounded)


def _shrinkage(loads: Tensor, limit: Tensor) -> Tensor:
    return (limit / loads).clamp_(max=1)


def _sessions(found: Tensor) -> str:
    first, others = int(found[0]), len(found) - 1
    return f"session {first} and {others:,} more have" if others else f"session {first} has"
