"""Worked examples. Each runs as `python -m experiments.examples.<name> [--quick]`."""
