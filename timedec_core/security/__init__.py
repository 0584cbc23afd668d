"""Outage factors, and the search for violated post-outage limits."""
