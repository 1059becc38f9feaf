"""`Allocator`: a problem that changes between solves, each of which goes on from the last."""

import re
import threading
import time
import traceback
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from dataclasses import fields, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.control import saved
from torchnum.control.arrivals import Router, arrivals_of, listed_routes
from torchnum.control.frame import Frame
from torchnum.control.live import LiveProblem
from torchnum.errors import InfeasibleError, InputError, held_warnings, warn
from torchnum.interrupts import postponed_interrupt
from torchnum.kernels.threads import serial_torch
from torchnum.limits import limited
from torchnum.model.inputs import as_array, as_indices
from torchnum.model.problem import AnyUtility, Problem
from torchnum.networks.network import Network
from torchnum.networks.parts import Demands
from torchnum.networks.routing import route
from torchnum.solvers.drivers.advice import ENDING
from torchnum.solvers.drivers.record import Record
from torchnum.solvers.options import Options, require_problem
from torchnum.solvers.solution import Solution, Status
from torchnum.solvers.solve import solve_with
from torchnum.solvers.state import Memory

_KEYWORDS = {each.name for each in fields(Options)} - {"memory"}


class Allocator:
    """Shares links among sessions that come and go. docs/control.md is its guide.

    A change that is refused raises `InputError`, and leaves the allocator as it was. Threads may
    share an allocator: its calls take turns, and one that holds `lock` keeps the others out.

    Args:
        problem: A `Problem`, or a `Network`, which `route` makes one of. Its sessions get the ids
            0, 1, 2, ... With a network, `add` can also find the paths of new sessions.
        paths: As in `route`, for a network. So are the other keywords.
        empty: Begin with the links alone.
    """

    def __init__(
        self,
        problem: Problem | Network,
        paths: int | str | None = None,
        *,
        empty: bool = False,
        **routing: Any,
    ) -> None:
        self._router: Router | None = None
        if isinstance(problem, Network):
            self._router = Router(problem, paths, routing)
            if empty:
                nobody = np.empty(0, np.int32)
                problem = replace(problem, demands=Demands(nobody, nobody), paths=None)
            problem = route(problem, paths, **routing)
        elif paths is not None or routing:
            name = "paths" if paths is not None else next(iter(routing))
            raise InputError(f"{name} is for routing a Network: a Problem has its own already")
        require_problem(problem)
        self._live = LiveProblem(Frame.of(problem), problem.capacity)
        if not empty:
            self._live.add(arrivals_of(problem))
        self.lock, self._solving = threading.RLock(), False

    @property
    def ids(self) -> Tensor:
        """The live sessions in rising order, which is that of `problem` and of a solve's rates."""
        with self._turn():
            return torch.tensor(self._live.ids(), device=self._live.frame.device)

    @property
    def problem(self) -> Problem:
        """A copy of the problem as it stands. Each session's paths are adjacent."""
        with self._turn():
            return self._live.problem()

    def __len__(self) -> int:
        with self.lock:
            return len(self._live.table)

    def __contains__(self, session: object) -> bool:
        """Whether a session with this id is live."""
        with self.lock:
            return bool(self._live.table.find(_indices("an id", session))[1].all())

    def add(
        self,
        paths: Any = None,
        *,
        session: Any = None,
        num_sessions: int | None = None,
        incidence: Any = None,
        source: Any = None,
        target: Any = None,
        weight: Any = None,
        demand: Any = None,
        alpha: Any = None,
        minimum: Any = None,
        tier: Any = None,
        cost: Any = None,
        utility: AnyUtility | None = None,
    ) -> Tensor:
        """Add sessions, and return their ids. No id is ever used again.

        Give one of `paths`, `incidence`, or `source` and `target`. The other keywords are those of
        `Problem`, for the new sessions alone. `alpha` and `utility` are by default the ones that
        the first problem's sessions share.

        Args:
            paths: Lists of link indices, or a 2-D array with a row for each path.
            session: The session of each path, counted from 0. By default each path is its own.
            incidence: A links × paths matrix, which is the quick form for paths of unequal length.
            source: A node's id or label, or a list of them. The allocator must have a network.
            target: Likewise.
        """
        routed = source is not None or target is not None
        if (paths is not None) + (incidence is not None) + routed != 1:
            raise InputError("add needs exactly one of paths, incidence, or source and target")
        numbers = _given(
            weight=weight, demand=demand, alpha=alpha, minimum=minimum, tier=tier, cost=cost
        ) | _given(utility=utility)
        with self._turn(change=True):
            live = self._live
            if routed:
                if self._router is None:
                    raise InputError(
                        "source and target need a network, but this allocator was made from a "
                        "Problem: give paths, or use Allocator(network, paths=...)"
                    )
                if session is not None or num_sessions is not None:
                    raise InputError("session numbers given paths: each source is one session")
                found = self._router.routed(source, target, live.capacity)
                routes, session, num_sessions = found.routes, found.session, found.num_sessions
                numbers = ({"cost": found.cost} if len(found.session) else {}) | numbers
            else:
                routes = listed_routes(paths, incidence, len(live.capacity))
            arrivals = live.frame.arrivals(
                routes, session=session, num_sessions=num_sessions, **numbers
            )
            return torch.from_numpy(live.add(arrivals)).to(live.frame.device)

    def remove(self, ids: Any) -> None:
        """Remove one session or several."""
        with self._turn(change=True):
            self._live.remove(_indices("ids", ids))

    def set(
        self,
        ids: Any = None,
        *,
        demand: Any = None,
        weight: Any = None,
        minimum: Any = None,
        tier: Any = None,
        capacity: Any = None,
        links: Any = None,
    ) -> None:
        """Change the numbers of the sessions `ids`, or the capacities of the `links`.

        Each is one number for all that are listed, or one each. Without `ids` it is for all
        sessions, and without `links` for all links. A capacity of 0 is a failed link.
        """
        numbers = _given(demand=demand, weight=weight, minimum=minimum, tier=tier)
        if ids is not None and not numbers:
            raise InputError(
                "ids needs a demand, weight, minimum or tier; for a capacity use links"
            )
        if links is not None and capacity is None:
            raise InputError("links needs a capacity; for a session's numbers use ids")
        with self._turn(change=True):
            ids = None if ids is None else _indices("ids", ids)
            self._live.set(
                ids, numbers, None if links is None else _indices("links", links), capacity
            )

    def solve(self, **options: Any) -> Solution:
        """Solve the problem as it stands, from where the last solve ended. The rates follow `ids`.

        The keywords are those of `torchnum.solve`. A stop at `time_limit`, at `max_iter` or by the
        callback is the usual end of a tick, so it shows in `status` and gives no warning.
        """
        if unknown := options.keys() - _KEYWORDS:
            raise TypeError(f"solve() got an unexpected keyword argument {min(unknown)!r}")
        started, asked = time.perf_counter(), Options(**options)
        seconds = asked.time_limit if isinstance(asked.time_limit, Real) else None
        with limited(seconds) as limit, self._turn(change=True), held_warnings() as held:
            problem, own = self._live.problem_to_solve(), asked.warm_start is None
            memory = self._live.memory() if own else Memory()
            start = self._live.warm_start() if own else asked.warm_start
            request = replace(asked, warm_start=start, memory=memory)
            self._solving = True
            try:
                solution = solve_with(problem, request, Ranks())
            except InputError as error:
                if not _is_from_callback(error):
                    _name_by_id(error, self._live.ids())
                raise
            finally:
                self._solving = False
            self._live.keep(solution, memory)
        expected = {
            Status.TIME_LIMIT: True,
            Status.MAX_ITER: solution.iterations == asked.max_iter,
            Status.INTERRUPTED: not limit.interrupt.is_set(),
        }
        for message, kind in held:
            if not (kind == ENDING and expected.get(solution.status)):
                warn(message, kind)
        return replace(solution, seconds=max(solution.seconds, time.perf_counter() - started))

    def state_dict(self) -> dict[str, Any]:
        """A copy of the sessions, the capacities and the last solve's state, for `torch.save`."""
        with self._turn():
            return saved.state_of(self._live)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take over a saved state. The allocator must be made as the one that saved it was."""
        with self._turn(change=True):
            self._live = saved.restored(self._live.frame, state)

    def __repr__(self) -> str:
        return f"Allocator(links={len(self._live.capacity)}, sessions={len(self)})"

    def __getstate__(self) -> dict[str, Any]:
        with self._turn():
            return {"router": self._router, "frame": self._live.frame, "state": self.state_dict()}

    def __setstate__(self, held: dict[str, Any]) -> None:
        self._router, self.lock, self._solving = held["router"], threading.RLock(), False
        self._live = saved.restored(held["frame"], held["state"])

    @contextmanager
    def _turn(self, *, change: bool = False) -> Iterator[None]:
        """No other thread, and no Ctrl-C, comes between the steps of a call."""
        with self.lock, postponed_interrupt(), serial_torch():
            if change and self._solving:
                raise InputError(
                    "an allocator cannot be changed or solved from its own callback: return True "
                    "to stop the solve, and change it then"
                )
            yield


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _indices(name: str, value: Any) -> np.ndarray:
    array = as_array(name, list(value) if isinstance(value, Set) else value)
    if array.dtype == bool:
        raise InputError(f"{name} holds True and False: give the numbers themselves, not a mask")
    return as_indices(name, np.atleast_1d(array))


def _is_from_callback(error: InputError) -> bool:
    """Such an error is the caller's own, and may be about any problem."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code is Record.observe.__code__ for frame, _ in frames)


def _name_by_id(error: InputError, ids: np.ndarray) -> None:
    """The solver counts the sessions from 0."""
    if isinstance(error, InfeasibleError):
        error.stranded = None if error.stranded is None else int(ids[error.stranded])
    else:
        error.args = (
            re.sub(r"\bsession (\d+)", lambda at: f"session {ids[int(at[1])]}", str(error)),
        )
