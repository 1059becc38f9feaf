"""Where released pickles look for `Solutions`."""

from torchnum.solvers.drivers.batch.results import Solutions

__all__ = ["Solutions"]
