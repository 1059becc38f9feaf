"""From the caller's `Problem` to the `Instance` that the methods solve."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import InputError
from torchnum.model.capabilities import Capability
from torchnum.model.inputs import distinct
from torchnum.model.problem import Problem
from torchnum.model.utilities.choice import bounded_demand
from torchnum.model.utility import Utility
from torchnum.solvers.formulation.axis import peak, take
from torchnum.solvers.formulation.guarantee import Fallback, Guarantee
from torchnum.solvers.formulation.instance import Instance, Numbers
from torchnum.solvers.formulation.links import HardCapacity, LinkTerm, WorstUtilisation
from torchnum.solvers.formulation.paths import ListedPaths
from torchnum.solvers.formulation.penalized import LeastPenalty, Penalized
from torchnum.solvers.formulation.routing import Bounds, Routing, Wanted
from torchnum.solvers.formulation.sessions import (
    ElasticRates,
    FairLevels,
    FixedRates,
    SessionTerm,
)
from torchnum.solvers.formulation.units import choose_units

_WEIGHTLESS = 1e-100  # stands in for the weight 0 of a session that has only its minimum
_SPREAD = 0.02  # of a minimum: the part that the even share spreads over all its paths
_LEAST_SPARE = 0.01  # of a link: what the even share takes to be left by the minimums


class Formulation(NamedTuple):
    """What is optimised. The routing is the problem's own."""

    session_term: SessionTerm
    link_term: type[LinkTerm]

    def of(self, problem: Problem) -> "Formulation":
        """With the problem's penalty, if it has one, in place of this link term."""
        return self if problem.penalty is None else _PENALIZED.get(self, self)


SHARING = Formulation(ElasticRates(), HardCapacity)
MAX_MIN = Formulation(FairLevels(), HardCapacity)
BALANCING = Formulation(FixedRates(), WorstUtilisation)
PENALIZED = Formulation(SHARING.session_term, Penalized)
LEAST_PENALTY = Formulation(BALANCING.session_term, LeastPenalty)
_PENALIZED = {SHARING: PENALIZED, BALANCING: LEAST_PENALTY}


def presolve(
    formulation: Formulation,
    problem: Problem,
    backend: str,
    ranks: Ranks,
    guarantee: Guarantee | None = None,
) -> Instance:
    """Drop what can carry nothing, build the routing, and prepare the problem's own numbers."""
    term, numbers = (
        formulation.session_term,
        Numbers(problem.capacity, problem.weight, problem.demand),
    )
    with ranks.together():
        term.require_demands(problem.demand)
        utility, weight = term.utility(problem), term.weight(problem.weight)
        if term.elastic and problem.penalty is not None:
            numbers = numbers._replace(demand=bounded_demand(problem))
    demand = _useful_demand(problem, numbers, utility, guarantee)
    wanted = Wanted(torch.logical_and(distinct(weight), demand))
    if guarantee is not None:
        guaranteed, closed = guarantee.minimum > 0, guarantee.closed
        wanted = Wanted(wanted.sessions | guaranteed, guaranteed, closed if closed.any() else None)
    routing: Routing
    if Capability.ALL_PATHS in problem.capabilities:
        from torchnum.solvers.formulation.flows import SourceRouting  # loads Numba

        routing = SourceRouting(problem, wanted, backend, ranks)
    else:
        routing = ListedPaths(problem, wanted, backend, ranks)
    return prepare(formulation, routing, utility, numbers, guarantee)


