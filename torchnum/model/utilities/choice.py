"""The `Utility` that a problem asks for."""

import torch
from torch import Tensor

from torchnum.model.every_path import EveryPath
from torchnum.model.penalties.curves import Curves
from torchnum.model.penalties.reach import demand_worth_serving
from torchnum.model.problem import Problem
from torchnum.model.utilities.function import Function, FunctionUtility
from torchnum.model.utility import AlphaFair, Utility


def utility_of(problem: Problem) -> Utility:
    """In float64 and outside autograd, with the values that its parameters have now."""
    given = problem.utility
    if given is None:
        return AlphaFair(problem.alpha.double())
    if isinstance(given, Utility):
        return given.current(problem.device)
    return FunctionUtility(given, _ceiling(problem))


def bounded_demand(problem: Problem) -> Tensor:
    """In float64. Under a penalty it is finite wherever the optimal rate is."""
    if problem.penalty is None:
        return problem.demand.double()
    given = problem.utility
    if given is None or isinstance(given, Utility):
        return demand_worth_serving(problem, utility_of(problem).marginal)
    function = Function(given, problem.demand.double())
    return demand_worth_serving(problem, lambda rates: function.differentiate(rates)[1])


def _ceiling(problem: Problem) -> Tensor:
    """The most that each session could get if it were alone."""
    routes, capacity = problem.routes, problem.capacity.double()
    demand = bounded_demand(problem)
    if problem.penalty is not None:
        capacity = Curves(problem).domain
    if isinstance(routes, EveryPath):
        most = torch.minimum(routes.reach(capacity), demand)
        return most.where(most.isfinite(), capacity.nan_to_num(posinf=0).sum())  # above any cut
    bottlenecks = routes.bottlenecks(capacity)
    reach = bottlenecks.new_zeros(problem.num_sessions).index_add_(0, problem.session, bottlenecks)
    return torch.minimum(reach, demand)
