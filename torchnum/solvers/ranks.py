"""The few places where processes that share a problem must talk."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor


class Ranks:
    """A single process. `torchnum.distributed` overrides each method with a collective.

    Every rank must make the same calls in the same order, so a branch around one may depend
    only on link-sized or reduced values. The reductions may overwrite their argument.
    """

    rank = 0
    size = 1

    def sum(self, values: Tensor) -> Tensor:
        return values

    def max(self, values: Tensor) -> Tensor:
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error that one rank raises inside is raised on all. No collective may be inside."""
        yield
