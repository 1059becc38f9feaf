"""The proof beside every answer, and the tests behind "optimal"."""
