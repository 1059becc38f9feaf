"""From the caller's `Problem` to the `Instance` that the methods solve, and back."""

import math
from dataclasses import dataclass
from math import inf
from operator import mul

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import InputError
from torchnum.model.capabilities import Capability
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import distinct
from torchnum.model.problem import Problem
from torchnum.model.utility import Utility
from torchnum.solvers.backends.base import Backend
from torchnum.solvers.backends.choice import choose_backend
from torchnum.solvers.backends.sessions import Sessions
from torchnum.solvers.prepare.guarantee import Guarantee
from torchnum.solvers.prepare.instance import Instance, Point, peak
from torchnum.solvers.solution import Allocation, Solution

EPSILON = torch.finfo(torch.float64).eps
_PRICE_SPREAD = 200 * math.log(10)  # leaves float64 room for the steps, which divide prices
_EXPONENT_ROOM = 0.9  # the share of a dtype's exponents that the caller's prices may use
_WEIGHTLESS = 1e-100  # stands in for the weight 0 of a session that has only its minimum
_SHORT_RUN = 16  # sessions
_SPREAD = 0.02  # of a minimum: the part that the even share spreads over all its paths
_LEAST_SPARE = 0.01  # of a link: what the even share takes to be left by the minimums


@dataclass(frozen=True, eq=False, kw_only=True)
class Presolved:
    """An instance, and how it relates to the problem that it came from."""

    problem: Problem
    instance: Instance
    kept_paths: Tensor | None  # the problem's index of each of the instance's; None if the same
    kept_sessions: Tensor | None  # likewise
    starved: int  # sessions left out because they can get nothing, over all ranks
    rate_unit: float
    price_unit: float
    utility_offset: float  # what the change of units adds to logarithmic utilities

    def point(self, path_rates: Tensor, prices: Tensor) -> Point:
        """The caller's path rates and prices as a point of the instance."""
        like = self.instance.capacity
        path_rates = _take(path_rates.detach().to(like), self.kept_paths)
        return Point(path_rates / self.rate_unit, prices.detach().to(like) / self.price_unit)

    def start(self, solution: Solution | None) -> Point | None:
        """A warm start as a point of the instance."""
        if solution is None:
            return None
        path_rates, prices, _ = self.point(solution.path_rates, solution.prices)
        return Point(path_rates.clamp(min=0), prices.clamp(min=0) * self.instance.can_bind)

    def warn_of_starved(self) -> None:
        warn_of_starved(self.starved, self.instance.ranks)

    def allocation(self, point: Point) -> Allocation:
        """A feasible point of the instance as the caller's allocation, still feasible."""
        problem, instance = self.problem, self.instance
        path_rates = point.path_rates * self.rate_unit
        demand = _take(problem.demand, self.kept_sessions).double()
        path_rates = torch.minimum(path_rates, instance.sessions.spread(demand))
        minimum = None if instance.minimum is None else _take(problem.minimum, self.kept_sessions)
        if minimum is not None:  # what it may lack is rounding
            alone = instance.sessions.spread(minimum * (instance.sessions.counts == 1))
            path_rates = torch.maximum(path_rates, alone)
        path_rates = round_down(path_rates, problem.dtype)
        rates = torch.minimum(instance.sessions.sum(path_rates.double()), demand)
        rates = rates if minimum is None else torch.maximum(rates, minimum)
        loads = instance.loads(path_rates.double()).to(problem.dtype)
        prices = point.prices * self.price_unit
        return Allocation(
            rates=self.per_session(rates.to(problem.dtype)),
            path_rates=self.per_path(path_rates),
            prices=prices.to(problem.dtype).clamp(max=torch.finfo(problem.dtype).max),
            loads=torch.minimum(loads, problem.capacity),
        )

    def per_path(self, values: Tensor) -> Tensor:
        """The instance's values in the caller's order, with 0 for the paths left out."""
        return _put(values, self.kept_paths, self.problem.num_paths)

    def per_session(self, values: Tensor) -> Tensor:
        """The instance's values in the caller's order, with 0 for the sessions left out."""
        return _put(values, self.kept_sessions, self.problem.num_sessions)


