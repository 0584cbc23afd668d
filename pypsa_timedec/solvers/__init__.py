"""The user's own solver, through linopy, and the names of its options."""
