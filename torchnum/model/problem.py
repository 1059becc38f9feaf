"""The network utility maximization problem."""

import copy
from collections.abc import Iterable, Sequence
from math import inf
from typing import Any

import torch
from torch import Tensor

from torchnum import memory
from torchnum.errors import InputError
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import as_array, as_incidence, as_indices, as_vector, incidence_of_paths

Device = torch.device | str | int


class Problem:
    """Sessions that share links over given paths:

        maximize    Σₛ wₛ·U(yₛ),  U(y) = y^(1−α) / (1−α), or log y at α = 1
        subject to  A·x ≤ c,  x ≥ 0,  yₛ = (the sum of x over the paths of s) ≤ Dₛ

    A problem copies and validates its inputs once, and never changes.

    Args:
        incidence: A, links × paths with entries ≥ 0: a torch tensor in any layout, a SciPy
            sparse array or a NumPy array.
        capacity: c, one per link or one for all. 0 is a failed link, `inf` never binds.
        weight: w, one per session or one for all; 1 by default.
        demand: D, the most that a session wants; `inf`, the default, for no bound.
        alpha: The fairness α ≥ 0, one per session or one for all. 0 maximizes throughput,
            1 is proportional fairness, and `inf` (for all sessions) is max-min fairness.
        session: The session of each path, in any order. By default each path is its own.
        num_sessions: Needed only if the last sessions have no path and no other argument
            tells their number.
        dtype: `torch.float64`, the default, or `torch.float32`.
        device: By default that of `incidence` or `capacity`.
    """

    def __init__(
        self,
        incidence: Any,
        capacity: Any,
        *,
        weight: Any = None,
        demand: Any = None,
        alpha: Any = 1.0,
        session: Any = None,
        num_sessions: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device | None = None,
    ) -> None:
        self._dtype = torch.float64 if dtype is None else dtype
        if self._dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype is {dtype}: use torch.float64 or torch.float32")
        if device is None:
            held = (x.device for x in (incidence, capacity) if isinstance(x, Tensor | Incidence))
            device = next(held, "cpu")
        routes = incidence if isinstance(incidence, Incidence) else as_incidence(incidence)
        self._routes = routes.to(torch.device(device), self._dtype)
        self._check_orientation(capacity)

        per_session = {
            "weight": 1.0 if weight is None else weight,
            "demand": inf if demand is None else demand,
            "alpha": alpha,
        }
        self._assign_sessions(session, num_sessions, per_session)
        self._vectors: dict[str, Tensor] = {}
        self._set(capacity=capacity, **per_session)

    @classmethod
    def from_paths(cls, paths: Iterable[Sequence[int]], capacity: Any, **options: Any) -> "Problem":
        """Build a problem from the link indices of each path, best listed in travel order.

        `options` are the keywords of `Problem`.
        """
        shape = as_array("capacity", capacity).shape
        if isinstance(capacity, Tensor) and options.get("device") is None:
            options["device"] = capacity.device
        return cls(incidence_of_paths(paths, shape[0] if shape else None), capacity, **options)

    def replace(
        self, *, capacity: Any = None, weight: Any = None, demand: Any = None, alpha: Any = None
    ) -> "Problem":
        """The same paths with other numbers. The prepared incidence is shared, not copied."""
        changes = {"capacity": capacity, "weight": weight, "demand": demand, "alpha": alpha}
        problem = copy.copy(self)
        problem._set(**{name: value for name, value in changes.items() if value is not None})
        return problem

    def to(
        self, device: Device | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> "Problem":
        """The same problem on another device, in another precision, or both."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        return Problem(
            self._routes,
            **self._vectors,
            session=self._session,
            num_sessions=self._num_sessions,
            dtype=self._dtype if dtype is None else dtype,
            device=device,
        )

    @property
    def routes(self) -> Incidence:
        """The incidence in its prepared form, for use inside torchnum."""
        return self._routes

    @property
    def incidence(self) -> Tensor:
        """A, as a sparse CSR tensor."""
        return self._routes.operator(self._dtype).matrix

    @property
    def capacity(self) -> Tensor:
        return self._vectors["capacity"]

    @property
    def weight(self) -> Tensor:
        return self._vectors["weight"]

    @property
    def demand(self) -> Tensor:
        return self._vectors["demand"]

    @property
    def alpha(self) -> Tensor:
        return self._vectors["alpha"]

    @property
    def session(self) -> Tensor:
        return self._session

    @property
    def num_links(self) -> int:
        return self._routes.num_links

    @property
    def num_paths(self) -> int:
        return self._routes.num_paths

    @property
    def num_sessions(self) -> int:
        return self._num_sessions

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._routes.device

    def __repr__(self) -> str:
        return (
            f"Problem(links={self.num_links}, sessions={self.num_sessions}, "
            f"paths={self.num_paths}, dtype={self.dtype}, device='{self.device}')"
        )

    def _check_orientation(self, capacity: Any) -> None:
        links, paths = self.num_links, self.num_paths
        if links != paths and as_array("capacity", capacity).shape == (paths,):
            raise InputError(
                f"capacity has {paths} entries but incidence is {links} × {paths}: incidence must "
                "be links × paths, so either it is transposed or capacity has the wrong length"
            )

    def _assign_sessions(self, session: Any, count: int | None, vectors: dict[str, Any]) -> None:
        if session is None:
            owner, needed = torch.arange(self.num_paths, device="cpu"), self.num_paths
        else:
            indices = as_indices("session", session)
            if len(indices) != self.num_paths:
                raise InputError(
                    f"session has {len(indices)} entries: give one per path ({self.num_paths})"
                )
            owner, needed = torch.from_numpy(indices), int(indices.max(initial=-1)) + 1
            if count is None:
                shapes = (as_array(name, value).shape for name, value in vectors.items())
                count = max([needed, *(shape[0] for shape in shapes if len(shape) == 1)])
        count = needed if count is None else count
        if count < needed:
            raise InputError(f"num_sessions is {count}, but session {needed - 1} has a path")
        if count > self.num_paths:
            memory.require(32 * count, f"numbering sessions from 0 to {count - 1:,}")
        self._session, self._num_sessions = owner.to(self.device), int(count)

    def _set(self, **values: Any) -> None:
        self._vectors = dict(self._vectors)
        for name, value in values.items():
            size, per = (
                (self.num_links, "link") if name == "capacity" else (self.num_sessions, "session")
            )
            self._vectors[name] = as_vector(
                name,
                value,
                size,
                per,
                finite=name == "weight",
                dtype=self.dtype,
                device=self.device,
            )
        if "alpha" in values and self.alpha.isinf().any() and not self.alpha.isinf().all():
            raise InputError(
                "alpha mixes inf with finite values: max-min fairness holds for all sessions "
                "or for none"
            )
