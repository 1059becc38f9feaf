"""A solution together with what is needed to explain it: its problem, and names."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchnum.errors import InputError
from torchnum.io.report.explain import Explanation
from torchnum.io.report.names import Names
from torchnum.io.report.verdict import ECMP, KEPT, REOPTIMISED
from torchnum.model.capabilities import Capability
from torchnum.model.problem import Problem
from torchnum.networks.fixed import has_no_choice
from torchnum.networks.network import Network
from torchnum.solvers.in_use import paths_in_use
from torchnum.solvers.solution import Balance, Solution

FULL = 0.99  # the utilisation from which a link counts as full
SATISFIED = 0.999  # the share of its demand from which a session counts as fully served


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def shortfall_of(demand: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """What the sessions that are short of a finite demand lack, summed over the last axis."""
    short = (demand < np.inf) & (rates < SATISFIED * demand)
    return (demand - rates).sum(-1, where=short, dtype=np.float64)


class Question(NamedTuple):
    """What the command line asks about one solve, and what it found out beside it."""

    limit: float | None = None
    reaction: str | None = None  # by default, told from the problem
    lost: float = 0.0  # the demand that has no path, and was left out of a balance
    best: Balance | None = None  # for given splits, the best over the same paths
    explained: tuple[Explanation, ...] = ()
    before: dict[str, Any] | None = None  # the summary without a change


@dataclass(frozen=True, eq=False)
class Answer:
    """The answer for all the sessions, or for one process's contiguous share of them.

    In a share, `problem` and the rates are local, while `network`, prices and loads are global.
    """

    problem: Problem
    solution: Solution
    network: Network | None = None
    first_session: int = 0
    first_path: int = 0
    question: Question = field(default_factory=Question)

    @classmethod
    def whole(cls, problem: Problem, solution: Solution, network: Network | None) -> "Answer":
        """Check that the three belong together: a mismatch would put wrong names on numbers."""
        for name, value, kind in [("problem", problem, Problem), ("solution", solution, Solution)]:
            if not isinstance(value, kind):
                raise InputError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}")
        if network is not None and not isinstance(network, Network):
            raise InputError(f"network must be a Network, not a {type(network).__name__}")
        sizes = [
            ("solution", "sessions", len(solution.rates), problem.num_sessions),
            ("solution", "paths", len(solution.path_rates), problem.num_paths),
            ("solution", "links", len(solution.loads), problem.num_links),
        ]
        if network is not None:
            sizes.append(("network", "sessions", network.num_sessions, problem.num_sessions))
            sizes.append(("network", "links", network.num_links, problem.num_links))
        for name, things, count, expected in sizes:
            if count != expected:
                raise InputError(
                    f"{name} has {count:,} {things} but problem has {expected:,}; "
                    f"give the {name} that belongs to this problem"
                )
        return cls(problem, solution, network)

    @property
    def every_path(self) -> bool:
        return Capability.ALL_PATHS in self.problem.capabilities

    @cached_property
    def listed(self) -> "Answer":
        """This answer with paths that can be listed: over every path, those in use."""
        if not self.every_path:
            return self
        return Answer(*paths_in_use(self.problem, self.solution), self.network)

    @property
    def reaction(self) -> str:
        return self.question.reaction or (KEPT if has_no_choice(self.problem) else REOPTIMISED)

    @property
    def shortfall(self) -> float:
        return float(shortfall_of(to_numpy(self.problem.demand), to_numpy(self.solution.rates)))

    @property
    def unit(self) -> str:
        return self.network.unit if self.network else ""

    @cached_property
    def _names(self) -> Names | None:
        return None if self.network is None else Names(self.network)

    @property
    def node_names(self) -> list[str]:
        return self._names.nodes if self._names else []

    def link_name(self, link: int) -> str:
        return self._names.link(link) if self._names else f"link {link}"

    @property
    def balance(self) -> Balance | None:
        return self.solution if isinstance(self.solution, Balance) else None

    @cached_property
    def limiting(self) -> np.ndarray:
        """The links that have a price. After `balance`, only those at the worst utilisation."""
        priced = to_numpy(self.solution.prices) > 0
        if self.balance is None:
            return priced
        # An early stop may leave no priced link near the worst.
        worst = (self.utilisation >= FULL * self.balance.utilisation) & (self.utilisation > 0)
        return worst & priced if (worst & priced).any() else worst

    @property
    def capacity(self) -> np.ndarray:
        """What is installed. ECMP's problem counts a link as full once its smallest circuit is."""
        if self.reaction == ECMP and self.network is not None:
            return self.network.links.capacity
        return to_numpy(self.problem.capacity)

    @cached_property
    def utilisation(self) -> np.ndarray:
        """Load over the problem's capacity; 0 on a link where that is 0 or infinite."""
        load, capacity = to_numpy(self.solution.loads), to_numpy(self.problem.capacity)
        return np.divide(load, capacity, out=np.zeros_like(load), where=capacity > 0)
