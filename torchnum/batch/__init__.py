"""Many problems over one set of paths: batches, series and failures. See docs/planning.md."""

from torchnum.batch.api import balance, solve
from torchnum.batch.studies import failures, series
from torchnum.solvers.batch.results import Solutions

__all__ = ["Solutions", "balance", "failures", "series", "solve"]
