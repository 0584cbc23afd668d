"""PyPSA's routines that solve several times: the rolling horizon and iterative expansion."""
