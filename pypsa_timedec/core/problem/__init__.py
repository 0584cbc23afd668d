"""The dispatch problem as sparse arrays, free of PyPSA and of solvers."""
