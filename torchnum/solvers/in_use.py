"""`paths_in_use`: the paths that carry a solution's traffic."""

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchnum import memory
from torchnum.errors import InputError
from torchnum.model.capabilities import Capability
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.problem import Problem
from torchnum.solvers.options import require_problem, require_solution_of
from torchnum.solvers.solution import Solution, SourceFlows

S = TypeVar("S", bound=Solution)

_BYTES_PER_PATH, _BYTES_PER_ENTRY = 64, 12


def paths_in_use(problem: Problem, solution: S) -> tuple[Problem, S]:
    """The same problem and solution over only the paths that carry traffic, in session order.

    After a solve with `paths="all"`, this is how to get paths. They have no cycle, and there are
    few more of them than sessions. The gap still holds against every path of `problem`.
    """
    require_problem(problem)
    require_solution_of(problem, solution, "solution")
    if solution.flows is None:
        used = (solution.path_rates > 0).nonzero().flatten().to(problem.device)
        used = used[problem.session[used].argsort(stable=True)]
        routes, session = problem.routes.select(used), problem.session[used]
        path_rates, cost = solution.path_rates[used], problem.cost[used]
    else:
        routes, session, path_rates = decomposed(problem, solution.flows, solution.rates)
        cost = _path_costs(problem, routes)
    return over_paths(problem, routes, session, cost), replace(
        solution, path_rates=path_rates, flows=None
    )


def over_paths(
    problem: Problem,
    routes: Incidence,
    session: Tensor,
    cost: Tensor | None = None,
    *,
    capacity: Tensor | None = None,
) -> Problem:
    """The sessions of `problem`, over other paths, and by default over its links."""
    names = ("weight", "demand", "alpha", "minimum", "tier", "utility")
    return Problem(
        routes,
        problem.capacity if capacity is None else capacity,
        cost=cost,
        session=session,
        num_sessions=problem.num_sessions,
        dtype=problem.dtype,
        device=problem.device,
        **{name: getattr(problem, name) for name in names},
    )


def cheapest_paths(problem: Problem, prices: Tensor, among: Tensor) -> Problem:
    """`problem` over the cheapest path of each session of the mask `among` that has one."""
    from torchnum.solvers.backends.flows import FlowBackend, by_source  # loads Numba

    graph, alive = cast(EveryPath, problem.routes), problem.capacity.cpu() > 0
    prices, sessions = prices.detach().cpu().double(), by_source(graph, among.cpu())
    if Capability.COST in problem.capabilities:
        prices = prices + problem.cost.cpu()
    sessions = sessions[FlowBackend(graph, alive, sessions).cheapest(prices).isfinite()]
    backend, ones = FlowBackend(graph, alive, sessions), prices.new_ones(len(sessions))
    tree = backend.renew(backend.no_traffic(), ones, prices, graph.link_lengths).shares
    flows = backend.source_flows(backend.traffic(tree, ones)[0])
    rates = ones.new_zeros(problem.num_sessions).index_fill_(0, sessions, 1)
    routes, session, _ = decomposed(problem, flows, rates)
    return over_paths(problem, routes, session, _path_costs(problem, routes))


def decomposed(
    problem: Problem, flows: SourceFlows, rates: Tensor
) -> tuple[Incidence, Tensor, Tensor]:
    """Paths that add up to `flows`, with the session and the rate of each."""
    from torchnum.kernels.flows.decompose import decompose
    from torchnum.solvers.backends.flows import FlowBackend

    graph, amounts = cast(EveryPath, problem.routes), rates.detach().cpu().double()
    served = (amounts > 0).nonzero().flatten()
    served = served[np.lexsort((amounts[served].numpy(), graph.source[served].numpy()))]
    backend = FlowBackend(graph, torch.ones_like(graph.tail, dtype=torch.bool), served)
    traffic = backend.by_commodity(flows)
    given = backend.ends, backend.groups, traffic, amounts[served].numpy()

    def room(ends: int, paths: int, entries: int) -> tuple[np.ndarray, ...]:
        ptr, links = np.zeros(ends, np.int64), np.empty(entries, np.int32)
        return ptr, links, np.empty(paths, np.int64), np.empty(paths)

    paths, entries = decompose(*given, *room(0, 0, 0))
    if paths < 0:
        raise InputError(
            "solution has flows that do not lead to the targets of this problem's sessions; give "
            "the solution that belongs to this problem"
        )
    memory.require(_BYTES_PER_PATH * paths + _BYTES_PER_ENTRY * entries, f"Listing {paths:,} paths")
    found = room(paths + 1, paths, entries)
    decompose(*given, *found)
    ptr, links, place, path_rates = map(torch.from_numpy, found)
    session, order = served[place].sort(stable=True)
    routes = Incidence(ptr, links, problem.num_links, link_lengths=graph.link_lengths)
    return routes.select(order), session, path_rates[order].to(rates)


def _path_costs(problem: Problem, routes: Incidence) -> Tensor | None:
    costly = Capability.COST in problem.capabilities
    return routes.path_prices(problem.cost.cpu().double()) if costly else None
