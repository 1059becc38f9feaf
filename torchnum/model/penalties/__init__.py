"""The cost of a link's load. Each built-in penalty is one file."""
