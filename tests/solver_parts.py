"""Short ways to the parts that `solve` puts together."""

from torchnum.collectives import Ranks
from torchnum.solvers.drivers import choice
from torchnum.solvers.drivers.prepare import prepare_goal

METHODS = choice.FAIR.methods
SMOOTH_ONLY = {"dual-gradient", "fast-dual-gradient", "dual-coordinate"}  # one path, and α > 0
LINEAR_ONLY = {"primal-coordinate"}


def find_method(name):
    goals = (goal for goal in choice.GOALS if name in goal.methods)
    return choice.find_method(name, next(goals, choice.FAIR))


def presolve(problem, backend="auto", ranks=None):
    ranks = ranks or Ranks()
    return prepare_goal(choice.choose_goal(problem, ranks), problem, backend, ranks).instance
