"""How traffic becomes loads, and what a session's cheapest price is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.model.problem import Problem
from torchnum.solvers.backends.sessions import Sessions
from torchnum.solvers.formulation.axis import put
from torchnum.solvers.solution import SourceFlows
from torchnum.solvers.state import Memory

EPSILON = torch.finfo(torch.float64).eps


class Point(NamedTuple):
    """Path rates ≥ 0 and prices ≥ 0, not necessarily feasible."""

    path_rates: Tensor
    prices: Tensor
    loads: Tensor | None = None  # saves a product
    routing: "Routing | None" = None  # the paths, if they are not the instance's own
    memory: Memory | None = None  # of a warm start: what a method left on a similar instance


class Traffic(NamedTuple):
    """A rate for each path of a routing."""

    routing: "Routing"
    path_rates: Tensor


class Wanted(NamedTuple):
    """What decides which sessions and paths can carry traffic, in the problem's order."""

    sessions: Tensor  # those that gain from a rate, or are guaranteed one
    guaranteed: Tensor | None = None  # the latter
    closed: Tensor | None = None  # the links that they fill, which the others cannot cross


class Bounds(NamedTuple):
    """What the capacities and demands alone allow."""

    reach: Tensor  # no session's rate is higher
    most: Tensor  # no link's load is higher
    crossings: Tensor  # A·1
    rounding: Tensor | float  # the relative error of a computed load
    live: Tensor | None = None  # the paths that can carry traffic, unless all can


class Routing(ABC):
    """The structure of a problem, which is built once and serves any numbers.

    It has this rank's sessions, each with its paths adjacent. A `cost` is `problem.cost` as
    `own_cost` gives it, in any unit. All ranks must make the same calls.
    """

    problem: Problem
    ranks: Ranks
    backend: Any
    sessions: Sessions
    kept_sessions: Tensor | None  # the problem's index of each session; None if the same
    lists_all = True  # whether `cheapest` is a minimum over these paths, which a kernel can take
    multipath: bool  # whether any session, on any rank, has a choice of paths
    resumable = True  # whether a checkpoint may be read and written

    def per_session(self, values: Tensor) -> Tensor:
        """The values in the problem's order, with 0 for the sessions left out."""
        return put(values, self.kept_sessions, self.problem.num_sessions)

    def stranded(self) -> Tensor:
        """The problem's sessions that have a demand, and were left out."""
        return (self.problem.demand > 0) & (self.per_session(self.sessions.counts) == 0)

    def within_reach(self, sessions: Tensor) -> Tensor:
        """The links that these sessions of the problem might cross if none had failed."""
        return torch.ones_like(self.problem.capacity, dtype=torch.bool)

    @abstractmethod
    def loads(self, path_rates: Tensor) -> Tensor:
        """A·x, over all ranks."""

    @abstractmethod
    def path_prices(self, prices: Tensor) -> Tensor:
        """Aᵀ·λ."""

    @abstractmethod
    def path_min(self, per_link: Tensor) -> Tensor:
        """The least value along each path."""

    @abstractmethod
    def own_cost(self) -> Tensor:
        """`problem.cost` in this routing's order, in float64."""

    @abstractmethod
    def path_cost(self, cost: Tensor) -> Tensor:
        """k: the cost of a unit of rate on each path."""

    @abstractmethod
    def cheapest(
        self, prices: Tensor, cost: Tensor | None, charges: Callable[[], Tensor]
    ) -> Tensor:
        """The least of Aᵀ·λ + k over all that each session may use, given that on these paths."""

    @abstractmethod
    def surcharges(
        self, point: Point, cost: Tensor | None, above_cheapest: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The point's traffic in pieces, and the reduced cost of each, given that of each path."""

    def piece_loads(self, per_piece: Tensor) -> Tensor:
        """Each link's sum over the pieces of `surcharges` whose traffic it carries."""
        return self.loads(per_piece)

    def piece_max(self, per_session: Tensor) -> Tensor:
        """For each of those pieces, the highest value of a session that it may belong to."""
        return self.sessions.spread(per_session)

    @abstractmethod
    def has_choice(self, among: Tensor) -> Tensor:
        """Whether each session may have several paths that are as good as those of this mask."""

    @abstractmethod
    def bounds(self, capacity: Tensor, demand: Tensor) -> Bounds: ...

    @abstractmethod
    def cut(self, path_rates: Tensor, factor: Tensor, most: Tensor) -> Traffic:
        """Scale each path by its links' least `factor`, and then each session down to `most`."""

    @abstractmethod
    def combined(self, parts: Sequence[Traffic]) -> Traffic:
        """The sum of these parts."""

    @abstractmethod
    def without_detours(self, point: Point, limit: Tensor, cost: Tensor | None) -> Traffic:
        """The same session rates on the shortest paths that keep the loads within `limit`.

        The cost does not rise. After a stop, some detours may remain.
        """

    @abstractmethod
    def with_failed_links(
        self, prices: Tensor, failed: Tensor, cost: Tensor | None, live: Tensor | None = None
    ) -> Tensor:
        """Raise the failed links' prices until no session that is served would cross them.

        Here `cost` is in the problem's order. `live` is as in `Bounds`.
        """

    @abstractmethod
    def imported(self, rates: Tensor, path_rates: Tensor, flows: SourceFlows | None) -> Traffic:
        """Traffic that is given as a `Solution` gives it, in the same unit."""

    @abstractmethod
    def exported(self, path_rates: Tensor) -> tuple[Tensor, SourceFlows | None]:
        """The inverse of `imported`: a solution's `path_rates` and `flows`."""

    def state(self) -> Any:
        """What a checkpoint needs, beside the instance, to know these paths."""
        return None

    def restored(self, state: Any) -> "Routing":
        return self
