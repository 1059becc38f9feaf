"""The sweeps of the two coordinate methods."""
