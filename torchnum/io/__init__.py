"""Files in and out: networks, demands, result tables and plots."""
