"""Compare this package with PyPSA's own solves."""
