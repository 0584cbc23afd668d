"""Create the worker pool."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

from pypsa_timedec.core.workers.cluster import Cluster
from pypsa_timedec.core.workers.local import LocalWorker
from pypsa_timedec.core.workers.pool import Pool
from pypsa_timedec.core.workers.resources import available_bytes, available_cores

if TYPE_CHECKING:
    from distributed import Client

#: A worker process is worth its start-up time and memory from about this many variables.
VARIABLES_PER_WORKER = 20_000
#: The free memory that each default worker needs.
BYTES_PER_WORKER = 1_000_000_000


def pool_for(
    workers: int | None,
    client: Client | None,
    n_subhorizons: int,
    n_variables: int,
    deadline: float,
    with_pypsa: bool = False,
) -> Pool:
    if client is not None:
        if workers is not None:
            raise ValueError(
                "Pass either `workers` or `client`: a Dask cluster brings its own workers."
            )
        if not hasattr(client, "wait_for_workers"):
            raise TypeError(
                f"`client` must be a `dask.distributed.Client`, not {type(client).__name__}."
            )
        cluster = Cluster(client, deadline)
        return Pool(cluster, deadline, cluster=cluster)
    if workers is None:
        workers = min(
            available_cores(),
            available_bytes() // BYTES_PER_WORKER,
            n_variables // VARIABLES_PER_WORKER,
        )
    count = min(workers, n_subhorizons)
    list_workers = cache(
        lambda: [LocalWorker(with_pypsa) for _ in range(count)] if count > 1 else []
    )
    return Pool(list_workers, deadline, planned=count, threads=max(workers, 1))
