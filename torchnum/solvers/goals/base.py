"""What the loop asks of a goal."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import option, phrase
from torchnum.model.capabilities import Capability
from torchnum.model.problem import Problem
from torchnum.model.utility import Utility
from torchnum.solvers.detours import remove_detours
from torchnum.solvers.goals.certificate import Certificate
from torchnum.solvers.methods.base import Method
from torchnum.solvers.prepare.guarantee import Guarantee
from torchnum.solvers.prepare.instance import Point
from torchnum.solvers.prepare.presolve import presolve
from torchnum.solvers.solution import Allocation, Check, Solution, Status
from torchnum.solvers.state import Stateful

M = TypeVar("M", bound=Method)

# The smallest gap that an answer in each precision can be relied on to show.
FINEST = {torch.float32: 1e-6, torch.float64: 1e-12}


class Proof(Protocol):
    """What the loop reads of a certificate."""

    @property
    def utility(self) -> float: ...
    @property
    def dual_bound(self) -> float: ...
    @property
    def gap(self) -> float: ...
    @property
    def feasible(self) -> Any:
        """The point that the goal turns into an allocation."""


class BaseJudge(Stateful, ABC):
    """Keeps the best that a method has offered, and says when it is good enough."""

    satisfied = False
    status = Status.OPTIMAL  # once it is satisfied
    overload = 0.0  # of the latest point
    without_detours: Any = None  # the best point, if the tests have removed its detours already

    @abstractmethod
    def consider(self, points: Iterable[Any]) -> None: ...

    @property
    @abstractmethod
    def best(self) -> Proof:
        """There is an answer at every moment."""

    @abstractmethod
    def conclude(self, answer: Any) -> Proof:
        """The certificate of `best` as the caller gets it, rounded to the problem's dtype."""


class Judge(BaseJudge):
    """A judge of points over given paths."""

    @abstractmethod
    def consider(self, points: Iterable[Point]) -> None: ...

    @property
    @abstractmethod
    def best(self) -> Certificate: ...

    @abstractmethod
    def conclude(self, answer: Allocation) -> Certificate: ...


class Ending(NamedTuple):
    """How a solve that is not optimal ended."""

    solution: Solution
    tol: float
    exhausted: bool  # the judge was satisfied, so only the precision falls short
    checkpointed: bool

    def cause_and_cure(self) -> tuple[str, str]:
        status, dtype = self.solution.status, self.solution.rates.dtype
        if self.exhausted:
            wider = ", or use torch.float64" if dtype == torch.float32 else ""
            return f"at the limit of {dtype}", f"Raise {option('tol')} to {FINEST[dtype]:g}{wider}"
        if status == Status.INTERRUPTED:
            return "on an interrupt", self.how_to_go_on()
        return f"at {status}", f"Raise {option(status)} or {option('tol')}"

    def how_to_go_on(self) -> str:
        if self.checkpointed:
            return phrase(
                python="Solve again with this checkpoint to go on",
                command="Run the same command again to go on",
            )
        return phrase(
            python="Pass this solution as warm_start to go on",
            command="Use --save-solution and --warm-start to go on",
        )


