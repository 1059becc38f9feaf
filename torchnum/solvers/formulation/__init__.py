"""What is solved: a session term, a link term and a routing, prepared as an `Instance`."""