def presolve(
    problem: Problem,
    utility: Utility,
    backend_name: str,
    ranks: Ranks,
    guarantee: Guarantee | None = None,
) -> Presolved:
    """Drop what can carry nothing, group the paths by session, and choose the units."""
    capacity = problem.capacity.double().contiguous()
    with ranks.together():
        demand = _useful_demand(problem, utility, guarantee)
        paths, kept, sessions = _live_paths(problem, demand, guarantee)
        incidence = problem.routes if paths is None else problem.routes.select(paths)
        whole = kept is None and paths is None
        backend = choose_backend(incidence, sessions, backend_name, ranks, keep=whole)
        sessions = backend.sessions
        weight, demand = (_take(each, kept).double() for each in (problem.weight, demand))
        log_weight = distinct(weight).log()
        utility = utility if kept is None else utility.select(kept)
        bottlenecks = backend.bottlenecks(capacity)
        reach = sessions.sum(bottlenecks)
        refuse_unbounded(reach, demand, kept)

    crossings = ranks.sum(backend.loads(torch.ones_like(bottlenecks)))
    most = ranks.sum(backend.loads(torch.minimum(bottlenecks, sessions.spread(demand))))
    crossed, safe = most > 0, most.mul_(2)
    can_bind = crossed & (capacity < safe)
    if guarantee is None:
        share, fixed = _even_share(backend, capacity / crossings, demand), None
    else:
        guarantee = _select(guarantee, kept, paths)
        share = _share_above(guarantee, backend, ranks, capacity, crossings, demand)
        fixed = demand <= guarantee.minimum
    typical = torch.minimum(sessions.sum(share), demand)
    log_prices = utility.log_marginal(typical).add_(log_weight)
    log_prices = log_prices if fixed is None else log_prices[~fixed]
    log_rate, log_price = log_units(typical.log(), log_prices, problem.dtype, ranks)
    rate_unit, price_unit = math.exp(log_rate), math.exp(log_price)
    utility, log_slope, offset = utility.rescaled(log_rate)

    scaled_weight = (log_weight - (log_price - log_slope)).exp_().expand_as(weight).contiguous()
    if guarantee is not None:
        guarantee = guarantee.in_unit(rate_unit)
        scaled_weight.masked_fill_(weight == 0, _WEIGHTLESS)
    costly = Capability.COST in problem.capabilities

    true_capacity = capacity / rate_unit
    rounding = load_rounding(crossings)
    instance = Instance(
        ranks=ranks,
        backend=backend,
        capacity=torch.where(crossed, torch.minimum(capacity, safe).div_(rate_unit), 1),
        true_capacity=true_capacity,
        usable=torch.where(crossed, true_capacity * (1 - rounding), inf),
        can_bind=can_bind,
        crossings=crossings,
        utility=utility,
        weight=scaled_weight,
        demand=demand / rate_unit,
        ceiling=torch.minimum(demand, reach).div_(rate_unit),
        reach=reach / rate_unit,
        share=share / rate_unit,
        minimum=None if guarantee is None else guarantee.minimum,
        cost=_take(problem.cost, paths).double() / price_unit if costly else None,
        guarantee=guarantee,
        fixed=fixed,
    )
    return Presolved(
        problem=problem,
        instance=instance,
        kept_paths=paths,
        kept_sessions=kept,
        starved=sum(ranks.exchange(problem.num_sessions - len(sessions))),
        rate_unit=rate_unit,
        price_unit=price_unit,
        utility_offset=float(instance.total(weight * offset)),
    )


def warn_of_starved(count: int, ranks: Ranks) -> None:
    if count:
        ranks.warn(
            f"{count:,} session{'s' * (count > 1)} can get nothing (no path, a failed link on "
            "every path, or a zero demand or weight): rate 0, and left out of the utility"
        )


def _useful_demand(problem: Problem, utility: Utility, guarantee: Guarantee | None) -> Tensor:
    """The demand, lowered to the minimum or to the rate beyond which a session gains nothing."""
    demand = problem.demand
    if utility.satiation is not None:
        demand = torch.minimum(demand.double(), utility.satiation)
    if guarantee is None:
        return demand
    wants_more = (problem.weight > 0) & (demand > problem.minimum)
    return demand.double().where(wants_more, guarantee.minimum)


def _select(guarantee: Guarantee, sessions: Tensor | None, paths: Tensor | None) -> Guarantee:
    return guarantee._replace(
        minimum=_take(guarantee.minimum, sessions),
        floor=_take(guarantee.floor, sessions),
        path_rates=_take(guarantee.path_rates, paths),
    )


def _live_paths(
    problem: Problem, demand: Tensor, guarantee: Guarantee | None
) -> tuple[Tensor | None, Tensor | None, Sessions]:
    """The paths that can carry traffic in session order, and their sessions (None for all)."""
    owner, paths = problem.session, None
    wanted = torch.logical_and(distinct(problem.weight), demand)
    closed = guarantee is not None and guarantee.closed.any()
    if guarantee is not None:
        wanted |= guarantee.minimum > 0
    if closed or not (wanted.all() and problem.capacity.all()):
        live = wanted[owner] & ~crosses(problem.routes, problem.capacity == 0)
        if guarantee is not None and closed:
            live &= (guarantee.minimum > 0)[owner] | ~crosses(problem.routes, guarantee.closed)
        paths = None if live.all() else live.nonzero().flatten()
        owner = _take(owner, paths)
    if (owner[1:] < owner[:-1]).any():
        order = owner.argsort(stable=True)
        paths = order if paths is None else paths[order]
    counts = torch.bincount(owner, minlength=problem.num_sessions)
    kept = None if counts.all() else counts.nonzero().flatten()
    counts = _take(counts, kept)
    if guarantee is not None and _SHORT_RUN * (counts[1:] != counts[:-1]).sum() > len(counts):
        # Tiers leave sessions with unequal numbers of paths, and the kernels want runs of equals.
        order, by_path = (
            each.argsort(stable=True) for each in (counts, counts.repeat_interleave(counts))
        )
        paths = by_path if paths is None else paths[by_path]
        kept, counts = order if kept is None else kept[order], counts[order]
    return paths, kept, Sessions(counts)


