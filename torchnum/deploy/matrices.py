"""A series of traffic matrices over a problem's paths, as a linear map from splits to loads."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.capabilities import Capability, require_support
from torchnum.model.inputs import as_array
from torchnum.model.problem import Problem
from torchnum.solvers.options import require_problem

_SUPPORTED = frozenset({Capability.MINIMUM, Capability.TIER})  # every demand is carried in full
_WHOLE = 1e-5  # how far the ratios of a session may be from 1, as those in float32 are
_EXACT = 1e-15  # and how far if they are to be kept digit for digit
_BLOCK = 1 << 19  # demands that are copied at a time
_LINKS_AT_ONCE = 16


class Matrices:
    """Here paths are in the order of their sessions, and all is NumPy in float64.

    A path over a failed link is not `working`. It stands for its session's shortest working path,
    so that traffic which has to leave it is somewhere until it is moved.

    Attributes:
        demand: Matrices × sessions. It may be the caller's own array.
        session: Each path's column of `demand`.
        starts: The first path of each session that has any, and then the number of paths.
        usage: Paths × links: the utilisation that a unit of traffic causes.
    """

    def __init__(self, problem: Problem, demand: Any, caller: str) -> None:
        require_problem(problem)
        cure = "route it over a number of paths" * (Capability.ALL_PATHS in problem.capabilities)
        require_support(problem.capabilities, _SUPPORTED, caller, cure)
        self.problem, self.caller, self.demand = problem, caller, _as_demand(problem, demand)
        session = problem.session.cpu().numpy()
        self._order = np.argsort(session, kind="stable")
        self.session = session[self._order]
        self.starts = np.flatnonzero(np.diff(self.session, prepend=-1, append=-1))
        self.mean_demand = self.demand.mean(0)

        crossed = problem.routes.as_scipy(np.float64).astype(float, copy=False)
        if (np.diff(session) < 0).any():
            crossed = crossed[self._order]
        capacity, lengths = problem.capacity.double().cpu().numpy(), problem.routes.link_lengths
        self.working = crossed @ (capacity == 0).astype(float) == 0
        self.length = crossed @ (
            np.ones(len(capacity)) if lengths is None else lengths.cpu().numpy()
        )
        self.shortest = self.cheapest(self.length)
        self._require_paths()
        self._stand_in = np.where(self.working, np.arange(len(session)), self.shortest)
        if not self.working.all():
            crossed = crossed[self._stand_in]
        per_unit = np.divide(1, capacity, out=np.zeros_like(capacity), where=capacity > 0)
        arrays = crossed.data * per_unit[crossed.indices], crossed.indices, crossed.indptr
        self.usage = scipy.sparse.csr_array(arrays, shape=crossed.shape, copy=True)
        self.usage.sum_duplicates()  # in place, which is why it has its own indices

    def __len__(self) -> int:
        return len(self.demand)

    @property
    def num_paths(self) -> int:
        return len(self.session)

    @cached_property
    def traffic(self) -> np.ndarray:
        """For each path, the mean demand of its session."""
        return self.mean_demand[self.session]

    def over_session(self, reduction: np.ufunc, per_path: np.ndarray) -> np.ndarray:
        """For each path, a reduction over the paths of its session."""
        return reduction.reduceat(per_path, self.starts[:-1]).repeat(np.diff(self.starts))

    def cheapest(self, price: np.ndarray, tie: np.ndarray | None = None) -> np.ndarray:
        """For each path, its session's working path of least price, and then of least `tie`."""
        price = np.where(self.working, price, np.inf)
        least = price == self.over_session(np.minimum, price)
        if tie is not None:
            tie = np.where(least, tie, np.inf)
            least = tie == self.over_session(np.minimum, tie)
        paths = np.where(least, np.arange(self.num_paths), self.num_paths)
        return self.over_session(np.minimum, paths)

    def utilisation(self, split: np.ndarray) -> np.ndarray:
        """Matrices × links. It costs in proportion to the sessions whose entries are not all 0."""
        paths = np.flatnonzero(split)
        sessions, starts = np.unique(self.session[paths], return_index=True)
        arrays = split[paths], paths, np.append(starts, len(paths))
        by_session = scipy.sparse.csr_array(arrays, shape=(len(sessions), self.num_paths))
        total, step = np.zeros((self.usage.shape[1], len(self))), max(_BLOCK // len(self), 1)
        for first in range(0, len(sessions), step):
            block = slice(first, first + step)
            total += (by_session[block] @ self.usage).T @ self.demand.T[sessions[block]]
        return np.ascontiguousarray(total.T)

    def path_prices(self, prices: np.ndarray) -> np.ndarray:
        """The adjoint of `utilisation`. It costs in proportion to the links that have a price."""
        if len(self) == 1:
            return self.traffic * (self.usage @ prices[0])
        total, by_link = np.zeros(self.num_paths), self._by_link
        priced = np.flatnonzero(prices.any(0))
        for first in range(0, len(priced), _LINKS_AT_ONCE):
            links = priced[first : first + _LINKS_AT_ONCE]
            for link, paid in zip(links, prices[:, links].T @ self.demand, strict=True):
                entries = slice(*by_link.indptr[link : link + 2])
                paths = by_link.indices[entries]
                total[paths] += by_link.data[entries] * paid[self.session[paths]]
        return total

    def least_paid(self, path_prices: np.ndarray) -> float:
        """What all sessions pay on their cheapest paths, which no split undercuts."""
        return float(np.minimum.reduceat(path_prices, self.starts[:-1]).sum())

    def on_working_paths(self, split: np.ndarray) -> np.ndarray:
        return np.bincount(self._stand_in, split, self.num_paths)

    def as_split(self, split: Any) -> np.ndarray:
        """The caller's split, checked. A session without traffic may have only zeros."""
        ratios = as_array("split", split).astype(float)
        if ratios.shape != (self.num_paths,):
            raise InputError(
                f"split has shape {ratios.shape}, but the problem has {self.num_paths:,} paths: "
                "give one ratio for each path of this problem"
            )
        if (bad := ~np.isfinite(ratios) | (ratios < 0)).any():
            at = int(bad.argmax())
            raise InputError(f"split[{at}] is {ratios[at]:g}: it must be a finite number ≥ 0")
        ratios = ratios[self._order]
        total = self.over_session(np.add, ratios)
        if (bad := (abs(total - 1) > _WHOLE) & ((total > 0) | (self.traffic > 0))).any():
            at = int(bad.argmax())
            raise InputError(
                f"the ratios of session {self.session[at]} in split add up to {total[at]:.7g}, not "
                "to 1. If they are path rates, divide each by the rate of its session"
            )
        return np.where(abs(total - 1) <= _EXACT, ratios, self.normalised(ratios))

    def normalised(self, amounts: np.ndarray) -> np.ndarray:
        """The split in these proportions. A session that has none takes its shortest path."""
        total = self.over_session(np.add, amounts)
        fallback = (self.shortest == np.arange(self.num_paths)).astype(float)
        return np.divide(amounts, total, out=fallback, where=total > 0)

    def from_problem(self, per_path: Tensor) -> np.ndarray:
        return per_path.double().cpu().numpy()[self._order]

    def to_problem(self, per_path: np.ndarray) -> Tensor:
        own = np.empty_like(per_path)
        own[self._order] = per_path
        return torch.from_numpy(own).to(self.problem.device, self.problem.dtype)

    @cached_property
    def _by_link(self) -> scipy.sparse.csc_array:
        return self.usage.tocsc()

    def _require_paths(self) -> None:
        stranded = self.mean_demand > 0
        stranded[self.session[self.working]] = False
        if count := np.count_nonzero(stranded):
            others = f" and {count - 1:,} more have" if count > 1 else " has"
            raise InputError(
                f"{self.caller} carries every demand in full, but session {stranded.argmax()}"
                f"{others} traffic and no path, or a failed link on every path. Remove such "
                "demands, or allow more paths"
            )


def _as_demand(problem: Problem, demand: Any) -> np.ndarray:
    name = "problem.demand" if demand is None else "demand"
    given = as_array(name, problem.demand if demand is None else demand)
    rows = np.ascontiguousarray(np.atleast_2d(given), float)
    if given.ndim not in (1, 2) or rows.shape[1] != problem.num_sessions or not len(rows):
        raise InputError(
            f"demand has shape {given.shape}: give a row for each traffic matrix, with one number "
            f"for each session ({problem.num_sessions:,})"
        )
    if not (rows.min(initial=0) >= 0 and rows.max(initial=0) < np.inf):
        at = np.argwhere(~(given >= 0) | np.isinf(given))[0].tolist()
        raise InputError(
            f"{name}{at} is {given[tuple(at)]:g}: each demand is carried in full, so it must be a "
            "finite number ≥ 0"
        )
    return rows
