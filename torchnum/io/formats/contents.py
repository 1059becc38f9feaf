"""What a reader returns: a file's contents, still in the file's own unit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torchnum.networks.build import Edges, Locate
from torchnum.networks.demands import Walks
from torchnum.networks.parts import Demands, Nodes


@dataclass(frozen=True)
class Traffic:
    """The demands of a file."""

    demands: Demands
    locate: Locate
    unit: float | None = None
    walks: Walks | None = None
    notices: Sequence[str] = ()
    """Those that would not hold for a series of which this is one snapshot."""
    other_unit: str = ""
    """What the demands are in, if the file says that it is no bit rate, such as `packets/s`."""
    blanks: int = 0
    """How many pairs have no session because their cell is blank."""
    zeros: int = 0
    """Likewise because it is 0, which unlike a blank is a measurement."""


@dataclass(frozen=True)
class Snapshots:
    """A series of demands. `read` gives the snapshot at a position, and messages use `name`."""

    name: str
    times: Sequence[str]
    read: Callable[[int], Traffic]

    @classmethod
    def of(cls, traffic: "Traffic | Snapshots", name: str, time: str = "0") -> "Snapshots":
        """Any demands as a series. `time` is for those that are a single snapshot."""
        return traffic if isinstance(traffic, Snapshots) else cls(name, [time], lambda _: traffic)

    @classmethod
    def of_rows(
        cls,
        name: str,
        times: list[str],
        snapshot: np.ndarray,
        read: Callable[[np.ndarray], Traffic],
    ) -> "Snapshots":
        """From the `snapshot` of each row of a table. `read` gives the demands of some rows."""
        rows = np.split(np.argsort(snapshot, kind="stable"), np.bincount(snapshot).cumsum())
        return cls(name, times, lambda at: read(rows[at]))


@dataclass(frozen=True)
class Topology:
    """The nodes and edges of a file, and its demands if it has any."""

    nodes: Nodes
    edges: Edges
    locate: Locate
    unit: float | None = None
    traffic: Traffic | Snapshots | None = None
    attributes: Sequence[str] = ()
    """If no capacity was found, what else the edges have: it may go by an unusual name."""
    hosts: Sequence[int] = ()
    """The nodes that the file marks as hosts, which a matrix may be limited to."""