def load_rounding(crossings: Tensor) -> Tensor:
    """The relative error of a link's sum of so many terms, in whatever order it is taken."""
    return EPSILON * (8 + crossings / 4)


def crosses(routes: Incidence, links: Tensor) -> Tensor:
    """Whether each path crosses a link of the mask."""
    entries = links.index_select(0, routes.links).nonzero().flatten()
    paths = torch.searchsorted(routes.ptr, entries, right=True) - 1
    return links.new_zeros(routes.num_paths).index_fill_(0, paths, True)


def refuse_unbounded(reach: Tensor, demand: Tensor, kept: Tensor | None) -> None:
    if peak(reach) < inf:
        return
    unbounded = (reach.isinf() & demand.isinf()).nonzero().flatten()
    if len(unbounded):
        first = int(unbounded[0] if kept is None else kept[unbounded[0]])
        others = f", as are {len(unbounded) - 1:,} more" if len(unbounded) > 1 else ""
        raise InputError(
            f"session {first} is unbounded{others}: it has no demand, and a path with no link of "
            "finite capacity. Give it a finite demand, or a link on that path a finite capacity"
        )


def _even_share(backend: Backend, per_path: Tensor, demand: Tensor) -> Tensor:
    sessions = backend.sessions
    allowed = demand if sessions.single else sessions.spread(demand / sessions.counts)
    return torch.minimum(backend.path_min(per_path), allowed)


def _share_above(
    guarantee: Guarantee,
    backend: Backend,
    ranks: Ranks,
    capacity: Tensor,
    crossings: Tensor,
    demand: Tensor,
) -> Tensor:
    """The minimums, nearly as they were routed, and an even share of what is left."""
    sessions = backend.sessions
    even = _even_share(backend, capacity / crossings, demand)
    spread = even.mul_(sessions.spread(guarantee.minimum / sessions.sum(even)))
    held = spread.lerp_(guarantee.path_rates, 1 - _SPREAD)
    spare = torch.maximum(capacity - ranks.sum(backend.loads(held)), _LEAST_SPARE * capacity)
    return held.add_(_even_share(backend, spare / crossings, demand - guarantee.minimum))


def log_units(
    log_rates: Tensor, log_prices: Tensor, dtype: torch.dtype, ranks: Ranks
) -> tuple[float, float]:
    """The units of rate and price that centre these rates and their marginal utilities on 1.

    They are logarithms, since a marginal utility may not fit in a float.
    """
    ends = ranks.max(torch.stack([*_ends(log_rates), *_ends(log_prices)]))
    fastest, slowest, dearest, cheapest = map(mul, ends.tolist(), (1, -1, 1, -1))
    if fastest == -inf:
        return 0.0, 0.0
    if dearest == -inf:  # every rate is fixed
        dearest = cheapest = 0.0
    log_rate, log_price = (fastest + slowest) / 2, (dearest + cheapest) / 2

    if not dearest - cheapest < _PRICE_SPREAD:
        raise InputError(
            "alpha is too large for floating point here: the sessions' marginal utilities "
            "w·rate^(−alpha) span over 200 decades. Use alpha=inf for max-min fairness, which a "
            "large alpha only approximates"
        )
    room = _EXPONENT_ROOM * math.log(torch.finfo(dtype).max)
    if max(abs(log_price), abs(log_price + log_rate)) > room:
        wider = "torch.float64, or " if dtype == torch.float32 else ""
        raise InputError(
            f"alpha is too large for {dtype} in these units: prices would be near "
            f"1e{log_price / math.log(10):.0f}. Use alpha=inf for max-min fairness, or {wider}"
            "units in which rates and weights are near 1"
        )
    return log_rate, log_price


def _ends(values: Tensor) -> tuple[Tensor, Tensor]:
    """The maximum and the negated minimum; -inf for no values."""
    if not values.numel():
        return peak(values), peak(values)
    least, most = values.aminmax()
    return most, -least


def _take(values: Tensor, index: Tensor | None) -> Tensor:
    return values if index is None else values[index]


def _put(values: Tensor, index: Tensor | None, size: int) -> Tensor:
    return values if index is None else values.new_zeros(size).index_copy_(0, index, values)


def round_down(values: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype == values.dtype:
        return values
    rounded = values.to(dtype)
    return torch.where(rounded > values, rounded.nextafter(rounded.new_zeros(())), rounded)
