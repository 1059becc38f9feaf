"""What `series` and `failures` give back."""

from typing import TYPE_CHECKING

from torchnum.io.plot.picture import check_plot, render
from torchnum.io.report.failures import FailureSweep
from torchnum.io.report.snapshots import SeriesSweep
from torchnum.storage import StrPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SeriesReport(SeriesSweep):
    """The figures of every snapshot, with `summary()`, `write(folder)` and `plot(path)`."""

    def plot(self, path: StrPath | None = None) -> "Figure":
        """Draw the verdict, the worst case and the figures over time, and save it to any `path`."""
        return _plot(self, path)


class FailureReport(FailureSweep):
    """The figures of every failure, with `summary()`, `write(folder)` and `plot(path)`."""

    def plot(self, path: StrPath | None = None) -> "Figure":
        """Draw the verdict, the worst case and the worst failures, and save it to any `path`."""
        return _plot(self, path)


def _plot(sweep: SeriesSweep | FailureSweep, path: StrPath | None) -> "Figure":
    check_plot(path)
    from torchnum.io.plot.cases import draw_sweep

    return render(lambda: draw_sweep(sweep), path)
