"""Numba twins of the hot torch operations: arrays in, arrays out."""
