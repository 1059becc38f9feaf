"""Networks with named nodes, the search for their paths, and seeded generators."""
