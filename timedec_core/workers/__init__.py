"""Where the subproblems live: in this process, in local processes, or on Dask."""
