"""Sums and extremes over each session's paths."""

from functools import cached_property

import torch
from torch import Tensor

from torchnum.model.sparse import reduce_segments


class Sessions:
    """Sessions as runs of adjacent paths: s owns the paths `ptr[s]:ptr[s + 1]`, at least one.

    The operations are along the last axis. With one path each, they return their argument itself.
    """

    def __init__(self, counts: Tensor) -> None:
        self.counts = counts
        self.ptr = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        self.single = int(self.ptr[-1]) == len(counts)

    def __len__(self) -> int:
        return self.counts.shape[0]

    @cached_property
    def of_path(self) -> Tensor:
        return torch.repeat_interleave(self.counts)

    @cached_property
    def widest(self) -> int:
        """The most paths of any session."""
        return int(self.counts.max()) if len(self) else 0

    def sum(self, per_path: Tensor) -> Tensor:
        return self._reduce(per_path, "sum")

    def min(self, per_path: Tensor) -> Tensor:
        return self._reduce(per_path, "min")

    def max(self, per_path: Tensor) -> Tensor:
        return self._reduce(per_path, "max")

    def spread(self, per_session: Tensor) -> Tensor:
        """Give each path its session's value."""
        return per_session if self.single else per_session.index_select(-1, self.of_path)

    def _reduce(self, per_path: Tensor, how: str) -> Tensor:
        if self.single:
            return per_path
        return reduce_segments(per_path, self.ptr, how)
