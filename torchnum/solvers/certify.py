"""`certify`: the gap of an answer that came from anywhere."""

from typing import Any, cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchnum.errors import InfeasibleError, InputError, held_warnings
from torchnum.model.capabilities import Capability
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import as_array, as_indices, as_scipy
from torchnum.model.problem import Problem
from torchnum.solvers.drivers.prepare import assessor
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.formulation.conversion import as_point
from torchnum.solvers.in_use import over_paths
from torchnum.solvers.options import require_problem, require_solution_of
from torchnum.solvers.solution import Allocation, Solution, SourceFlows
from torchnum.solvers.solve import balance, solve

_ROUTING_TOL, _SHARING_TOL = 1e-6, 1e-9  # of the solves that complete an answer over every path
_PINNED = 1 - 1e-7  # of a given rate: its minimum while it is routed, which leaves some slack


def certify(problem: Problem, path_rates: Any, prices: Any = None) -> float:
    """The gap of anybody's answer: raising all rates by this fraction about reaches the optimum.

    The rates need not be feasible: they are scaled down until they are, and the gap is that of
    the result. Negative rates and prices, which other solvers return as rounding, count as 0.
    At α = ∞ the prices are not used, and it costs a solve.

    Args:
        problem: What the answer is to.
        path_rates: One per path, or a `Solution`. With `paths="all"`, a `Solution`, its `flows`,
            a sessions × links matrix of flows, or one rate per session, which costs a solve.
        prices: One per link. By default those of the `Solution`.
    """
    require_problem(problem)
    if isinstance(path_rates, Solution):
        require_solution_of(problem, path_rates, "the solution")
        prices = path_rates.prices if prices is None else prices
    elif prices is None:
        raise InputError("prices are missing: give one per link, or give a Solution")
    prices = _as_answer("prices", prices, problem.num_links, "link")
    solver, nothing = assessor(problem, "certify"), prices[:0]
    answer = Allocation(nothing, nothing, prices, nothing)
    if isinstance(given := path_rates, Solution):
        answer = answer._replace(rates=given.rates, path_rates=given.path_rates, flows=given.flows)
    elif Capability.ALL_PATHS in problem.capabilities:
        with held_warnings():
            answer = _with_flows(solver, given, answer)
    else:
        path_rates = _as_answer("path_rates", given, problem.num_paths, "path")
        answer = answer._replace(path_rates=path_rates)
    return solver.assess(as_point(solver.instance, answer)).gap


def _with_flows(solver: MethodSolver, traffic: Any, answer: Allocation) -> Allocation:
    """The session rates and the flows, from any form of traffic over every path."""
    problem = solver.instance.problem
    if isinstance(traffic, SourceFlows):
        flows = _checked(problem, traffic)
        return answer._replace(rates=_shared_out(problem, flows), flows=flows)
    matrix = as_scipy("path_rates", traffic)
    if matrix.ndim < 2:
        rates = _as_answer("path_rates", traffic, problem.num_sessions, "session")
        return _routed(solver, answer._replace(rates=rates))
    if matrix.shape != (shape := (problem.num_sessions, problem.num_links)):
        raise InputError(
            f"path_rates has shape {matrix.shape}: over every path, give the flows as sessions × "
            f"links {shape}, or one rate per session"
        )
    graph, entries = cast(EveryPath, problem.routes), scipy.sparse.coo_array(matrix.astype(float))
    session, link = (torch.from_numpy(each).long() for each in (entries.row, entries.col))
    amount, target = _as_amounts(entries.data), graph.target[session]
    arriving = amount * (graph.head[link] == target) - amount * (graph.tail[link] == target)
    rates = amount.new_zeros(problem.num_sessions).index_add_(0, session, arriving)
    return answer._replace(rates=rates, flows=SourceFlows(graph.source[session], link, amount))


def _routed(solver: MethodSolver, answer: Allocation) -> Allocation:
    """Route the rates as `balance` does, and then what fits at the least cost."""
    instance, problem = solver.instance, solver.instance.problem.to(torch.float64)
    served = instance.routing.per_session(instance.sessions.counts) > 0
    rates = torch.minimum(answer.rates, problem.demand) * served
    fixed = problem.replace(demand=rates, minimum=0, cost=0, alpha=0)
    try:
        routed = balance(fixed, tol=_ROUTING_TOL, keep_detours=True)
    except InfeasibleError:  # beyond a pole, so they will be scaled down
        routed = balance(fixed.replace(penalty=0), tol=_ROUTING_TOL, keep_detours=True)
    answer = answer._replace(flows=routed.flows)
    if instance.cost is None:
        return answer
    fitting = solver.allocation_of(solver.assess(as_point(instance, answer)).feasible).rates
    most = torch.maximum(fitting, problem.minimum)
    pinned = problem.replace(demand=most, minimum=problem.minimum.maximum(most * _PINNED))
    cheapest = solve(pinned, tol=_ROUTING_TOL, keep_detours=True)
    return answer._replace(rates=cheapest.rates, flows=cheapest.flows)


def _shared_out(problem: Problem, flows: SourceFlows) -> Tensor:
    """What each session's source delivers to its target, shared at best with others like it."""
    graph = cast(EveryPath, problem.routes)
    nodes, (source, link, amount) = graph.num_nodes, flows
    ends = (
        graph.source * nodes + graph.target,
        *(source * nodes + each[link] for each in (graph.head, graph.tail)),
    )
    pairs, index = torch.cat(ends).unique(return_inverse=True)
    own, entered, left = index.split([len(each) for each in ends])
    net = amount.new_zeros(len(pairs)).index_add_(0, entered, amount).index_add_(0, left, -amount)
    used, own = own.unique(return_inverse=True)
    delivered = net[used].clamp_(min=0)
    if len(used) == len(own):
        return delivered[own]
    # Each pair of ends is one link, as wide as what it delivers or as its minimums.
    wide = problem.replace(penalty=0).to(torch.float64)
    sessions = torch.arange(len(own) + 1, device="cpu")
    capacity = delivered.maximum(own.bincount(wide.minimum))
    routes = Incidence(sessions, own.int(), len(used))
    return solve(over_paths(wide, routes, sessions[:-1], capacity=capacity), tol=_SHARING_TOL).rates


def _checked(problem: Problem, flows: SourceFlows) -> SourceFlows:
    source, link = (
        as_indices(f"flows.{name}", getattr(flows, name)) for name in ("source", "link")
    )
    amount = as_array("flows.amount", flows.amount)
    if not source.shape == link.shape == amount.shape:
        raise InputError("flows must have one source and one link for each amount")
    nodes = cast(EveryPath, problem.routes).num_nodes
    if (source >= nodes).any() or (link >= problem.num_links).any():
        raise InputError("flows has a source or a link that the problem does not have")
    return SourceFlows(torch.from_numpy(source), torch.from_numpy(link), _as_amounts(amount))


def _as_amounts(amounts: np.ndarray) -> Tensor:
    if not np.isfinite(amounts).all():
        raise InputError("path_rates holds a flow that is not a finite number")
    return torch.from_numpy(amounts.astype(float)).clamp(min=0)


def _as_answer(name: str, value: Any, size: int, per: str) -> Tensor:
    array = as_array(name, value)
    if array.shape != (size,):
        raise InputError(f"{name} has shape {array.shape}: give one value per {per} ({size})")
    vector = torch.from_numpy(array.astype(float))
    if not vector.isfinite().all():
        at = int((~vector.isfinite()).nonzero()[0])
        raise InputError(f"{name}[{at}] is {array[at]}: it must be a finite number")
    return vector.clamp(min=0)
