"""What a solve gives back, and what it reports on the way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from torch import Tensor


class Status(StrEnum):
    """Why a solve stopped. Compares equal to its string."""

    OPTIMAL = "optimal"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    IMPRECISE = "imprecise"  # the gap is met, but float64 cannot tell if every session is right
    INVALID = "invalid"  # only in a batch: the problem was refused, and has no answer
    FEASIBLE = "feasible"  # only in whole numbers: a search ended above the bound for fractions


class Check(NamedTuple):
    """The certificate at one iteration, in the caller's units."""

    iteration: int
    seconds: float
    utility: float  # of the best feasible rates so far
    dual_bound: float  # no feasible rates have a higher utility
    gap: float
    overload: float  # the raw iterate's worst load / capacity - 1, or 0
    step: float  # the method's own step size, in its own units


class SourceFlows(NamedTuple):
    """The sessions that start at node `source[i]` together send `amount[i]` over `link[i]`."""

    source: Tensor
    link: Tensor
    amount: Tensor  # in float64


class Allocation(NamedTuple):
    """Feasible rates with their prices, in the caller's order and units."""

    rates: Tensor
    path_rates: Tensor
    prices: Tensor
    loads: Tensor
    flows: SourceFlows | None = None


class Tier(NamedTuple):
    """The certificate of one tier, over what the lower tiers leave to it."""

    tier: int
    utility: float  # of its own sessions
    dual_bound: float
    gap: float  # inf, if the solve stopped before this tier
    prices: Tensor  # what one more unit of each link would add to this tier's utility


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A feasible allocation, with a bound on how far it is from the optimum.

    Attributes:
        rates: The rate of each session.
        path_rates: The rate on each path.
        prices: The utility that one more unit of each link's capacity would add.
        loads: The traffic on each link. Only under a penalty can it exceed the capacity.
        utility: The total utility of the sessions that can be served, less costs and penalty.
        dual_bound: No feasible allocation has a higher utility.
        gap: Raising all rates by this fraction would about reach `dual_bound`.
        history: The certificate along the way, thinned on long runs.
        tiers: With several tiers, the certificate of each. `gap` is then the worst of theirs.
        flows: With `paths="all"`, each source's traffic on the links. `path_rates` is then empty,
            and `paths_in_use` gives the paths.
        penalty: The total over the links, if the problem has a penalty.
    """

    rates: Tensor
    path_rates: Tensor
    prices: Tensor
    loads: Tensor
    utility: float
    dual_bound: float
    gap: float
    iterations: int
    seconds: float
    status: Status
    method: str
    history: tuple[Check, ...] = field(default=())
    tiers: tuple[Tier, ...] = ()
    flows: SourceFlows | None = None
    penalty: float | None = None

    def __repr__(self) -> str:
        return (
            f"Solution(status={self.status.value!r}, utility={self.utility:.6g}, "
            f"gap={self.gap:.1e}, sessions={len(self.rates)}, "
            f"iterations={self.iterations}, seconds={self.seconds:.3g})"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Balance(Solution):
    """Every demand carried in full, with a bound on how far its worst utilisation is from least.

    Attributes:
        utilisation: The highest load / capacity. Above 1, the demands do not fit.
        lower_bound: No split of the demands has a lower worst utilisation.
        gap: utilisation / lower_bound − 1.
        prices: The worst utilisation that one more unit of traffic on each link would add.
        utility: 1 / utilisation, the factor by which all demands can grow.
        dual_bound: 1 / lower_bound.

    With a penalty, it is the total `penalty` that is least, together with any path costs. Then
    `lower_bound`, `gap` and `prices` refer to that total, and `utility` is its negative. The gap
    leaves out what the links cost when idle.
    """

    utilisation: float
    lower_bound: float

    def __repr__(self) -> str:
        penalty = "" if self.penalty is None else f"penalty={self.penalty:.6g}, "
        return (
            f"Balance(status={self.status.value!r}, {penalty}utilisation={self.utilisation:.6g}, "
            f"gap={self.gap:.1e}, sessions={len(self.rates)}, "
            f"iterations={self.iterations}, seconds={self.seconds:.3g})"
        )


class Monitor:
    """Watches a solve. The loop calls `observe` at each check, `finish` once, and `close`."""

    def observe(self, check: Check, allocation: Callable[[], Allocation]) -> None:
        """`allocation()` costs about one iteration, so call it only when needed."""

    def finish(self, solution: Solution) -> None:
        """The solve has an answer."""

    def close(self) -> None:
        """Release what is held. Called even when the solve raised."""
