"""Noticing that a tensor which a problem handed out has been edited in place."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.inputs import distinct


class Snapshot(NamedTuple):
    """A tensor, and a copy of what it held.

    Values are compared, because torch's version counter misses a write through `.data` or
    `.numpy()`, and inference tensors have none.
    """

    tensor: Tensor
    copy: Tensor

    @classmethod
    def of(cls, tensor: Tensor) -> "Snapshot":
        return cls(tensor, distinct(tensor.detach()).clone().expand_as(tensor))

    @property
    def edited(self) -> bool:
        tensor, copy = self
        if tensor.is_meta:
            return False
        if copy.stride() == (0,) == tensor.stride() and len(copy) > 1:
            tensor, copy = tensor[:1], copy[:1]
        return not tensor.equal(copy)


class Watch(NamedTuple):
    """The tensors of a problem, as they were when `holder` prepared its own form of them."""

    holder: str
    snapshots: Mapping[str, Snapshot]
    latest: Callable[[], dict[str, Snapshot]]  # adds the tensors that are made on first use

    def first_edited(self) -> str | None:
        watched = {**self.latest(), **self.snapshots}
        return next((name for name, snapshot in watched.items() if snapshot.edited), None)

    def require_unedited(self) -> None:
        if name := self.first_edited():
            raise InputError(
                f"problem.{name} was edited in place while {self.holder} was using it, so the "
                "answer would be for the old numbers. Make a new problem, as with "
                f"problem.replace(...), and give that to {self.holder}"
            )
