"""Project the run time on many workers, from the times and message sizes of one run.

    python examples/benchmarks/projection.py [--networks FOLDER] [--horizon N] CASE ...

Each round is scheduled call by call on the worker that is free first, except that a stored
object stays with the worker that first took it. All that the coordinating process does stays
serial, and so do its messages.
"""

import argparse
import logging
import pickle
import time
import warnings
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path
from statistics import mean
from typing import NamedTuple
from unittest.mock import patch

from cases import CASES
from contenders import outages_of

from pypsa_timedec.workers import pool

#: Assumed: a 10 Gbit/s link, and the scheduler's latency for one message.
BYTES_PER_SECOND, SECONDS_PER_MESSAGE = 1.25e9, 0.02
WORKERS = [1, 2, 8, 32, 128, 256]


class Call(NamedTuple):
    method: str
    key: Hashable | None
    seconds: float
    size: int


def record(n, **arguments) -> tuple[float, list[list[Call]]]:
    """Return the serial seconds, and each round's calls. Pickling counts as serial."""
    rounds, run, serve = [], pool.Pool.run, pool.serve

    def new_round(*args, **kwargs):
        rounds.append([])
        return run(*args, **kwargs)

    def measured(request):
        size, start = len(pickle.dumps(request)), time.perf_counter()
        result = serve(request)
        seconds = time.perf_counter() - start
        size += len(pickle.dumps(result))
        rounds[-1].append(Call(request.method, request.key, seconds, size))
        return result

    start = time.perf_counter()
    with patch.object(pool.Pool, "run", new_round), patch.object(pool, "serve", measured):
        n.optimize_timedec(workers=1, **arguments)
    return time.perf_counter() - start - work(rounds), list(filter(None, rounds))


def work(rounds: list[list[Call]]) -> float:
    return sum(call.seconds for calls in rounds for call in calls)


def makespan(rounds: list[list[Call]], workers: int) -> float:
    """The calls on one worker's stored objects share a message."""
    homes, total = {}, 0.0
    for calls in rounds:
        busy = [0.0] * workers
        for worker in {homes[call.key] for call in calls if call.key in homes}:
            busy[worker] = SECONDS_PER_MESSAGE
        for call in sorted(calls, key=lambda call: call.key not in homes):
            if (worker := homes.get(call.key)) is None:
                worker = busy.index(min(busy))
                busy[worker] += SECONDS_PER_MESSAGE
                if call.key is not None:
                    homes[call.key] = worker
            busy[worker] += call.seconds
        total += max(busy) + sum(call.size for call in calls) / BYTES_PER_SECOND
    return total


def describe(serial: float, rounds: list[list[Call]]) -> None:
    total = serial + work(rounds)
    print(f"  serial: {serial:.1f} s of {total:.1f} s, a share of {serial / total:.0%}")
    kinds = defaultdict(list)
    for calls in rounds:
        kinds[calls[0].method, len(calls)].append(calls)
    for (method, count), alike in kinds.items():
        kilobytes = mean(call.size for calls in alike for call in calls) / 1e3
        print(
            f"  {len(alike)} round(s) of {count} {method!r} call(s): {work(alike):.1f} s in all, "
            f"{work(alike) / len(alike) / count:.3f} s and {kilobytes:.1f} kB for each call"
        )
    print("  projected:", {count: round(serial + makespan(rounds, count), 1) for count in WORKERS})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="+", choices=list(CASES), metavar="CASE")
    parser.add_argument("--networks", type=Path, default=Path())
    parser.add_argument("--horizon", type=int, help="a shorter one gives more parallel calls")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    for name in arguments.cases:
        n = CASES[name].build(arguments.networks)
        recorded = record(n, branch_outages=outages_of(CASES[name], n), horizon=arguments.horizon)
        print(f"{name}: {n.timedec.condition}, by {n.timedec.approach}")
        describe(*recorded)
