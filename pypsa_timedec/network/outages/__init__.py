"""Choose the outages, and state what each must survive."""
