"""Build a long horizon from several smaller PyPSA models."""
