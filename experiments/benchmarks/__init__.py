"""The benchmarks behind docs/benchmarks.md. `python -m experiments.benchmarks` runs them all."""
