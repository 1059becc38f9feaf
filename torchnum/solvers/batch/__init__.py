"""Many problems over the same paths. Every tensor here has a row for each problem, or sample."""
