"""What a backend does. Callers use these operations, and never ask which backend has them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnum.model.incidence import Incidence
from torchnum.model.utility import AlphaFair, Utility
from torchnum.solvers.backends.sessions import Sessions

if TYPE_CHECKING:
    from torchnum.solvers.formulation.instance import Instance

# From path rates, prices and each link's shrinkage: the repaired rates, and the sessions' `Sums`.
FusedSums = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Iterate(NamedTuple):
    """A point of the primal-dual method, with its loads."""

    path_rates: Tensor
    prices: Tensor
    loads: Tensor


class Round(NamedTuple):
    """The last z⁺ of a few iterations, and the residuals ‖z⁺ − z‖² in the norm of PDHG."""

    proposal: Iterate
    residuals: list[float]  # at age 0, if that was among them, and at the end


class Movement(NamedTuple):
    """The path rates at the last restart, now, and at an even share."""

    anchor: Tensor
    rates: Tensor
    share: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    """The numbers of the sessions, in float64."""

    utility: Utility
    weight: Tensor
    demand: Tensor
    ceiling: Tensor  # a finite bound on each session's rate
    minimum: Tensor | None = None  # per session
    cost: Tensor | None = None  # per path

    @property
    def plain(self) -> bool:
        """Whether the utility is α-fair, and there are neither minimums nor costs."""
        return self.minimum is None and self.cost is None and isinstance(self.utility, AlphaFair)

    def with_cost(self, path_prices: Tensor) -> Tensor:
        """All that a unit of rate pays along each path, written over `path_prices`."""
        return path_prices if self.cost is None else path_prices.add_(self.cost)

    def at_least_minimum(self, rates: Tensor) -> Tensor:
        return rates if self.minimum is None else torch.maximum(rates, self.minimum)

    def best_response(self, prices: Tensor, ceiling: Tensor) -> Tensor:
        """The rate from its minimum up to `ceiling` that each session would take at its price."""
        return self.at_least_minimum(self.utility.best_response(prices, self.weight, ceiling))


class Passes(ABC):
    """The passes over all paths that take most of a solve's time, and so are worth fusing."""

    @abstractmethod
    def iterate(
        self, point: Iterate, anchor: Iterate, path_step: Tensor, link_step: Tensor, ages: range
    ) -> Round:
        """Move `point` in place, once for each of these counts of iterations since the restart."""

    @abstractmethod
    def movement_loads(
        self, movement: Movement, worth: Tensor, hops: Tensor, prices: Tensor, repriced: Tensor
    ) -> Tensor:
        """This rank's loads of the rates' movement, their prices' drift, and hops / worth."""

    @abstractmethod
    def resize(
        self, movement: Movement, u: Tensor, step: Tensor, churn: Tensor, v: Tensor, trust: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The next u, its path steps with the next `v`, and this rank's part of A·u."""


class Backend(ABC):
    """The operations on this rank's incidence, which `Incidence` explains, and on its sessions.

    `fill_after` is the number of rounds of water-filling in torch after which the sequential
    kernel is the quicker way to finish.
    """

    has_kernels: ClassVar[bool] = False  # for the methods that have no form in torch

    def __init__(self, incidence: Incidence, sessions: Sessions, *, fill_after: float) -> None:
        self.incidence, self.sessions, self.fill_after = incidence, sessions, fill_after

    @abstractmethod
    def loads(self, path_rates: Tensor) -> Tensor: ...

    @abstractmethod
    def path_prices(self, prices: Tensor) -> Tensor: ...

    @abstractmethod
    def path_min(self, per_link: Tensor) -> Tensor: ...

    @abstractmethod
    def bottlenecks(self, capacity: Tensor) -> Tensor: ...

    @abstractmethod
    def passes(self, instance: "Instance") -> Passes: ...

    def fused_sums(self, instance: "Instance") -> FusedSums | None:
        """One pass for the sessions' part of a certificate, if there is a kernel for it."""
        return None

    def fill(self, weight: Tensor, demand: Tensor, headroom: Tensor, level: Tensor) -> list[Tensor]:
        """Water-fill to the end, from these levels: each link's level, and the weight it stops."""
        from torchnum.kernels.filling import fill  # loads Numba

        incidence = self.incidence
        values = headroom[:0] if incidence.values is None else incidence.values.double()
        tensors = incidence.ptr, incidence.links, values, weight, demand, headroom, level
        ptr, links, parts, *arrays = (each.contiguous().numpy() for each in tensors)
        return [torch.from_numpy(each) for each in fill((ptr, links, parts), *arrays)]
