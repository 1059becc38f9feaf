"""`certify`: the gap of an answer that came from anywhere."""

from typing import Any

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.inputs import as_array
from torchnum.model.problem import Problem
from torchnum.solvers.drivers.minimums import assessor
from torchnum.solvers.formulation.conversion import as_point
from torchnum.solvers.options import require_problem
from torchnum.solvers.solution import Allocation


def certify(problem: Problem, path_rates: Any, prices: Any) -> float:
    """The gap of anybody's answer: raising all rates by this fraction about reaches the optimum.

    The rates need not be feasible: they are scaled down until they are, and the gap is that of
    the result. Negative rates and prices, which other solvers return as rounding, count as 0.
    At α = ∞ the prices are not used, and it costs a solve: see docs/max-min.md.
    """
    require_problem(problem)
    path_rates = _as_answer("path_rates", path_rates, problem.num_paths, "path")
    prices = _as_answer("prices", prices, problem.num_links, "link")
    judge = assessor(problem, "certify")
    answer = Allocation(path_rates, path_rates, prices, prices)
    return judge.assess(as_point(judge.instance, answer)).gap


def _as_answer(name: str, value: Any, size: int, per: str) -> Tensor:
    array = as_array(name, value)
    if array.shape != (size,):
        raise InputError(f"{name} has shape {array.shape}: give one value per {per} ({size})")
    vector = torch.from_numpy(array.astype(float))
    if not vector.isfinite().all():
        at = int((~vector.isfinite()).nonzero()[0])
        raise InputError(f"{name}[{at}] is {array[at]}: it must be a finite number")
    return vector.clamp(min=0)
