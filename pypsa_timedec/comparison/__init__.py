"""This package beside PyPSA's own solves."""
