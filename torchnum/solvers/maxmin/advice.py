"""What to say when a max-min solve is not optimal."""

import torch

from torchnum.solvers.solution import Solution, Status


def advice(solution: Solution, tol: float, *, finished: bool) -> str:
    dtype = solution.rates.dtype
    outcome = (
        f"after {solution.iterations:,} iterations. The rates are feasible, with gap "
        f"{solution.gap:.2g} (tol {tol:g})"
    )
    if finished:
        cure = "use torch.float64" if dtype == torch.float32 else "bring the weights closer"
        return f"stopped at the limit of {dtype} {outcome}. Raise tol, or {cure}"
    settled = solution.history[-1].step if solution.history else 0
    outcome += f", and {int(100 * settled)} % of the sessions are settled"
    if solution.status == Status.INTERRUPTED:
        return f"stopped on an interrupt {outcome}. Let it run longer to settle the rest"
    return f"stopped at {solution.status} {outcome}. Raise {solution.status} to settle the rest"
