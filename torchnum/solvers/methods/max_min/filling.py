"""Water-filling: the exact max-min fair rates when each rate has one path."""

from math import inf
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.state import Stateful


class Entries(NamedTuple):
    """The entries of A that belong to rising paths."""

    path: Tensor
    link: Tensor
    weight: Tensor  # the entry times its path's weight

    def only(self, mask: Tensor) -> "Entries":
        kept = mask.nonzero().flatten()
        return Entries._make(each.gather(0, kept) for each in self)


class Filling(Stateful):
    """Raises the rates weight·level together, stopping each at its demand or at a full link.

    A link's level is the capacity that the stopped paths leave, over the weight of the rising ones.
    It can only go up, so a link fills at that level if none of its rising paths is held lower
    elsewhere. A round fills all such links at once, and only link-sized vectors cross the ranks.

    A path with a minimum keeps that rate until weight·level has caught up with it.
    """

    state = ("rising", "room", "level", "sharing", "filled", "rounds", "finished")

    def __init__(
        self,
        instance: Instance,
        capacity: Tensor,
        weight: Tensor,
        demand: Tensor,
        minimum: Tensor | None = None,
    ) -> None:
        """The last three are per path. A path of no weight is left out."""
        self.instance, self.weight, self.demand, self.minimum = instance, weight, demand, minimum
        self.rising = weight > 0
        self.room = capacity
        self.level = torch.zeros_like(capacity)
        self.sharing = torch.zeros_like(capacity)  # the weight rising on a link, or stopped by it
        self.filled = self.sharing > 0
        self.rounds = 0
        self._entries: Entries | None = None
        self._update_levels(instance.loads(weight))

    @property
    def rates(self) -> Tensor:
        """Feasible at any time, and never above the final rates."""
        rates = self.weight * self.instance.backend.path_min(self.level)
        return self._at_least_minimum(torch.minimum(rates, self.demand).where(self.weight > 0, 0))

    def step(self) -> None:
        if self.minimum is None and self.rounds >= self.instance.backend.fill_after:
            self._finish_in_kernel()
        else:
            self._round()
        self.rounds += 1

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._entries = None

    def _round(self) -> None:
        entries, level = self._entries or self._rising_entries(), self.level
        path, link, _ = entries
        wanted = self.demand / self.weight
        reached = wanted.scatter_reduce(0, path, level.gather(0, link), "amin")
        fills = (self._least_per_link(link, reached.gather(0, path)) == level) & (level < inf)
        final = reached if self.minimum is None else reached.maximum(self.minimum / self.weight)

        stops = (reached == wanted).index_fill_(0, path[fills.gather(0, link)], True)
        stopped = stops.gather(0, path)
        leaving, self._entries = entries.only(stopped), entries.only(~stopped)
        self.room = self.room - self._per_link(leaving.link, leaving.weight * final[leaving.path])
        self.rising, self.filled = self.rising & ~stops, self.filled | fills
        # Summed afresh: taking the large weights away would leave the small ones in rounding.
        self._update_levels(self._per_link(self._entries.link, self._entries.weight))

    def _update_levels(self, rising_weight: Tensor) -> None:
        fair_share = torch.where(rising_weight > 0, self.room / rising_weight, inf)
        if self.minimum is not None:
            fair_share, rising_weight = self._above_minimums(fair_share, self.minimum / self.weight)
        self.level = self.level.where(self.filled, torch.maximum(self.level, fair_share))
        self.sharing = self.sharing.where(self.filled, rising_weight)
        self.finished = not rising_weight.any()

    def _above_minimums(self, fair_share: Tensor, minimum_level: Tensor) -> tuple[Tensor, Tensor]:
        """Lower each link's fair share until the minimums fit too, by Newton's method on its load.

        Also gives the weight of the paths that are then above their minimums.
        """
        path, link, weight = self._entries = self._entries or self._rising_entries()
        begins = minimum_level.gather(0, path)
        first = self._least_per_link(link, begins)
        fair_share = torch.maximum(fair_share, first)
        while True:
            above = begins <= fair_share.gather(0, link)
            sharing = self._per_link(link, weight * above)
            spare = self.room - self._per_link(link, weight * begins * ~above)
            lower = torch.where(sharing > 0, (spare / sharing).clamp(first, fair_share), fair_share)
            if lower.equal(fair_share):
                return fair_share, sharing
            fair_share = lower

    def _at_least_minimum(self, rates: Tensor) -> Tensor:
        return rates if self.minimum is None else torch.maximum(rates, self.minimum)

    def _least_per_link(self, link: Tensor, values: Tensor) -> Tensor:
        least = torch.full_like(self.room, inf).scatter_reduce_(0, link, values, "amin")
        return -self.instance.ranks.max(-least)

    def _per_link(self, link: Tensor, values: Tensor) -> Tensor:
        return self.instance.ranks.sum(torch.zeros_like(self.room).scatter_add_(0, link, values))

    def _rising_entries(self) -> Entries:
        incidence = self.instance.incidence
        path = torch.repeat_interleave(incidence.ptr.diff())
        weight = self.weight[path]
        if incidence.values is not None:
            weight *= incidence.values
        return Entries(path, incidence.links.long(), weight).only(self.rising[path])

    def _finish_in_kernel(self) -> None:
        weight = self.weight * self.rising
        level, sharing = self.instance.backend.fill(weight, self.demand, self.room, self.level)
        self.level = self.level.where(self.filled, level)
        self.sharing = self.sharing.where(self.filled, sharing)
        self.filled = self.sharing > 0
        self.rising, self.finished, self._entries = torch.zeros_like(self.rising), True, None
