"""`paths_in_use`: the paths that carry a solution's traffic."""

from dataclasses import replace
from typing import TypeVar, cast

from torch import Tensor

from torchnum.model.capabilities import Capability
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.problem import Problem
from torchnum.solvers.backends.decomposition import decomposed
from torchnum.solvers.options import require_problem, require_solution_of
from torchnum.solvers.solution import Solution

S = TypeVar("S", bound=Solution)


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
        path_rates = solution.path_rates[used]
        cost: Tensor | None = problem.cost[used]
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
    names = ("weight", "demand", "alpha", "minimum", "tier", "utility", "penalty")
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


def _path_costs(problem: Problem, routes: Incidence) -> Tensor | None:
    costly = Capability.COST in problem.capabilities
    return routes.path_prices(problem.cost.cpu().double()) if costly else None
