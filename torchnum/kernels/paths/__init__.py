"""Path search, written once in the subset of Python that Numba compiles.

The functions allocate nothing and only index their arguments, so the same code runs interpreted on
memoryviews, for a small network, and compiled on arrays, and finds the same paths either way.
"""
