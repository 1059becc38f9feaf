"""The processes that share a simplex."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchnum.errors import InputError


class Ranks:
    """The few collectives that a step needs. With no process group they do nothing."""

    def __init__(self, process_group: Any = None) -> None:
        if process_group is not None and not (
            dist.is_available() and isinstance(process_group, dist.ProcessGroup)
        ):
            raise InputError(
                "process_group must be a group that this rank belongs to, such as "
                f"torch.distributed.group.WORLD, not {process_group!r}."
            )
        self.process_group = process_group
        self.shared = process_group is not None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self  # a connection cannot be copied, only shared

    def sum(self, values: Tensor) -> Tensor:
        """Add up `values` over the ranks, in place."""
        if self.shared:
            dist.all_reduce(values, group=self.process_group)
        return values

    def stack(self, values: Tensor) -> Tensor:
        """Every rank's `values`, one row a rank."""
        rows = [torch.empty_like(values) for _ in range(dist.get_world_size(self.process_group))]
        dist.all_gather(rows, values, group=self.process_group)
        return torch.stack(rows)

    @contextmanager
    def agreeing(self) -> Iterator[list[Any]]:
        """Raise on all ranks if the block raises on one, or lists other settings there."""
        settings: list[Any] = []
        if not self.shared:
            yield settings
            return
        failure = None
        try:
            yield settings
        except (ValueError, TypeError) as error:
            failure = str(error)
        reports: list[Any] = [None] * dist.get_world_size(self.process_group)
        dist.all_gather_object(reports, (failure, settings), group=self.process_group)
        for rank, (failure, _) in enumerate(reports):
            if failure is not None:
                raise InputError(f"On rank {rank}: {failure}")
        for rank, (_, theirs) in enumerate(reports):
            if theirs != reports[0][1]:
                raise InputError(
                    f"Rank 0 has the parameter groups {reports[0][1]}, but rank {rank} has "
                    f"{theirs}. Give every rank the same options."
                )


ALONE = Ranks()
