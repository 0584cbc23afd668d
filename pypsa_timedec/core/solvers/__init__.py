"""One small file per solver, behind one protocol."""
