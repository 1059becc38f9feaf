"""The least worst utilisation of a batch of demands, with its gradients."""

from collections.abc import Callable
from math import inf

import torch
from torch import Tensor

from torchnum.errors import warn
from torchnum.layer.optimum import solve_rows
from torchnum.model.by_session import session_minima
from torchnum.model.problem import Problem
from torchnum.solvers.batch.notices import Notices
from torchnum.solvers.formulation.instance import Numbers
from torchnum.solvers.formulation.presolve import BALANCING


def least_utilisation(
    problem: Problem,
    rows: Numbers,
    place: Callable[[int], str] | None,
    *,
    tol: float,
    max_iter: int | None,
) -> Tensor:
    """θ, with ∂θ/∂c = −θ·λ and ∂θ/∂D = the session's cheapest price, by the envelope theorem."""
    problem = problem.replace(alpha=1, minimum=0, tier=0, cost=0, penalty=0)
    held = Numbers(*(each.detach() for each in rows))
    notices = Notices(len(held.demand), place, skip_invalid=False)
    every = torch.arange(len(held.demand), device=held.demand.device)
    found = solve_rows(problem, held, every, None, notices, BALANCING, tol=tol, max_iter=max_iter)
    for message in notices.messages(starved=False):
        warn(message)
    charges = problem.routes.path_prices(found.prices.masked_fill(held.capacity == 0, inf))
    cheapest = session_minima(charges, problem.session, problem.num_sessions)
    supplied = (found.prices * rows.capacity.nan_to_num(posinf=0)).sum(1)
    linear = (cheapest.nan_to_num_(posinf=0) * rows.demand).sum(1) - found.utilisation * supplied
    return found.utilisation + (linear - linear.detach())
