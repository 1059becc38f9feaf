"""Two arrangements of the paths for work within each session, with the same operations."""

from functools import cached_property

import torch
from torch import Tensor

from torchnum.model.utility import Utility
from torchnum.solvers.backends.sessions import Sessions

_TALLEST = 8  # paths a session: beyond this, a sort is quicker than comparing all pairs
_MOST_PADDING = 2  # cells of the table for each path


class Ragged:
    """The paths in their own order, for any numbers of paths a session."""

    def __init__(self, sessions: Sessions) -> None:
        self.sessions = sessions
        self.sum, self.min, self.max = sessions.sum, sessions.min, sessions.max
        self.spread = sessions.spread

    def arrange(self, per_path: Tensor, *, amount: bool = False) -> Tensor:
        return per_path

    def restore(self, arranged: Tensor) -> Tensor:
        return arranged

    def per_path(self, utility: Utility) -> Utility:
        return utility.select(self.sessions.of_path)

    def supply(self, threshold: Tensor, step: Tensor) -> Tensor:
        """Σ t·[θₚ − θ]₊ over the session of each path p."""
        supply = torch.zeros_like(threshold)
        for paths in self._by_count:
            levels, order = threshold[paths].sort(dim=1)
            ranked = paths.gather(1, order)
            slopes = step[ranked[:, :-1]].cumsum(1)
            supply[ranked[:, 1:]] = (slopes * levels.diff(dim=1)).cumsum(1)
        return supply

    @cached_property
    def _by_count(self) -> list[Tensor]:
        """For each k > 1, the sessions with k paths as the rows of a table of path indices."""
        starts, counts = self.sessions.ptr[:-1, None], self.sessions.counts
        return [
            starts[counts == k] + torch.arange(k, device=starts.device)
            for k in counts.unique().tolist()
            if k > 1
        ]


class Padded:
    """A column for each session, filled up with copies of its first path that carry nothing.

    Every operation is then on whole rows, which is several times quicker than on segments.
    """

    def __init__(self, sessions: Sessions, rows: int) -> None:
        starts, owner = sessions.ptr[:-1], sessions.of_path
        row = torch.arange(rows, device=starts.device)[:, None]
        self._real = row < sessions.counts
        self._paths = (starts + row * self._real).flatten()
        self._cells = (torch.arange(len(owner), device=owner.device) - starts[owner]) * len(starts)
        self._cells += owner

    def arrange(self, per_path: Tensor, *, amount: bool = False) -> Tensor:
        """An `amount` is 0 in the padding."""
        table = per_path.index_select(0, self._paths).view(self._real.shape)
        return table.mul_(self._real) if amount else table

    def restore(self, arranged: Tensor) -> Tensor:
        return arranged.flatten().index_select(0, self._cells)

    def per_path(self, utility: Utility) -> Utility:
        return utility

    def supply(self, threshold: Tensor, step: Tensor) -> Tensor:
        supply, excess = torch.zeros_like(threshold), torch.empty_like(threshold)
        for level, slope in zip(threshold, step, strict=True):
            supply.addcmul_(torch.sub(threshold, level, out=excess).clamp_(min=0), slope)
        return supply

    def sum(self, arranged: Tensor) -> Tensor:
        return arranged.sum(0)

    def min(self, arranged: Tensor) -> Tensor:
        return arranged.amin(0)

    def max(self, arranged: Tensor) -> Tensor:
        return arranged.amax(0)

    def spread(self, per_session: Tensor) -> Tensor:
        return per_session


def quickest_layout(sessions: Sessions) -> Ragged | Padded:
    rows = sessions.widest
    fits = rows <= _TALLEST and rows * len(sessions) <= _MOST_PADDING * int(sessions.ptr[-1])
    return Padded(sessions, rows) if fits else Ragged(sessions)
