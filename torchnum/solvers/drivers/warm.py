"""The first points of a warm start: the old rates, with a rate for each session that has none."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.solvers.formulation.axis import take
from torchnum.solvers.formulation.few_paths import FewPaths, least, members
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.paths import ListedPaths
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.state import Memory

_MARKUP = 1.02  # on the old prices, so that a session which they just keep out stays out
_MANY = 0.05  # of the sessions: with more of them idle, one pass over all paths is the quicker
_TIE = 1e-9  # paths whose prices are this near share a newcomer's rate


class Admission(NamedTuple):
    point: Point  # with its loads, and not necessarily feasible
    added: Tensor | None  # the newcomers' part of its path rates, if there are any
    essential: bool = False  # whether the utility is −∞ without them


def admit(instance: Instance, start: Point) -> Admission:
    """Give each session that has nothing its best response to the prices, on its cheapest paths.

    A price says how much more a link can bear only if the utility is curved. Elsewhere the
    newcomers share the slack, and beyond it take an even share each.
    """
    routing, sessions = instance.routing_of(start), instance.sessions
    start = start._replace(loads=instance.loads_of(start))
    idle = sessions.sum(start.path_rates) == 0
    who = idle.nonzero().flatten()
    if not instance.ranks.any(len(who) > 0):
        return Admission(start, None)
    if isinstance(routing, ListedPaths):
        if len(who) > _MANY * len(idle):  # as at α = 0, where the prices keep most of them out
            who = who[_wanted(instance, start.prices)[who] > 0]
        added, loads = _responses(instance, start, who)
    else:
        wanted = _wanted(instance, start.prices) * idle
        added = torch.minimum(sessions.spread(wanted), instance.share)
        loads = routing.loads(added)
    if not instance.largest(added) > 0:
        return Admission(start, None)
    essential = not instance.utility.select(who).value(added.new_zeros(len(who))).isfinite().all()
    assert start.loads is not None
    point = start._replace(path_rates=start.path_rates + added, loads=start.loads + loads)
    return Admission(point, added, instance.ranks.any(essential))


def made_to_fit(instance: Instance, old: Point, added: Tensor | None) -> Point:
    """The old point, with as much of `added` as fits in the slack that it leaves."""
    if added is None or not has_slack(instance):
        return old
    return into_slack(
        instance, Point(instance.repair(old.path_rates, old.loads), old.prices), added
    )


def has_slack(instance: Instance) -> bool:
    """Whether `into_slack` applies: the paths are listed, and a load costs nothing if it fits."""
    return isinstance(instance.routing, ListedPaths) and instance.link_term.is_indicator


def into_slack(instance: Instance, feasible: Point, added: Tensor) -> Point:
    """A feasible point on the instance's own paths, with as much of `added` as still fits."""
    slack = (instance.link_term.usable - instance.loads_of(feasible)).clamp_(min=0)
    wanted = (instance.demand - instance.sessions.sum(feasible.path_rates)).clamp_(min=0)
    fitting = instance.routing.cut(added, (slack / instance.loads(added)).nan_to_num_(1), wanted)
    return Point(feasible.path_rates + fitting.path_rates, feasible.prices)


def recalled(instance: Instance, memory: Memory | None) -> Memory:
    """In the instance's order and units. Over every path there is none."""
    routing = instance.routing
    if memory is None or not isinstance(routing, ListedPaths):
        return Memory()
    paths, rate_unit, price_unit = routing.kept_paths, instance.rate_unit, instance.price_unit
    return Memory(
        {name: take(each, paths) / rate_unit for name, each in memory.per_path.items()},
        {name: each * instance.can_bind / price_unit for name, each in memory.per_link.items()},
        dict(memory.figures),
    )


def in_problem_units(instance: Instance, memory: Memory) -> Memory:
    """The inverse of `recalled`."""
    routing, rate_unit, price_unit = instance.routing, instance.rate_unit, instance.price_unit
    if not isinstance(routing, ListedPaths):
        return Memory()
    return Memory(
        {name: routing.per_path(each * rate_unit) for name, each in memory.per_path.items()},
        {name: each * price_unit for name, each in memory.per_link.items()},
        memory.figures,
    )


def _responses(instance: Instance, start: Point, who: Tensor) -> tuple[Tensor, Tensor]:
    """The path rates of the sessions `who` and their loads, at a cost that follows their number."""
    paths, owner = members(instance.sessions.ptr, who)
    few, utility = FewPaths(instance.incidence, paths), instance.utility.select(who)
    charges = few.path_prices(start.prices) + (0 if instance.cost is None else instance.cost[paths])
    cheapest = least(charges, owner, len(who))
    chosen = (charges <= cheapest[owner] * (1 + _TIE)).double()
    split = chosen / cheapest.new_zeros(len(who)).index_add_(0, owner, chosen)[owner]
    ceiling = instance.ceiling[who]
    wanted = utility.best_response(_MARKUP * cheapest, instance.weight[who], ceiling)
    if instance.minimum is not None:
        wanted = torch.maximum(wanted, instance.minimum[who])

    capacity, ranks = instance.capacity, instance.ranks
    newcomers = ranks.sum(few.loads(chosen * (wanted > 0)[owner]))
    slack = (capacity - instance.loads_of(start)).clamp_(min=0)
    allowed = slack / newcomers.clamp(min=1) + capacity / instance.crossings
    allowed = allowed.where(instance.can_bind, torch.inf)
    priced = torch.maximum(allowed, capacity / (newcomers + 1)).where(start.prices > 0, allowed)
    curved = (utility.aversion(ceiling) > 0).expand(len(who))[owner]
    most = torch.where(curved, few.path_min(priced), few.path_min(allowed))
    rates = torch.minimum(wanted[owner] * split, most)
    added = torch.zeros_like(start.path_rates).index_copy_(0, paths, rates)
    return added, ranks.sum(few.loads(rates))


def _wanted(instance: Instance, prices: Tensor) -> Tensor:
    return instance.best_response(_MARKUP * instance.cheapest(prices), instance.ceiling)
