"""The ordinary problems that are solved on the way: a tier's own, and a search for slack before it.

Reserved traffic that cannot move is taken off the capacities. The rest becomes sessions of weight
0 whose rates are fixed.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.model.incidence import Incidence
from torchnum.model.problem import Problem
from torchnum.model.utilities.shifted_log import ShiftedLog
from torchnum.solvers.drivers.tiers.reservations import Reservations
from torchnum.solvers.formulation.guarantee import Guarantee
from torchnum.solvers.formulation.paths import crosses, load_rounding

_CROWDED = 0.9  # of a link: with more reserved traffic than this, a repair lacks slack there
_RELAXED = 0.25  # of `max_loss`: by how much the method itself may lower a reserved rate
_TIE = 1e-12  # relative, between the costs of two paths
_PLENTY = 100  # times the least slack that counts: the search asks for no more


class Subproblem(NamedTuple):
    """Its first links and sessions are those of the whole problem, and its first paths `paths`."""

    problem: Problem
    guarantee: Guarantee | None
    paths: Tensor
    budgets: dict[int, float]  # for each further link: whose cost it limits, and in which unit
    tier: int | None = None  # whose utility it maximizes

    def charges(self, prices: Tensor) -> Tensor:
        return self.problem.routes.path_prices(prices) + self.problem.cost

    def carried_over(
        self, earlier: "Subproblem", path_rates: Tensor, prices: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A point of `earlier`, which lacks only the last of `paths`, as a point of this one."""
        old, links = len(earlier.paths), len(prices) - len(earlier.budgets)
        added = path_rates.new_zeros(len(self.paths) - old)
        paid = dict(zip(earlier.budgets, prices[links:].tolist(), strict=True))
        budgets = [
            paid.get(k, 0) * unit / earlier.budgets.get(k, 1) for k, unit in self.budgets.items()
        ]
        path_rates = torch.cat([path_rates[:old], added, path_rates[old:]])
        return path_rates, torch.cat([prices[:links], prices.new_tensor(budgets)])


def tier_subproblem(reserved: Reservations, tier: int) -> Subproblem:
    """The best rates for one tier."""
    problem, session = reserved.problem, reserved.problem.session
    own, opened = problem.tier == tier, reserved.open_paths(tier)
    guaranteed = reserved.usable & (reserved.sum(reserved.path_rates) > 0)[session]
    taken = opened | (own[session] & (guaranteed | (reserved.path_rates > 0)))
    if taken.any():
        taken |= reserved.movable()
    paths = taken.nonzero().flatten()
    routes, capacity, budgets = _with_budgets(reserved, paths, tier)
    max_loss = reserved.max_loss if tier > problem.tier.min() else _TIE  # nothing is solved yet
    guarantee = _guarantee(reserved, paths, routes, capacity, max_loss)
    subproblem = Problem(
        routes,
        capacity,
        weight=problem.weight * own,
        demand=torch.maximum(problem.demand.where(reserved.any(opened), 0), guarantee.minimum),
        minimum=guarantee.minimum,
        cost=(problem.cost * own[session])[paths],
        session=session[paths],
        num_sessions=problem.num_sessions,
        alpha=problem.alpha,
        utility=problem.utility,
    )
    needed = guarantee if guarantee.minimum.any() else None
    return Subproblem(subproblem, needed, paths, budgets, tier)


def deciding_links(reserved: Reservations, tier: int) -> Tensor:
    """The full links whose slack decides whether some session of this tier can get anything."""
    problem, full, opened = reserved.problem, reserved.full(), reserved.open_paths(tier)
    waiting = opened & ~reserved.any(opened & ~crosses(problem.routes, full))[problem.session]
    return (full & reserved.alternatives(waiting)).nonzero().flatten()


def slack_subproblem(reserved: Reservations, tier: int, links: Tensor, least: Tensor) -> Subproblem:
    """Maximize Σ log(slack + least) over these links, by rerouting the reserved traffic.

    Each link gets a new session, whose rate is its slack. One more crosses no link, so that the
    gap has a divisor even if no slack is found.
    """
    problem, paths = reserved.problem, reserved.movable().nonzero().flatten()
    routes, capacity, budgets = _with_budgets(reserved, paths, tier)
    fixed = _guarantee(reserved, paths, routes, capacity, reserved.max_loss)
    least = torch.cat([least, least.mean()[None]])
    new, zeros = torch.arange(len(least), device=least.device), torch.zeros_like(least)
    routes = Incidence(
        torch.cat([routes.ptr, routes.num_entries + (new + 1).clamp(max=len(links))]),
        torch.cat([routes.links, links.int()]),
        routes.num_links,
        None if routes.values is None else torch.cat([routes.values, zeros[1:] + 1]),
    )
    minimum, floor, path_rates = (torch.cat([each, zeros]) for each in fixed[:3])
    subproblem = Problem(
        routes,
        capacity,
        weight=torch.cat([torch.zeros_like(fixed.minimum), zeros + 1]),
        demand=torch.cat([fixed.minimum, _PLENTY * least]),
        minimum=minimum,
        session=torch.cat([problem.session[paths], problem.num_sessions + new]),
        utility=ShiftedLog(torch.cat([fixed.minimum, least])),
    )
    guarantee = Guarantee(minimum, floor, path_rates, fixed.closed)
    return Subproblem(subproblem, guarantee, paths, budgets)


