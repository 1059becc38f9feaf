"""How far a rate can grow where a penalty has taken the place of the capacities."""

from collections.abc import Callable
from math import inf

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from torchnum.model.by_session import session_minima
from torchnum.model.capabilities import Capability
from torchnum.model.every_path import EveryPath, cheapest_graph
from torchnum.model.penalties.curves import Curves
from torchnum.model.problem import Problem

_GROWTH = (*[2] * 8, *[8] * 8, *[1e4] * 20)  # of the rate, from one trial to the next
_NEVER = 1e200  # the price of a failed link
_SOURCES = 256  # searched at a time


def demand_worth_serving(problem: Problem, marginal: Callable[[Tensor], Tensor]) -> Tensor:
    """The demand, lowered to a rate that an optimum stays well below. `marginal` is U′.

    A session with over R on its k paths has over R / k on one. That is no gain if loads of R / k
    alone make each of its paths cost more than w·U′(R).
    """
    demand, curves = problem.demand.double(), Curves(problem)
    if not problem.num_sessions or (curves.domain < inf).all():
        return demand
    routes, scales = problem.routes, curves.capacity[curves.capacity > 0].nan_to_num(posinf=1)
    paths = routes.num_links if isinstance(routes, EveryPath) else _most_paths(problem)
    least = 1.0 if routes.values is None or not routes.num_entries else float(routes.values.min())
    rate = paths * float(scales.min())
    for growth in _GROWTH:
        if not (unsettled := demand > 2 * rate).any():
            break
        loads = torch.full_like(curves.capacity, least * rate / paths)
        prices = curves.at(loads).slopes.nan_to_num(_NEVER, _NEVER).clamp_(0, _NEVER)
        prices = prices.where(loads <= curves.domain, _NEVER)
        worth = (problem.weight * marginal(torch.full_like(demand, rate))).nan_to_num_(0)
        deterred = unsettled & (_cheapest(problem, prices, unsettled) >= worth)
        enough = 2 * problem.minimum.double().clamp(min=rate)
        demand = torch.where(deterred, demand.minimum(enough), demand)
        rate *= growth
    return demand


def _most_paths(problem: Problem) -> int:
    return int(problem.session.bincount(minlength=1).max().clamp(min=1))


def _cheapest(problem: Problem, prices: Tensor, among: Tensor) -> Tensor:
    routes = problem.routes
    cost = problem.cost if Capability.COST in problem.capabilities else 0
    if not isinstance(routes, EveryPath):
        return session_minima(routes.path_prices(prices) + cost, problem.session, len(among))
    ends, charges = (routes.tail.numpy(), routes.head.numpy()), (prices + cost).cpu().numpy()
    graph = cheapest_graph(*ends, routes.num_nodes, charges, np.ones(len(charges), bool))[0]
    least = prices.new_full((problem.num_sessions,), inf)
    for sources in routes.source[among.cpu()].unique().split(_SOURCES):
        distance = torch.from_numpy(dijkstra(graph, indices=sources.numpy()))
        own = torch.isin(routes.source, sources)
        found = distance[torch.searchsorted(sources, routes.source[own]), routes.target[own]]
        least[own] = found.to(least)
    return least
