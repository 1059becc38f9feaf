"""One reader for each format of network or demand file."""
