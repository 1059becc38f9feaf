"""From a problem to its instance, by way of the routing of its minimums."""

from math import inf
from typing import NamedTuple

from torchnum.collectives import Ranks
from torchnum.errors import InfeasibleError
from torchnum.model.capabilities import Capability, require_support
from torchnum.model.problem import Problem
from torchnum.solvers.drivers.choice import Goal, choose_goal
from torchnum.solvers.drivers.driver import Driver
from torchnum.solvers.drivers.minimums import Minimums
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.presolve import presolve
from torchnum.solvers.solution import Status


class Prepared(NamedTuple):
    """An instance that keeps its minimums, and what a stop did to their routing."""

    instance: Instance
    stop: Status | None = None  # the routing is then not the one that another run would find
    met: float = 1.0  # the share of each minimum that the instance has kept
    amount: str = "minimum"  # or "demand", if those had to be routed


def prepare_goal(goal: Goal, problem: Problem, backend: str, ranks: Ranks) -> Prepared:
    """Route what every answer must carry, if that might not fit, and presolve.

    That is the minimums, or for fixed rates under a penalty with a pole, the demands.

    Raises:
        InfeasibleError: It does not fit.
    """
    formulation = goal.formulation
    term, domain = formulation.session_term, formulation.link_term.domain(problem)
    if term.elastic:
        name, needed = "minimum", ranks.any(Capability.MINIMUM in problem.capabilities)
    else:
        name, needed = "demand", domain is not None and bool(((domain > 0) & (domain < inf)).any())
    if not needed:
        return Prepared(presolve(formulation, problem, backend, ranks))
    with ranks.together():
        term.require_demands(problem.demand)
    try:
        stage = Minimums(problem, getattr(problem, name), domain, backend, ranks)
        driver = Driver(stage, stage.method.max_iter)
        status = driver.run()
        stop = None if driver.finished or status == Status.MAX_ITER else status
        guarantee, met = stage.guarantee(stopped=stop is not None)
    except InfeasibleError as error:
        error.amount = name
        raise
    if met < 1:
        demand = problem.demand * (1 if term.elastic else met)
        problem = problem.replace(minimum=problem.minimum * met, demand=demand)
    return Prepared(presolve(formulation, problem, backend, ranks, guarantee), stop, met, name)


def assessor(problem: Problem, by: str) -> MethodSolver:
    """What can `assess` anybody's answers to this problem, for the consumer named `by`."""
    goal = choose_goal(problem, Ranks())
    require_support(problem.capabilities, goal.supports, f"{by} with {goal.needs}")
    return goal.solver_class(prepare_goal(goal, problem, "auto", Ranks()).instance)
