"""What method="auto" means when a solve resumes from a checkpoint."""

from torchnum.collectives import Ranks
from torchnum.model.problem import Problem
from torchnum.solvers.checkpoint.files import saved_method
from torchnum.solvers.goals.fair import DEFAULT_METHODS
from torchnum.solvers.options import Options


def requested_method(problem: Problem, options: Options, ranks: Ranks) -> str:
    """`options.method`; for "auto", the method that it meant when the checkpoint was saved."""
    if options.method != "auto" or options.checkpoint is None:
        return options.method
    plain = not ranks.any(bool(problem.capabilities) or problem.is_max_min)
    saved = saved_method(options.checkpoint, problem, ranks)
    return saved if plain and saved in DEFAULT_METHODS else "auto"
