"""Named arrays over the same rows, to which rows can be appended in constant amortised time."""

from collections.abc import Mapping

import numpy as np

_LEAST_SPARE = 16  # rows


class Columns:
    """A value that all rows share is stored once, until a row differs.

    Values are given with a leading axis, over the rows or of length 1. `append` and `drop` never
    write to the rows that are there, so a view of a column stays valid unless it is assigned to.
    """

    def __init__(
        self, stored: Mapping[str, type[np.generic]], shared: Mapping[str, np.ndarray | float]
    ) -> None:
        self.count, self._room = 0, 0
        self._stored = {name: np.empty(0, dtype) for name, dtype in stored.items()}
        self._shared = {name: np.array(value, np.float64) for name, value in shared.items()}

    def __getitem__(self, name: str) -> np.ndarray:
        """The column, or the value that all rows share, which has no leading axis."""
        return self._shared[name] if name in self._shared else self._stored[name][: self.count]

    def is_shared(self, name: str) -> bool:
        return name in self._shared

    def at(self, name: str, rows: np.ndarray) -> np.ndarray:
        """These rows of a column, or its shared value."""
        return self[name] if name in self._shared else self[name][rows]

    def append(self, count: int, values: Mapping[str, np.ndarray]) -> None:
        """A stored column that is not given gets zeros, and a shared one stays so."""
        rows = slice(self.count, self.count + count)
        if rows.stop > self._room:
            self._resize(rows.stop)
        for name in self._stored.keys() - values.keys():
            self._stored[name][rows] = 0
        for name, value in values.items():
            self.assign(name, rows, value)
        self.count += count

    def assign(self, name: str, rows: np.ndarray | slice, values: np.ndarray) -> None:
        if name in self._shared:
            if (values == self._shared[name]).all():
                return
            shared = self._shared[name]
            self._stored[name] = np.full((self._room, *shared.shape), shared)
            del self._shared[name]
        self._stored[name][rows] = values

    def put(self, name: str, values: np.ndarray) -> None:
        """Store a whole column, new or not."""
        self._stored[name] = np.empty((self._room, *values.shape[1:]), values.dtype)
        self._stored[name][: self.count] = values
        self._shared.pop(name, None)

    def forget(self, name: str) -> None:
        del self._stored[name]

    def drop(self, rows: np.ndarray) -> None:
        """Close up the other rows, and leave room to append some more."""
        kept = np.ones(self._room, bool)
        kept[rows] = False
        self._stored = {name: column[kept] for name, column in self._stored.items()}
        self.count, self._room = self.count - len(rows), self._room - len(rows)
        if not self.count // 32 <= self._room - self.count <= self.count // 2 + _LEAST_SPARE:
            self._resize(self.count)

    def _resize(self, needed: int) -> None:
        room, resized = needed + needed // 4 + _LEAST_SPARE, {}
        for name, column in self._stored.items():
            resized[name] = np.empty((room, *column.shape[1:]), column.dtype)
            resized[name][: self.count] = column[: self.count]
        self._room, self._stored = room, resized
