"""A true gap for the objective with a concave term f of the user's own.

f lies below its tangent at the answer x. So the problem with the path costs k − ∇f(x), plus the
constant f(x) − ∇f(x)·x, has an objective that is nowhere lower and the same at x. The usual bound
of that problem therefore holds for the whole objective.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.problem import Problem
from torchnum.solvers.drivers.prepare import assessor
from torchnum.solvers.formulation.conversion import as_point
from torchnum.solvers.solution import Solution

Term = Callable[[Tensor], Tensor]

_PROBES = (0.5, 0.9, 0.999)  # of the rates: where the term is checked to lie below its tangent
_SLACK = 1e-9  # relative: a smaller fault is taken for rounding


def with_term(problem: Problem, solution: Solution, term: Term) -> Solution:
    """The same answer, with the utility, the bound and the gap of the whole objective."""
    path_rates = solution.path_rates.double()
    value, gradient = _evaluate(term, path_rates)
    if not (value.isfinite() and gradient.isfinite().all()):
        return replace(solution, utility=-inf, dual_bound=inf, gap=inf)
    _require_concave(term, path_rates, value, gradient)
    utility = solution.utility + float(value)
    try:
        solver = assessor(problem.tilted(-gradient), "NUMModel")
    except InputError:  # along the tangent, a rate may gain without limit
        return replace(solution, utility=utility, dual_bound=inf, gap=inf)
    proof = solver.assess(as_point(solver.instance, solution))
    excess = solver.value(proof.excess) - solver.value(0.0)
    return replace(solution, utility=utility, dual_bound=utility + max(excess, 0.0), gap=proof.gap)


def _evaluate(term: Term, path_rates: Tensor) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False), torch.enable_grad():
        path_rates = path_rates.clone().requires_grad_()
        value = term(path_rates.clone())
        if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
            raise InputError(
                "term must return one number that torch computed from the path rates: the very "
                "term that the loop adds to model()"
            )
        (gradient,) = torch.autograd.grad(value.sum(), path_rates, materialize_grads=True)
    return value.detach().sum(), gradient


def _require_concave(term: Term, path_rates: Tensor, value: Tensor, gradient: Tensor) -> None:
    size = value.abs() + gradient.abs() @ path_rates
    for share in _PROBES:
        other = term(share * path_rates).sum()
        if other - value - (share - 1) * (gradient @ path_rates) > _SLACK * (size + other.abs()):
            raise InputError(
                "term is not concave: it lies above its tangent at lower rates, so no bound would "
                "hold. Give it with the sign that it has in the loop, such as -delay"
            )
