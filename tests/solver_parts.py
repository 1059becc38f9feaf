"""Short ways to the parts that `solve` puts together."""

from torchnum.collectives import Ranks
from torchnum.solvers.goals import choice
from torchnum.solvers.goals.fair import FairUtility

METHODS = FairUtility.methods
SMOOTH_ONLY = {"dual-gradient", "fast-dual-gradient", "dual-coordinate"}  # one path, and α > 0
LINEAR_ONLY = {"primal-coordinate"}


def find_method(name):
    goals = (goal for goal in choice.GOALS if name in goal.methods)
    return choice.find_method(name, next(goals, FairUtility))


def presolve(problem, backend="auto", ranks=None):
    ranks = ranks or Ranks()
    return choice.choose_goal(problem, ranks)(problem, backend, ranks).presolved
