"""Tell which Dask workers are lost, and keep the scheduler from taking the others as idle."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping
from typing import Any

from pypsa_timedec.core.stopping import has_passed

#: A worker is lost once it has been frozen or paused for this long. Dask's configuration can
#: change the first figure, under `TIMEOUT_KEY`. The second holds after the time limit.
TIMEOUT_SECONDS, LATE_TIMEOUT_SECONDS = 60.0, 10.0
TIMEOUT_KEY = "timedec.worker-timeout"
POLL_SECONDS = 0.1


class Liveness:
    """Times are those of this process's clock, which need not agree with the scheduler's."""

    def __init__(self, deadline: float) -> None:
        from dask import config, utils

        self._timeout = utils.parse_timedelta(config.get(TIMEOUT_KEY, TIMEOUT_SECONDS))
        self._deadline, self._lock = deadline, threading.Lock()
        #: By address: its latest heartbeat and when that was first seen, and when its pause was.
        self._heartbeats: dict[str, tuple[float, float]] = {}
        self._pauses: dict[str, float] = {}

    def of(self, workers: Mapping[str, Any], must_run_tasks: bool) -> set[str]:
        """Return the workers that are not lost, from their entries in `Client.scheduler_info`."""
        now, timeout = time.monotonic(), self._timeout
        if has_passed(self._deadline):
            timeout = min(timeout, LATE_TIMEOUT_SECONDS)
        with self._lock:
            for address, worker in workers.items():
                if self._heartbeats.get(address, (None,))[0] != worker["last_seen"]:
                    self._heartbeats[address] = worker["last_seen"], now
            paused = (a for a, worker in workers.items() if worker["status"] == "paused")
            self._pauses = pauses = {address: self._pauses.get(address, now) for address in paused}
            return {
                address
                for address in workers
                if now - self._heartbeats[address][1] < timeout
                and not (must_run_tasks and now - pauses.get(address, now) >= timeout)
            }


def occupy() -> None:
    """Run as a task until it is released, without taking one of the worker's threads.

    Calls on actors are no work to the scheduler, nor is the time between our tasks. It would shut
    down at its `idle_timeout`, and an adaptive cluster would retire the worker with our data.
    """
    from distributed import get_worker, secede

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    secede()
    while task.state in ("executing", "long-running") and "clos" not in worker.status.name:
        time.sleep(POLL_SECONDS)
