"""Project the run time on many workers, from the times and message sizes of one run.

    python examples/benchmarks/projection.py [--networks FOLDER] CASE ...

Each pass is scheduled call by call on the worker that is free first. All that the
coordinating process does stays serial, and so do its messages.
"""

import argparse
import heapq
import logging
import pickle
import time
from pathlib import Path
from statistics import mean
from unittest.mock import patch

from cases import CASES

from pypsa_timedec.workers import pool

#: Assumed: a 10 Gbit/s link, and the scheduler's latency for one call.
BYTES_PER_SECOND, SECONDS_PER_CALL = 1.25e9, 0.02
WORKERS = [1, 8, 32, 128, 256]


def record(n) -> tuple[float, list[list[tuple[float, int]]]]:
    """Return the serial seconds, and each pass's calls as (seconds, bytes)."""
    passes, run, serve = [], pool.Pool.run, pool.serve

    def new_pass(*args, **kwargs):
        passes.append([])
        return run(*args, **kwargs)

    def measured(request):
        size, start = len(pickle.dumps(request)), time.perf_counter()
        result = serve(request)
        passes[-1].append((time.perf_counter() - start, size + len(pickle.dumps(result))))
        return result

    with patch.object(pool.Pool, "run", new_pass), patch.object(pool, "serve", measured):
        n.optimize_timedec(workers=1)
    return float(n.timedec.timings.sum()) - sum(
        seconds for calls in passes for seconds, _ in calls
    ), passes


def makespan(calls: list[tuple[float, int]], workers: int) -> float:
    free = [0.0] * workers
    for seconds, _ in calls:
        heapq.heapreplace(free, free[0] + seconds + SECONDS_PER_CALL)
    return max(free) + sum(size for _, size in calls) / BYTES_PER_SECOND


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "cases", nargs="+", choices=[name for name, case in CASES.items() if case.outages is None]
    )
    parser.add_argument("--networks", type=Path, default=Path())
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in arguments.cases:
        serial, passes = record(CASES[name].build(arguments.networks))
        print(f"{name}: {serial:.1f} s serial")
        for calls in filter(None, passes):
            seconds, sizes = zip(*calls, strict=True)
            print(
                f"  {len(calls)} calls, mean {mean(seconds):.3f} s and {mean(sizes) / 1e3:.1f} kB"
            )
        print(
            "  projected:",
            {
                count: round(serial + sum(makespan(calls, count) for calls in passes), 1)
                for count in WORKERS
            },
        )