def prepare(
    formulation: Formulation,
    routing: Routing,
    utility: Utility,
    numbers: Numbers,
    guarantee: Guarantee | None = None,
) -> Instance:
    """An instance with these numbers, over a routing that is built already."""
    problem, kept, term = routing.problem, routing.kept_sessions, formulation.session_term
    capacity = numbers.capacity.double()
    capacity = capacity if capacity.dim() > 1 else capacity.contiguous()  # a shared row stays one
    demand = take(_useful_demand(problem, numbers, utility, guarantee), kept).double()
    weight = take(term.weight(numbers.weight), kept).double()
    utility = utility if kept is None else utility.select(kept)
    fallback = None if guarantee is None else guarantee.on(routing)
    if demand.dim() > 1 and fallback is None:  # a batch keeps the sessions that want nothing
        demand = demand.where(weight > 0, 0)
    domain = formulation.link_term.domain(problem)
    bounds = routing.bounds(capacity if domain is None else domain, demand)
    served = None if bounds.live is None else routing.sessions.sum(bounds.live.double()) > 0
    demand = demand if served is None else demand.where(served, 0)
    with routing.ranks.together():
        _refuse_unbounded(bounds.reach, demand, kept, penalized=domain is not None)
    share = _first_share(term, routing, bounds, capacity, demand, fallback)
    fixed = None if fallback is None or not term.elastic else demand <= fallback.minimum

    typical = torch.minimum(routing.sessions.sum(share), demand)
    units = choose_units(routing, utility, weight, typical, served, fixed, elastic=term.elastic)
    rate_unit, scaled_weight = units.rate, units.weight
    if fallback is not None:
        fallback = fallback.in_unit(rate_unit)
        scaled_weight.masked_fill_(weight == 0, _WEIGHTLESS)
    demand, reach = demand / rate_unit, bounds.reach / rate_unit
    minimum = None if fallback is None else fallback.minimum
    costly = Capability.COST in problem.capabilities
    return Instance(
        session_term=term,
        link_term=formulation.link_term.prepared(problem, capacity, bounds, rate_unit, units.price),
        routing=routing,
        given=numbers,
        rate_unit=rate_unit,
        price_unit=units.price,
        utility_offset=units.offset,
        utility=units.utility,
        weight=scaled_weight if served is None else scaled_weight.where(served, 1),
        demand=demand,
        minimum=minimum if term.elastic else demand,
        ceiling=torch.minimum(demand, reach) if term.elastic else demand,
        cost=routing.own_cost() / units.price if costly else None,
        crossings=bounds.crossings,
        reach=reach,
        share=share / rate_unit,
        live=bounds.live,
        guarantee=fallback,
        fixed=fixed,
    )


def _useful_demand(
    problem: Problem, numbers: Numbers, utility: Utility, guarantee: Guarantee | None
) -> Tensor:
    """The demand, lowered to the minimum or to the rate beyond which a session gains nothing."""
    demand = numbers.demand
    if utility.satiation is not None:
        demand = torch.minimum(demand.double(), utility.satiation)
    if guarantee is None:
        return demand
    wants_more = (numbers.weight > 0) & (demand > problem.minimum)
    return demand.double().where(wants_more, guarantee.minimum)


def _refuse_unbounded(
    reach: Tensor, demand: Tensor, kept: Tensor | None, *, penalized: bool
) -> None:
    """A batch goes on, and such a sample's units are NaN."""
    if demand.dim() > 1 or peak(reach) < inf:
        return
    unbounded = (reach.isinf() & demand.isinf()).nonzero().flatten()
    if len(unbounded):
        first = int(unbounded[0] if kept is None else kept[unbounded[0]])
        others = f", as are {len(unbounded) - 1:,} more" if len(unbounded) > 1 else ""
        path, cure = "with no link of finite capacity", "a link on that path a finite capacity"
        if penalized:
            path, cure = "whose penalty never outweighs its utility", "the links a steeper penalty"
        raise InputError(
            f"session {first} is unbounded{others}: it has no demand, and a path {path}. Give it "
            f"a finite demand, or {cure}"
        )


def _first_share(
    term: SessionTerm,
    routing: Routing,
    bounds: Bounds,
    capacity: Tensor,
    demand: Tensor,
    fallback: Fallback | None,
) -> Tensor:
    """The minimums, nearly as they were routed, and an even share of what they leave."""
    sessions, live = routing.sessions, bounds.live
    counts = sessions.counts if live is None else sessions.sum(live.double()).clamp(min=1)

    def even(capacity: Tensor | None, demand: Tensor) -> Tensor:
        share = demand if sessions.single else sessions.spread(demand / counts)
        if capacity is not None:
            share = torch.minimum(routing.path_min(capacity / bounds.crossings), share)
        return share if live is None else share.where(live, 0)

    share = even(capacity if term.elastic else None, demand)
    if fallback is None:
        return share
    spread = share * sessions.spread((fallback.minimum / sessions.sum(share)).nan_to_num_(0))
    held = spread.lerp_(fallback.path_rates, 1 - _SPREAD)
    spare = torch.maximum(capacity - fallback.routing.loads(held), _LEAST_SPARE * capacity)
    return held.add_(even(spare, demand - fallback.minimum))
