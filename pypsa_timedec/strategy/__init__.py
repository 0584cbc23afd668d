"""Choose how to solve a problem, and see it through."""
