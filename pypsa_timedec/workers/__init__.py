"""Where the pieces live: in this process, in local processes, or on Dask."""
