"""What no change to an allocator touches, and the problems that it makes with a table's numbers."""

from dataclasses import dataclass
from math import inf, nan
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchnum.control.arrivals import NUMBERS, UTILITY, arrivals_of, utility_columns
from torchnum.control.table import Arrivals, SessionTable
from torchnum.errors import InputError
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.penalties.base import AnyPenalty
from torchnum.model.problem import AnyUtility, Problem
from torchnum.model.utility import AlphaFair, Utility

ENDS = "source", "target"


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame:
    num_links: int
    dtype: torch.dtype
    device: torch.device
    link_lengths: Tensor | None
    graph: EveryPath | None  # with paths="all"
    link_cost: Tensor | None  # likewise
    utility: AnyUtility | None
    penalty: AnyPenalty | None
    defaults: dict[str, np.ndarray]  # of a new session; NaN where the first sessions differ

    @classmethod
    def of(cls, problem: Problem) -> Self:
        routes, lengths = problem.routes, problem.routes.link_lengths
        graph = routes if isinstance(routes, EveryPath) else None
        alpha = problem.alpha
        # One number that stands for all sessions is still there when there are none.
        alphas = alpha.as_strided((1,), (1,)) if alpha.stride() == (0,) else alpha
        given = {"alpha": alphas.cpu().numpy() if len(alphas) else np.ones(1)}
        given |= utility_columns(problem.utility)
        defaults = {"weight": 1.0, "demand": inf, "minimum": 0.0, "tier": 0.0}
        defaults |= dict.fromkeys(() if graph is None else ENDS, -1.0)
        return cls(
            num_links=problem.num_links,
            dtype=problem.dtype,
            device=problem.device,
            link_lengths=None if lengths is None else lengths.cpu(),
            graph=graph,
            link_cost=problem.cost.clone() if graph and len(problem.cost) else None,
            utility=problem.utility,
            penalty=problem.penalty,
            defaults={name: np.array(each) for name, each in defaults.items()}
            | {name: _common(each) for name, each in given.items()},
        )

    def checked(self, routes: Incidence, **numbers: Any) -> Problem:
        """Some sessions alone, so that checking them costs nothing for the others."""
        return Problem(routes, 1.0, dtype=self.dtype, device="cpu", **numbers)

    def arrivals(self, routes: Incidence, **numbers: Any) -> Arrivals:
        """New sessions from the keywords of `Problem`, if they can join the others."""
        if self.graph and (not isinstance(routes, EveryPath) or "cost" in numbers):
            raise InputError(
                'an allocator with paths="all" lists no paths, and has one cost for each link: '
                "give source and target, and no cost"
            )
        problem = self.checked(routes, **self._with_worth(numbers))
        if problem.num_sessions and problem.is_max_min != (self.defaults["alpha"] == inf):
            raise InputError(
                "alpha would mix inf with finite values: max-min fairness holds for all of an "
                "allocator's sessions or for none"
            )
        arrivals = arrivals_of(problem)
        padded = {name: self._padded(name, each) for name, each in arrivals.per_session.items()}
        return arrivals._replace(per_session=padded)

    def routes(self, table: SessionTable) -> Incidence:
        """Of a compact table."""
        if (graph := self.graph) is None:
            return table.incidence(self.num_links, self.link_lengths)
        source, target = (
            torch.from_numpy(np.full(len(table), table.sessions[name]).astype(np.int64))
            for name in ENDS
        )
        return EveryPath(
            graph.tail, graph.head, graph.link_lengths, source, target, graph.num_nodes
        )

    def problem(self, table: SessionTable, routes: Incidence, capacity: np.ndarray) -> Problem:
        numbers = {name: table.sessions[name] for name in NUMBERS} | {"cost": table.paths["cost"]}
        unused = [name for name in ("minimum", "tier", "cost") if not numbers[name].any()]
        keywords: dict[str, Any] = numbers | dict.fromkeys(unused)
        if np.isnan(numbers["alpha"]).any():  # there is no default, and no session has had one
            keywords["alpha"] = 1.0
        widths = table.sessions["width"]
        single = routes.num_paths == len(widths) and widths.all()
        return Problem(
            routes,
            capacity,
            session=None if single else np.arange(len(widths)).repeat(widths),
            num_sessions=len(widths),
            utility=self._utility_of(table),
            penalty=self.penalty,
            dtype=self.dtype,
            device=self.device,
            **keywords | ({"cost": self.link_cost} if self.graph else {}),
        )

    def _with_worth(self, numbers: dict[str, Any]) -> dict[str, Any]:
        """The keywords, with an `alpha` or a `utility` of the allocator's own kind."""
        own, given = self.utility, numbers.get("utility")
        if own is None and isinstance(given, AlphaFair) and "alpha" not in numbers:
            return numbers | {"alpha": given.alpha, "utility": None}
        fits = type(given) is type(own) if isinstance(own, Utility) else given is own
        if (given is not None and not fits) or (own is not None and "alpha" in numbers):
            kind = "alpha" if own is None else f"utility={own!r:.60}"
            raise InputError(
                f"the allocator's sessions have {kind}, and a problem has one kind of utility: "
                "give new sessions the same kind, or leave it out"
            )
        if given is not None or "alpha" in numbers:
            return numbers
        if any(np.isnan(each).any() for each in self.defaults.values()):
            name = "alpha" if own is None else "utility"
            raise InputError(f"the first sessions differ in {name}, so give new ones their {name}")
        return numbers | {"alpha": self.defaults["alpha"]}

    def _padded(self, name: str, rows: np.ndarray) -> np.ndarray:
        """A piecewise-linear utility with fewer points repeats its last."""
        if rows.ndim == 1:
            return rows
        if (lacking := len(self.defaults[name]) - rows.shape[1]) < 0:
            raise InputError(
                f"utility has {rows.shape[1]} points, but the allocator's has only "
                f"{len(self.defaults[name])}: give the first problem's as many, by repeating "
                "its last"
            )
        return np.pad(rows, ((0, 0), (0, lacking)), "edge")

    def _utility_of(self, table: SessionTable) -> AnyUtility | None:
        sessions, utility = table.sessions, self.utility
        if not isinstance(utility, Utility):
            return utility
        names = {name: UTILITY + name for name in utility.parameters()}
        if utility.learnable and all(map(sessions.is_shared, names.values())):
            return utility  # so that it follows its parameters
        if not sessions.count:
            return None
        return type(utility)(**{name: sessions[column] for name, column in names.items()})


def _common(rows: np.ndarray) -> np.ndarray:
    same = len(rows) and (rows == rows[0]).all()
    return np.array(rows[0], np.float64) if same else np.full(rows.shape[1:], nan)
