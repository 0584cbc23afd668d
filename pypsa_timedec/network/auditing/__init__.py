"""Check a solved network against outages."""
