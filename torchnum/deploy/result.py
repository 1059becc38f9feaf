"""What the functions of `deploy` give back."""

from dataclasses import dataclass
from math import inf

import numpy as np
import torch
from torch import Tensor

from torchnum.deploy.matrices import Matrices
from torchnum.errors import option, warn
from torchnum.limits import current_limit
from torchnum.solvers.solution import Status

ENDED = Status.OPTIMAL, Status.FEASIBLE  # the search was neither stopped nor stuck


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Deployment:
    """A split, with a bound on how far it is from the best.

    Attributes:
        split: One ratio for each path, which add up to 1 in each session.
        value: What was minimized: the risk of the worst utilisations, or the traffic that moves.
        lower_bound: No split over these paths has a lower value, even in fractions.
        gap: value / lower_bound − 1.
        status: "optimal" if the gap is within the tolerance.
        utilisation: The worst utilisation of each matrix under `split`.
    """

    split: Tensor
    value: float
    lower_bound: float
    gap: float
    status: Status
    utilisation: Tensor

    def __repr__(self) -> str:
        return (
            f"Deployment(status={self.status.value!r}, value={self.value:.6g}, "
            f"gap={self.gap:.1e}, paths_in_use={int(self.split.count_nonzero())})"
        )


def relative_gap(value: float, bound: float) -> float:
    return 0.0 if value <= bound else value / bound - 1 if bound > 0 else inf


def stop() -> Status | None:
    """Why the call in progress has to end, if it does."""
    limit = current_limit()
    if not limit.reached():
        return None
    return Status.INTERRUPTED if limit.interrupt.is_set() else Status.TIME_LIMIT


def deployment(
    matrices: Matrices,
    split: np.ndarray,
    worst: np.ndarray,
    value: float,
    bound: float,
    *,
    tol: float,
    short: Status = Status.IMPRECISE,
    fits: bool = True,
) -> Deployment:
    """`short` is the status of an answer that ends beyond `tol` with time to spare.

    No bound applies to a split that breaks its limit, so the gap is finite only if it `fits`.
    """
    gap = relative_gap(value, bound) if fits else inf
    status = stop() or (Status.OPTIMAL if gap <= tol else short)
    causes = {
        Status.INTERRUPTED: "was interrupted",
        Status.TIME_LIMIT: f"reached its {option('time_limit')}",
        Status.IMPRECISE: f"cannot reach {option('tol', tol)} in floating point",
    }
    if status in causes:
        state = f"has a gap of {gap:.1e}" if fits else "is still above the limit"
        warn(f"{matrices.caller} {causes[status]}. The best split so far {state}")
    return Deployment(
        split=matrices.to_problem(matrices.on_working_paths(split)),
        value=value,
        lower_bound=min(bound, value),
        gap=gap,
        status=status,
        utilisation=torch.from_numpy(worst).to(matrices.problem.device, matrices.problem.dtype),
    )
