"""Sub-horizons and windows: how a problem is cut, and how its subproblems are solved."""
