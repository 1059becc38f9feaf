"""From a problem to its instance, by way of the routing of its minimums."""

from typing import NamedTuple

from torchnum.collectives import Ranks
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


def prepare_goal(goal: Goal, problem: Problem, backend: str, ranks: Ranks) -> Prepared:
    """Route the minimums, if there are any to keep, and presolve.

    Raises:
        InfeasibleError: The minimums do not fit.
    """
    formulation = goal.formulation
    if not (
        formulation.session_term.elastic and ranks.any(Capability.MINIMUM in problem.capabilities)
    ):
        return Prepared(presolve(formulation, problem, backend, ranks))
    stage = Minimums(problem, backend, ranks)
    driver = Driver(stage, stage.method.max_iter)
    status = driver.run()
    stop = None if driver.finished or status == Status.MAX_ITER else status
    guarantee, met = stage.guarantee(stopped=stop is not None)
    if met < 1:
        problem = problem.replace(minimum=problem.minimum * met)
    return Prepared(presolve(formulation, problem, backend, ranks, guarantee), stop, met)


def assessor(problem: Problem, by: str) -> MethodSolver:
    """What can `assess` anybody's answers to this problem, for the consumer named `by`."""
    goal = choose_goal(problem, Ranks())
    require_support(problem.capabilities, goal.supports, f"{by} with {goal.needs}")
    return goal.solver_class(prepare_goal(goal, problem, "auto", Ranks()).instance)
