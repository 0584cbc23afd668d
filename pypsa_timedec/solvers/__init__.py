"""The user's own solver, through linopy, and what it calls its options."""
