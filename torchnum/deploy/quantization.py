"""A split in whole parts, on few paths."""

from numbers import Integral
from typing import Any

import numpy as np

from torchnum.deploy.matrices import Matrices
from torchnum.deploy.rerouting import require_limit
from torchnum.deploy.result import Deployment, deployment
from torchnum.deploy.risk import Risk
from torchnum.deploy.search import Search, balanced
from torchnum.errors import InputError, option
from torchnum.kernels import cache
from torchnum.limits import limited
from torchnum.model.problem import Problem
from torchnum.solvers.options import Options
from torchnum.solvers.solution import Status

_MOST_PARTS = 2**20


def quantize(
    problem: Problem,
    split: Any,
    *,
    parts: int = 16,
    max_paths: int | None = None,
    demand: Any = None,
    risk: str | float = "mean",
    limit: float | None = None,
    tol: float = 1e-3,
    time_limit: float | None = None,
) -> Deployment:
    """A split near `split` whose ratios are multiples of 1 / `parts`.

    The ratios are rounded, and a local search then moves parts off the hottest links. The bound is
    that of splits in any fractions, so the gap is the most that the restrictions and the search can
    have cost. Where it is above `tol`, the status is "feasible": whole parts may do no better.

    Args:
        problem: The paths and the capacities.
        split: One ratio for each path, such as `robust` gives.
        parts: Into how many equal parts a router divides a session.
        max_paths: The most paths that a session may use.
        demand: By default the problem's. It may have a row for each matrix of a series.
        risk: For a series, what to keep low, as in `robust`.
        limit: Move parts only until every link is within this utilisation in every matrix, which
            keeps the answer close to `split`. Whole parts may not meet it: check `utilisation`.
        tol: The search ends once `value` is within a factor 1 + `tol` of `lower_bound`.
        time_limit: Seconds for the whole call.

    Raises:
        InputError: The ratios are negative or do not add up to 1, or a demand cannot be carried.
    """
    Options(tol=tol, time_limit=time_limit).validate(problem)
    _require_count("parts", parts, _MOST_PARTS)
    if max_paths is not None:
        _require_count("max_paths", max_paths, None)
    if limit is not None:
        require_limit(limit)
    with limited(time_limit):
        matrices = Matrices(problem, demand, "deploy.quantize")
        measure, most = Risk.named(risk, len(matrices)), int(min(max_paths or parts, parts))
        counts = _apportion(
            matrices, matrices.on_working_paths(matrices.as_split(split)), int(parts), most
        )
        relaxed = Search(matrices, measure, balanced(matrices, measure, tol))
        relaxed.lower_risk(tol / 2)
        if matrices.num_paths and cache.wait_for("parts"):
            from torchnum.deploy.local_search import LocalSearch  # loads Numba

            search = LocalSearch(matrices, counts, int(parts), most)
            if limit is None:
                counts = search.lower(measure, relaxed.bound * (1 + tol))
            else:
                counts = search.fit(limit)
        worst = matrices.utilisation(counts / parts).max(1, initial=0)
        value, bound = measure.of(worst), relaxed.bound
        return deployment(
            matrices, counts / parts, worst, value, bound, tol=tol, short=Status.FEASIBLE
        )


def _require_count(name: str, value: Any, most: int | None) -> None:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_whole and 1 <= value <= (most or value)):
        span = f"from 1 to {most:,}" if most else "of 1 or more"
        raise InputError(f"{option(name)} is {value!r:.60}: it must be a whole number {span}")


def _apportion(matrices: Matrices, split: np.ndarray, parts: int, max_paths: int) -> np.ndarray:
    """The parts of each path: by largest remainders, over each session's largest ratios."""
    if max_paths < np.diff(matrices.starts).max(initial=0):
        split = matrices.normalised(split * (_rank(matrices, split) < max_paths))
    quota = split * parts
    counts = np.floor(quota)
    spare = parts - matrices.over_session(np.add, counts)
    return (counts + (_rank(matrices, quota - counts) < spare)).astype(np.int64)


def _rank(matrices: Matrices, shares: np.ndarray) -> np.ndarray:
    """Each path's place in its session, from 0 for the largest of `shares`, which are in [0, 1]."""
    order = np.argsort(2 * matrices.session - shares, kind="stable")
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    return rank - matrices.over_session(np.minimum, rank)
