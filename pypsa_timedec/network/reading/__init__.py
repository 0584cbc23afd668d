"""Build PyPSA's model, and read it as sparse arrays."""
