"""Pickles name this package. The code is in `torchnum.solvers.drivers.batch`."""
