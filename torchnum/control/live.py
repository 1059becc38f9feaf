"""The problem of an allocator as it stands, with what the last solve has left for the next."""

from dataclasses import replace
from math import nan
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.control.columns import Columns
from torchnum.control.frame import Frame
from torchnum.control.table import Arrivals, SessionTable
from torchnum.errors import InputError
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import as_vector, incidence_of_paths
from torchnum.model.lineage import EditedIncidence
from torchnum.model.problem import Problem
from torchnum.solvers.solution import Solution, SourceFlows, Status, Tier
from torchnum.solvers.state import Memory

_MEMORY = "memory."  # begins the name of a column that belongs to the solver


class Answer(NamedTuple):
    """What a warm start needs of a solution."""

    rates: Tensor  # of the paths; with paths="all", of the sessions
    prices: Tensor
    tiers: tuple[Tier, ...]
    flows: SourceFlows | None


class LiveProblem:
    """Checks each change in full before it makes any part of it."""

    def __init__(self, frame: Frame, capacity: Tensor) -> None:
        self.frame, self.table = frame, SessionTable(frame.defaults)
        self.capacity = capacity.cpu().double().numpy().copy()
        # Their parts that belong to a path stand in the table, and so leave with its session.
        self._answer: Answer | None = None
        self._memory = Memory()
        self._layouts: dict[str, Any] = {}
        self._routes: Incidence | None = None  # while no session has come or gone

    def ids(self) -> np.ndarray:
        self.table.compact()
        return self.table.sessions["id"]

    def add(self, arrivals: Arrivals) -> np.ndarray:
        self._routes = None
        return self.table.append(arrivals)

    def remove(self, ids: np.ndarray) -> None:
        self.table.remove(self.table.rows(ids))
        self._routes = None

    def set(
        self,
        ids: np.ndarray | None,
        numbers: dict[str, Any],
        links: np.ndarray | None,
        capacity: Any,
    ) -> None:
        """None stands for all the sessions, or all the links."""
        sessions, cpu = self.table.sessions, torch.device("cpu")
        if capacity is not None:
            links = np.arange(len(self.capacity)) if links is None else self._known_links(links)
            capacity = as_vector(
                "capacity", capacity, len(links), "link", dtype=self.frame.dtype, device=cpu
            )
        if numbers:
            rows = np.flatnonzero(~sessions["gone"]) if ids is None else self.table.rows(ids)
            given = {name: sessions.at(name, rows) for name in ("minimum", "demand")} | numbers
            checked = self.frame.checked(incidence_of_paths([], 1), num_sessions=len(rows), **given)
            for name in numbers:
                sessions.assign(name, rows, getattr(checked, name).numpy())
        if capacity is not None:
            self.capacity[links] = capacity.numpy()

    def problem(self) -> Problem:
        self.table.compact()
        return self.frame.problem(self.table, self.frame.routes(self.table), self.capacity)

    def problem_to_solve(self) -> Problem:
        """The same, over an incidence whose layouts the backend can patch from the last."""
        if self._routes is None:
            self.table.compact()
            self._routes = self.frame.routes(self.table)
            if self.frame.graph is None:
                serials = self.table.paths["serial"]
                self._routes = EditedIncidence(self._routes, serials, self._layouts)
        return self.frame.problem(self.table, self._routes, self.capacity)

    def answer(self) -> Answer | None:
        """The last one over the compact table, with rate 0 for each newcomer."""
        return self._answer and self._answer._replace(rates=self._tensor(self._rated["rate"]))

    def memory(self) -> Memory:
        """Likewise."""
        paths, held = self.table.paths, self._memory
        per_path = {name: self._tensor(paths[_MEMORY + name]) for name in held.per_path}
        return replace(held, per_path=per_path)

    def warm_start(self) -> Solution | None:
        if (answer := self.answer()) is None:
            return None
        rates, nothing = answer.rates, answer.rates[:0]
        return Solution(
            rates=rates if self.frame.graph else nothing,
            path_rates=nothing if self.frame.graph else rates,
            prices=answer.prices,
            loads=nothing,
            utility=nan,
            dual_bound=nan,
            gap=nan,
            iterations=0,
            seconds=0.0,
            status=Status.INTERRUPTED,
            method="",
            tiers=answer.tiers,
            flows=answer.flows,
        )

    def keep(self, solution: Solution, memory: Memory) -> None:
        rates = solution.rates if self.frame.graph else solution.path_rates
        if "prices" in memory.per_link:  # a method does not price a failed link, which may return
            works = self._tensor(self.capacity > 0)
            memory.per_link["prices"] = memory.per_link["prices"].where(works, solution.prices)
        self.remember(Answer(rates, solution.prices, solution.tiers, solution.flows), memory)

    def remember(self, answer: Answer, memory: Memory) -> None:
        """Keeps a copy of the answer, since its owner may write to it."""
        paths, (rates, prices, tiers, flows) = self.table.paths, answer
        self._rated.put("rate", rates.cpu().numpy())
        for name in self._memory.per_path.keys() - memory.per_path.keys():
            paths.forget(_MEMORY + name)
        for name, values in memory.per_path.items():
            paths.put(_MEMORY + name, values.cpu().numpy())
        nothing = prices.new_empty(0)
        self._memory = replace(memory, per_path=dict.fromkeys(memory.per_path, nothing))
        self._answer = Answer(
            nothing,
            prices.clone(),
            tuple(each._replace(prices=each.prices.clone()) for each in tiers),
            flows and SourceFlows(*(each.clone() for each in flows)),
        )

    @property
    def _rated(self) -> Columns:
        return self.table.sessions if self.frame.graph else self.table.paths

    def _tensor(self, column: np.ndarray) -> Tensor:
        return torch.from_numpy(column).to(self.frame.device)

    def _known_links(self, links: np.ndarray) -> np.ndarray:
        if links.max(initial=-1) >= len(self.capacity):
            raise InputError(
                f"links names link {links.max()}, but there are only {len(self.capacity)} links"
            )
        if len(np.unique(links)) < len(links):
            raise InputError("links names a link more than once: list each link once")
        return links
