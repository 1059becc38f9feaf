"""How processes that share a problem or a simplex communicate: by all-reduce alone."""

import pickle
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchnum.errors import InputError, RankError, warn
from torchnum.internals import all_reduce

T = TypeVar("T")


class Ranks:
    """The processes of `process_group`, or with none, this process alone.

    Every rank must make the same calls in the same order, so a branch around one may depend
    only on reduced values: a sum over the links, taken locally, may differ in its last bit. The
    reductions may overwrite their argument. `timeout` is the most seconds to wait for the
    others, by default the group's own limit.
    """

    rank = 0
    size = 1
    process_group: Any = None
    _raised: BaseException | None = None  # the last error that needs no passing on

    def __init__(self, process_group: Any = None, timeout: float | None = None) -> None:
        if process_group is None:
            return
        if not (dist.is_available() and isinstance(process_group, dist.ProcessGroup)):
            raise InputError(
                "process_group must be a group that this rank belongs to, such as "
                f"torch.distributed.group.WORLD, not {process_group!r}."
            )
        self.process_group, self._timeout = process_group, timeout
        self.rank, self.size = process_group.rank(), process_group.size()
        # "cuda:nccl", say, whatever the group's backend is named.
        backends = dist.get_backend_config(process_group)
        self._devices = [each.partition(":")[0] for each in backends.split(",")]
        if "cpu" not in self._devices and not _has_device(self._devices[0]):
            raise InputError(
                f'the process group has only the backend "{backends}", and this process has no '
                'such device: start the group with "gloo", or with "cpu:gloo,cuda:nccl"'
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # a connection cannot be copied, only shared

    @property
    def shared(self) -> bool:
        return self.process_group is not None

    def sum(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else self._reduce(values, dist.ReduceOp.SUM)

    def max(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else self._reduce(values, dist.ReduceOp.MAX)

    def stack(self, values: Tensor) -> Tensor:
        """Every rank's `values`, one row a rank."""
        rows = values.new_zeros(self.size, *values.shape)
        rows[self.rank] = values
        return self.sum(rows)

    def exchange(self, value: T) -> list[T]:
        """Every rank's `value`, in rank order."""
        if not self.shared:
            return [value]
        values = self._gather(value)
        if any(isinstance(each, _Failure) for each in values):
            self._raised = _first_error(values)
            raise self._raised
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error that one rank raises inside is raised on all, at their next exchange.

        So inside, no `sum` or `max` may directly follow what can fail on one rank alone.
        """
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            if not self.shared or error is self._raised:
                raise
            failure = _describe(error)
            first = _first_error(self._gather(failure))
            if failure.kind is RankError:  # not ours to reword: it may be the callback's own
                self._raised = error
                raise
            self._raised = first
            raise first from error
        self.exchange(None)

    def any(self, flag: bool) -> bool:
        return any(self.exchange(flag or None))  # `None` is the cheapest value to send

    def agree(self, facts: Mapping[str, object], cure: str) -> None:
        """Raise on all ranks unless they state the same facts."""
        first, *others = self.exchange(facts)
        for rank, theirs in enumerate(others, 1):
            for name, value in first.items():
                if theirs[name] != value:
                    raise InputError(
                        f"the ranks disagree on {name}: rank 0 has {value}, and rank {rank} has "
                        f"{theirs[name]}. {cure}"
                    )

    def warn(self, message: str, kind: str = "") -> None:
        """Warn on rank 0 alone. If a filter makes that an error, all ranks hear of it."""
        with self.together():
            if self.rank == 0:
                warn(message, kind)

    def relay(self, pieces: Iterable[T]) -> Iterator[T]:
        """The pieces of all ranks, in rank order and one at a time. Every rank must read on."""
        own = iter(pieces)
        for turn in range(self.size):
            while True:
                piece = self.exchange(next(own, None) if turn == self.rank else None)[turn]
                if piece is None:
                    break
                yield piece

    def _gather(self, value: Any) -> list[Any]:
        """Each rank fills its own stretch of a zeroed buffer. `None` takes no room."""
        own = b"" if value is None else pickle.dumps(value)
        sizes = torch.zeros(self.size, dtype=torch.int64, device="cpu")
        sizes[self.rank] = len(own)
        ends = self.sum(sizes).cumsum(0).tolist()
        buffer = np.zeros(ends[-1], np.uint8)
        buffer[ends[self.rank] - len(own) : ends[self.rank]] = np.frombuffer(own, np.uint8)
        parts = np.split(self.sum(torch.from_numpy(buffer)).numpy(), ends[:-1])
        return [pickle.loads(part.data) if len(part) else None for part in parts]

    def _reduce(self, values: Tensor, operation: Any) -> Tensor:
        if values.numel() == 0:
            return values
        served = values.device.type in self._devices
        message = (values if served else values.to(self._devices[0])).contiguous()
        try:
            all_reduce(message, operation, self.process_group, self._timeout)
        except RuntimeError as error:
            wait = "too long" if self._timeout is None else f"{self._timeout:g} s"
            self._raised = RankError(
                f"rank {self.rank} lost the others: one has ended, or has been silent for "
                f"{wait}. Start all ranks again; a checkpoint lets them resume"
            )
            raise self._raised from error
        return message.to(values.device)


def _has_device(kind: str) -> bool:
    module = getattr(torch, kind, None)
    return module is not None and module.is_available()


class _Failure(NamedTuple):
    """What a rank sends in place of a value when it has met an error."""

    kind: type[BaseException]
    message: str


def _describe(error: BaseException) -> _Failure:
    if isinstance(error, KeyboardInterrupt):
        return _Failure(KeyboardInterrupt, "interrupted")
    if isinstance(error, InputError | OSError):
        return _Failure(InputError, str(error))
    return _Failure(RankError, f"{type(error).__name__}: {error}")


def _first_error(values: list[Any]) -> BaseException:
    """The error of the lowest rank that has one, which names that rank unless all have it."""
    rank, failure = next(each for each in enumerate(values) if isinstance(each[1], _Failure))
    everywhere = all(isinstance(value, _Failure) and value == failure for value in values)
    return failure.kind(failure.message if everywhere else f"on rank {rank}: {failure.message}")
