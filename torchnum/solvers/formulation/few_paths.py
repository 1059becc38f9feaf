"""Products over a few columns of A, without the layouts that a backend would build."""

import torch
from torch import Tensor

from torchnum.model.incidence import Incidence


class FewPaths:
    """Its operations take time in proportion to these paths' entries."""

    def __init__(self, routes: Incidence, paths: Tensor) -> None:
        entries, self.path = members(routes.ptr, paths)
        self.link = routes.links.index_select(0, entries).long()
        self.value = 1.0 if routes.values is None else routes.values[entries]
        self.num_links, self.num_paths = routes.num_links, len(paths)

    def path_prices(self, prices: Tensor) -> Tensor:
        paid = prices.index_select(0, self.link) * self.value
        return paid.new_zeros(self.num_paths).index_add_(0, self.path, paid)

    def loads(self, path_rates: Tensor) -> Tensor:
        traffic = path_rates.index_select(0, self.path) * self.value
        return traffic.new_zeros(self.num_links).index_add_(0, self.link, traffic)

    def path_min(self, per_link: Tensor) -> Tensor:
        return least(per_link.index_select(0, self.link), self.path, self.num_paths)


def members(ptr: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """All of `ptr[g]:ptr[g + 1]` for these groups, and for each the place of its g among them."""
    first = ptr[groups]
    counts = ptr[groups + 1] - first
    owner = torch.repeat_interleave(counts)
    offsets = (first + counts - counts.cumsum(0)).index_select(0, owner)
    return offsets + torch.arange(len(owner), device=owner.device), owner


def least(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """Of each group; inf for an empty one."""
    return values.new_full((groups,), torch.inf).scatter_reduce_(0, group, values, "amin")
