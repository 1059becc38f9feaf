"""The incidence entry by entry, for methods that keep a number for each hop of each path."""

import torch
from torch import Tensor

from torchnum import memory
from torchnum.solvers.formulation.instance import Instance

_BYTES_PER_HOP = 160  # the indices here, and a method's state and temporaries


class Hops:
    """Hop h takes `fraction[h]` of the rate of `path[h]` over `link[h]`. A path's are adjacent."""

    def __init__(self, instance: Instance, method: str) -> None:
        incidence = instance.incidence
        with instance.ranks.together():
            memory.require(
                _BYTES_PER_HOP * incidence.num_entries,
                f'method="{method}" on {incidence.num_entries:,} hops',
                cure='Use method="primal-dual", which keeps nothing per hop',
            )
        self.instance = instance
        self.link = incidence.links.long()
        self.path = torch.repeat_interleave(incidence.ptr.diff())
        self.fraction = instance.capacity.new_ones(len(self.link))
        if incidence.values is not None:
            self.fraction = incidence.values.double()

    def of_link(self, per_link: Tensor) -> Tensor:
        return per_link.index_select(0, self.link)

    def of_path(self, per_path: Tensor) -> Tensor:
        return per_path.index_select(0, self.path)

    def path_sum(self, per_hop: Tensor) -> Tensor:
        return per_hop.new_zeros(self.instance.num_paths).scatter_add_(0, self.path, per_hop)

    def loads(self, per_hop: Tensor) -> Tensor:
        """The sum of fraction·per_hop on each link, over all ranks."""
        if self.instance.incidence.values is not None:
            per_hop = per_hop * self.fraction
        loads = per_hop.new_zeros(self.instance.num_links).scatter_add_(0, self.link, per_hop)
        return self.instance.ranks.sum(loads)

    def fit(self, wanted: Tensor, give: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """The rates [wanted − give·λ]₊ of the hops, and the least prices λ at which they fit.

        A link's load is convex and piecewise linear in its price. So Newton's method lands below
        the root and then rises to it exactly: from a good guess, at once. Each pass waits for
        the device.
        """
        threshold = wanted / give

        def newton(prices: Tensor) -> Tensor:
            in_use = threshold > self.of_link(prices)
            excess = self.loads(wanted * in_use) - self.instance.capacity
            return excess.div_(self.loads(give * in_use)).clamp_min_(0)

        prices = newton(guess)
        while ((higher := newton(prices)) > prices).any():
            prices = torch.maximum(prices, higher)
        return wanted.addcmul(give, self.of_link(prices), value=-1).clamp_min_(0), prices
