"""The live sessions with their paths, as columns in which a change costs only its own size."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from torchnum.control.columns import Columns
from torchnum.errors import InputError
from torchnum.model.incidence import Incidence

Numbers = Mapping[str, np.ndarray]  # by name: a value for each row, or one row that stands for all


class Arrivals(NamedTuple):
    """Checked sessions. Each has `widths[s]` adjacent paths of `routes`."""

    routes: Incidence
    widths: np.ndarray
    per_session: Numbers
    per_path: Numbers


class SessionTable:
    """Sessions stand in the order of their ids, which only rise, and so a search finds an id.

    A session that leaves is only marked. `compact` closes the rows up, as each solve needs, and
    as happens anyway once most rows are marked.
    """

    def __init__(self, defaults: Mapping[str, np.ndarray | float]) -> None:
        """`defaults` names the sessions' numbers, with the value of one that is not given."""
        self.sessions = Columns({"id": np.int64, "width": np.int64, "gone": np.bool_}, defaults)
        self.paths = Columns({"serial": np.int64, "hops": np.int64}, {"cost": 0.0})
        self.entries = Columns({"link": np.int32}, {"value": 1.0})
        self.defaults = {name: np.asarray(value)[None] for name, value in defaults.items()}
        self.next_id = self._next_serial = self._gone = 0

    def __len__(self) -> int:
        return self.sessions.count - self._gone

    def append(self, arrivals: Arrivals) -> np.ndarray:
        """Returns the new ids."""
        routes, widths, per_session, per_path = arrivals
        ids = np.arange(self.next_id, self.next_id + len(widths))
        serials = np.arange(self._next_serial, self._next_serial + routes.num_paths)
        self.next_id, self._next_serial = self.next_id + len(ids), self._next_serial + len(serials)
        hops = np.diff(routes.ptr.numpy())
        values = np.ones(1) if routes.values is None else routes.values.numpy()
        self.sessions.append(len(ids), {**self.defaults, **per_session, "id": ids, "width": widths})
        self.paths.append(len(hops), {**per_path, "serial": serials, "hops": hops})
        self.entries.append(routes.num_entries, {"link": routes.links.numpy(), "value": values})
        return ids

    def find(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each of these sessions would stand, and whether it is there and live."""
        known, gone = self.sessions["id"], self.sessions["gone"]
        rows = known.searchsorted(ids)
        found = rows < len(known)
        found[found] = (known[rows[found]] == ids[found]) & ~gone[rows[found]]
        return rows, found

    def rows(self, ids: np.ndarray) -> np.ndarray:
        """Where these sessions stand, which must all be live, and be listed once."""
        rows, found = self.find(ids)
        if not found.all():
            first = int(ids[found.argmin()])
            cause = "has been removed" if first < self.next_id else "was never added"
            raise InputError(f"ids names session {first}, which {cause}: see allocator.ids")
        ranked = np.sort(ids)
        if len(repeated := ranked[1:][ranked[1:] == ranked[:-1]]):
            raise InputError(f"ids names session {repeated[0]} more than once: list each id once")
        return rows

    def remove(self, rows: np.ndarray) -> None:
        self.sessions["gone"][rows] = True
        self._gone += len(rows)
        if self._gone > len(self):
            self.compact()

    def compact(self) -> None:
        if not self._gone:
            return
        sessions = np.flatnonzero(self.sessions["gone"])
        paths = _members(self.sessions["width"], sessions)
        self.entries.drop(_members(self.paths["hops"], paths))
        self.paths.drop(paths)
        self.sessions.drop(sessions)
        self._gone = 0

    def incidence(self, num_links: int, link_lengths: torch.Tensor | None) -> Incidence:
        """Of a compact table. It shares the table's links, and later changes leave it as it is."""
        ptr = torch.zeros(self.paths.count + 1, dtype=torch.int64, device="cpu")
        torch.cumsum(torch.from_numpy(self.paths["hops"]), 0, out=ptr[1:])
        unit = self.entries.is_shared("value") or not self.entries.count
        values = None if unit else torch.from_numpy(self.entries["value"])
        links = torch.from_numpy(self.entries["link"])
        return Incidence(ptr, links, num_links, values, link_lengths)


def _members(sizes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The rows of these ascending groups, where group g has the next `sizes[g]` rows."""
    if not len(groups):
        return groups
    ends = np.add.reduceat(sizes[: groups[-1] + 1], np.append(0, groups[:-1] + 1)).cumsum()
    counts = sizes[groups]
    return (ends - counts.cumsum()).repeat(counts) + np.arange(counts.sum())
