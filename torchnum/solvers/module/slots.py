"""How one parameter serves a run whose paths drop out and return."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchnum.solvers.drivers.warm import admit
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.paths import ListedPaths
from torchnum.solvers.formulation.routing import Point

_VACANT = 1e-30  # in the entry of a path that can carry nothing, since ExpNUM refuses a 0


class Slots(NamedTuple):
    paths: Tensor  # the problem's path that each entry of the parameter stands for
    live: Tensor  # the entry of each of the instance's paths

    @classmethod
    def covering(cls, instance: Instance, paths: Tensor) -> Self:
        """These entries if they suffice, and otherwise one for every path, which always do."""
        count, device = instance.problem.num_paths, paths.device
        entries = paths.new_full((count,), -1)
        entries[paths] = torch.arange(len(paths), device=device)
        if ((live := entries[paths_of(instance)]) >= 0).all():
            return cls(paths, live)
        return cls(torch.arange(count, device=device), paths_of(instance))

    def filled(self, own: Tensor) -> Tensor:
        return own.new_full(self.paths.shape, _VACANT).index_copy_(0, self.live, own)


def paths_of(instance: Instance) -> Tensor:
    """The problem's index of each of the instance's paths."""
    assert isinstance(instance.routing, ListedPaths)
    kept = instance.routing.kept_paths
    return torch.arange(instance.num_paths, device=instance.share.device) if kept is None else kept


def revived(instance: Instance, start: Point, least: float) -> Point:
    """With a rate for each newcomer, and at least that part of its even share for each path."""
    path_rates = admit(instance, start).point.path_rates
    return Point(path_rates.maximum(least * instance.share), start.prices)
