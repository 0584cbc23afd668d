"""The start file, which `basis_fn` writes and `warmstart_fn` reads."""
