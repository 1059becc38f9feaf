"""The progress bar at α = ∞."""

from torchnum.solvers.monitors.progress import ProgressMonitor
from torchnum.solvers.solution import Check


class SettledBar(ProgressMonitor):
    """Fills as sessions get their final rates: the gap, their worst, stays wide until the last."""

    def _fraction(self, check: Check) -> float:
        return check.step
