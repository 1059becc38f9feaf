"""What `plan` gives back."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from torchnum.batch.cases import Cases
from torchnum.io.plot.picture import check_plot, render
from torchnum.networks.network import Network
from torchnum.networks.series import Series
from torchnum.planning import report
from torchnum.solvers.solution import Status
from torchnum.storage import StrPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Purchase(NamedTuple):
    """What to add to one edge, in each of its directions."""

    edge: str  # its name, which tells parallel edges apart
    source: str
    target: str
    capacity: float  # now; if the directions differ, that of the one that lacks more
    added: float
    cost: float
    failure: str  # the one that forces it; empty if the intact network does
    time: str  # the snapshot that forces it; empty without a series
    modules: tuple[tuple[int, float], ...]  # how many to buy of which capacity, if they are whole
    links: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """Capacity that suffices, with a bound on how far its cost is from the least.

    Attributes:
        added: The capacity to add to each link. The two directions of an edge get the same.
        cost: Of all of it. An edge is paid for once.
        lower_bound: Nothing that suffices costs less.
        gap: cost / lower_bound − 1.
        status: "optimal" if the gap is within `tol`. In whole ports it is often "feasible": the
            search has ended, and this gap is all that it could prove.
        network: With the changes, the scaled demands and the added capacity.
        purchases: One for each edge that gets any, the dearest first.
        cut_off: From a failure's name to the sessions that have no path then, whatever is
            bought. The intact network has the name "".
    """

    added: Tensor
    cost: float
    lower_bound: float
    gap: float
    status: Status
    network: Network
    purchases: tuple[Purchase, ...]
    cut_off: dict[str, np.ndarray]
    cases: Cases
    limit: float
    reaction: str
    iterations: int
    seconds: float = 0.0

    @property
    def series(self) -> Series:
        """The snapshots on the upgraded network. `network` has each session's largest demand."""
        return replace(self.cases.series, network=self.network)

    def summary(self) -> dict[str, Any]:
        """What `torchnum plan --json` prints."""
        return report.summarize(self)

    def write(self, folder: StrPath) -> None:
        """Write `purchases.csv`, `cut_off.csv`, `summary.json` and the upgraded `network.json`."""
        report.write(self, folder)

    def plot(self, path: StrPath | None = None) -> "Figure":
        """Draw the upgrades on the map, and save the picture if there is a `path`."""
        check_plot(path)
        from torchnum.planning.picture import draw

        return render(lambda: draw(self), path)

    def __repr__(self) -> str:
        return (
            f"Plan(status={self.status.value!r}, cost={self.cost:.6g}, gap={self.gap:.1e}, "
            f"purchases={len(self.purchases)}, seconds={self.seconds:.3g})"
        )
