"""Run calls in this process, in local ones, or on a Dask cluster."""

from pypsa_timedec.core.workers.factory import pool_for
from pypsa_timedec.core.workers.local import LocalWorker
from pypsa_timedec.core.workers.pool import Call, Pool
from pypsa_timedec.core.workers.resources import available_bytes, return_freed_memory

__all__ = [
    "Call",
    "LocalWorker",
    "Pool",
    "available_bytes",
    "pool_for",
    "return_freed_memory",
]
