"""Sessions that come and go: the traffic, and a replay of it."""
