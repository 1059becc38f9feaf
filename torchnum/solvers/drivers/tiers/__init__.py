"""Strict tiers: a lexicographic optimum, found by one solve for each tier."""