class BaseGoal(ABC):
    """One problem, prepared for what is to be optimised. All ranks make the same calls."""

    needs: ClassVar[str]  # completes 'method "x" needs ...'
    label: ClassVar[str] = ""  # follows a method's name in a checkpoint, if goals share the name
    methods: ClassVar[Mapping[str, str]]  # each one's class under `methods`; the default first
    supports: ClassVar[frozenset[Capability]] = frozenset()  # the others are refused

    problem: Problem

    @abstractmethod
    def __init__(self, problem: Problem, backend: str, ranks: Ranks) -> None: ...

    @property
    @abstractmethod
    def ranks(self) -> Ranks: ...

    @abstractmethod
    def warn_of_starved(self) -> None:
        """Count the sessions that can get nothing, in one warning."""

    @abstractmethod
    def begin(
        self, method: type[Any], warm_start: Solution | None, tol: float
    ) -> tuple[Method, BaseJudge]:
        """The method at its first point, and its judge."""

    @abstractmethod
    def without_detours(self, point: Any) -> Any:
        """A feasible point that is just as good, on the shortest paths that have room."""

    @abstractmethod
    def allocation(self, point: Any) -> Any:
        """A feasible point as the caller's `Allocation`, or a named tuple with more fields."""

    @abstractmethod
    def value(self, scaled: float) -> float:
        """A certificate's utility or bound in the caller's units."""

    @abstractmethod
    def advice(self, ending: Ending) -> str:
        """The warning for a solve that is not optimal."""

    @classmethod
    def described(cls) -> str:
        """The subject of a message."""
        return f"a solve with {cls.needs}"

    def quickest_method(self) -> str:
        """What "auto" means, now that the problem has been prepared."""
        return next(iter(self.methods))

    def solution(self, **fields: Any) -> Solution:
        """What the caller gets, from the fields of a `Solution`."""
        return Solution(**fields)

    @staticmethod
    def progress(check: Check, first_gap: float, tol: float) -> float:
        """How much of the work is done, from 0 to 1: by default, the gap's digits."""
        if check.gap <= tol:
            return 1.0
        if check.gap < first_gap < math.inf:
            return math.log(first_gap / check.gap) / math.log(first_gap / tol)
        return 0.0


class Goal(BaseGoal, Generic[M]):
    """A goal over given paths."""

    def __init__(
        self, problem: Problem, backend: str, ranks: Ranks, guarantee: Guarantee | None = None
    ) -> None:
        self.problem = problem
        self.presolved = presolve(problem, self.utility(), backend, ranks, guarantee)
        self.instance = self.presolved.instance

    @property
    def ranks(self) -> Ranks:
        return self.instance.ranks

    def warn_of_starved(self) -> None:
        self.presolved.warn_of_starved()

    @abstractmethod
    def utility(self) -> Utility:
        """The utility whose marginal value is a price, which sets the instance's units."""

    def begin(
        self, method: type[M], warm_start: Solution | None, tol: float
    ) -> tuple[Method, Judge]:
        running = method(self.instance, self.presolved.start(warm_start))
        return running, self.judge(running, tol)

    @abstractmethod
    def judge(self, method: M, tol: float) -> Judge: ...

    @abstractmethod
    def assess(self, path_rates: Tensor, prices: Tensor) -> Certificate:
        """The certificate of anybody's answer, given in the caller's order and units."""

    def without_detours(self, point: Point) -> Point:
        instance = self.instance
        path_rates = remove_detours(instance, point.path_rates, instance.usable, instance.cost)
        return Point(path_rates, point.prices)

    def allocation(self, point: Point) -> Allocation:
        return self.presolved.allocation(point._replace(prices=self.all_prices(point.prices)))

    def all_prices(self, prices: Tensor) -> Tensor:
        """The instance's prices, with those of the failed links."""
        capacity = self.problem.capacity
        return prices if capacity.all() else self.price_failed_links(prices, capacity == 0)

    def price_failed_links(self, prices: Tensor, failed: Tensor) -> Tensor:
        """Raise the failed links' prices until no session that is served would cross them."""
        instance, routes = self.instance, self.problem.routes
        cheapest = instance.sessions.min(instance.charges(prices))
        paid = self.presolved.per_session(cheapest)[self.problem.session]
        at = failed[routes.links].nonzero().flatten()
        paths = torch.searchsorted(routes.ptr, at, right=True) - 1
        saving = paid[paths] - routes.select(paths).path_prices(prices)
        saving -= self.problem.cost[paths] / self.presolved.price_unit
        if routes.values is not None:
            saving /= routes.values[at]
        return instance.ranks.max(prices.scatter_reduce(0, routes.links[at].long(), saving, "amax"))
