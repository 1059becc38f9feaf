"""Benchmarks, the paper's experiments and worked examples. Run each with `python -m`."""
