"""Real-time control: a live problem, whose sessions come and go between solves."""