def _with_budgets(
    reserved: Reservations, paths: Tensor, tier: int
) -> tuple[Incidence, Tensor, dict[int, float]]:
    """These paths, and the capacity that the other paths leave them.

    An earlier tier's total cost must not rise, so each tier whose cost could gets one more link.
    A path loads it by what it costs more than the cheapest of its session.
    """
    problem, routes = reserved.problem, reserved.problem.routes.select(paths)
    fixed = reserved.loads(reserved.path_rates.index_fill(0, paths, 0))
    rounding = load_rounding(reserved.loads(torch.ones_like(reserved.path_rates)))
    capacity = problem.capacity - fixed * (1 + rounding)
    capacity = torch.maximum(capacity, reserved.loads(reserved.path_rates) - fixed).clamp_(min=0)
    if not problem.cost.any():
        return routes, capacity, {}
    session, cost = problem.session[paths], problem.cost[paths]
    extra = cost - reserved.least_cost()[session]
    dearer = (problem.tier[session] < tier) & (extra > _TIE * cost)
    if not dearer.any():
        return routes, capacity, {}
    earlier, row = problem.tier[session[dearer]].unique(return_inverse=True)
    zeros = extra.new_zeros(len(earlier))
    units = zeros.scatter_reduce(0, row, extra[dearer], "amax")
    extra = extra[dearer] / units[row]
    spent = zeros.index_add(0, row, extra * reserved.path_rates[paths][dearer])
    routes = _appended(routes, dearer, routes.num_links + row, extra, len(earlier))
    budgets = dict(zip(earlier.tolist(), units.tolist(), strict=True))
    return routes, torch.cat([capacity, spent]), budgets


def _appended(
    routes: Incidence, paths: Tensor, links: Tensor, values: Tensor, new_links: int
) -> Incidence:
    """One more entry at the end of each path of the mask."""
    ends = routes.ptr[1:][paths].cpu().numpy()

    def insert(old: Tensor, new: Tensor) -> Tensor:
        return torch.from_numpy(np.insert(old.cpu().numpy(), ends, new.cpu().numpy())).to(old)

    old_values = values.new_ones(routes.num_entries) if routes.values is None else routes.values
    return Incidence(
        routes.ptr + torch.cat([routes.ptr[:1], paths.cumsum(0)]),
        insert(routes.links, links),
        routes.num_links + new_links,
        insert(old_values, values),
    )


def _guarantee(
    reserved: Reservations, paths: Tensor, routes: Incidence, capacity: Tensor, max_loss: float
) -> Guarantee:
    """The reserved traffic on these paths, with the slack that a repair needs.

    The slack is taken from the sessions that can move and that meet a crowded link.
    """
    problem, chosen = reserved.problem, reserved.mask(paths)
    session, path_rates = problem.session[paths], reserved.path_rates[paths]
    loads, rates = (total(reserved.path_rates * chosen) for total in (reserved.loads, reserved.sum))
    crowded = torch.cat([loads, capacity[len(loads) :]]) > _CROWDED * capacity
    yields = reserved.any(chosen.index_copy(0, paths, crosses(routes, crowded)))
    loss = (reserved.allowed_loss() / rates).nan_to_num_(0).clamp_(0, max_loss)
    loss *= yields & reserved.has_choice(chosen)
    # Without a strictly feasible point the prices of full links are unbounded, and drift. Rates
    # that are only known to the tolerance are relaxed to make one; a demand or a minimum is exact.
    inexact = (rates > problem.minimum * (1 + max_loss)) & (rates < problem.demand * (1 - max_loss))
    minimum, kept = rates * (1 - _RELAXED * loss * inexact), 1 - loss
    return Guarantee(minimum, rates * kept, path_rates * kept[session], torch.zeros_like(crowded))
