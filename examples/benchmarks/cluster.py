"""The interior-point method on a `LocalCluster` of processes, with the Chinese year.

    python examples/benchmarks/cluster.py FOLDER speed | memory | traffic | projection

FOLDER holds the reference networks. The peak memory on threads is that of run.py's china-3-n0.
"""

import argparse
import contextlib
import logging
import os
import resource
import time
import warnings
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from networks import every

from pypsa_timedec.core.ipm.host import Host
from pypsa_timedec.core.ipm.on_cluster import OnCluster
from pypsa_timedec.core.ipm.partition import BlockPartition
from pypsa_timedec.core.ipm.seam import Seam, halves
from pypsa_timedec.core.presolve.presolve import Presolve
from pypsa_timedec.core.problem.scaled import Scaled
from pypsa_timedec.core.threads import Threads
from pypsa_timedec.network.reading.extract import extract_model

HOURS = 8760


def china(folder: Path, step: int):
    return every("china-sector", step)(folder)


@contextlib.contextmanager
def workers(count: int):
    options = {"threads_per_worker": 1, "dashboard_address": None, "silence_logs": logging.ERROR}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
        yield client


def timed(n, **arguments) -> float:
    start = time.perf_counter()
    outcome = n.optimize_timedec(branch_outages=[], **arguments)
    seconds, report = time.perf_counter() - start, n.timedec
    print(f"{outcome[1]}: {seconds:.1f} s, {len(report.history)} steps, cost {report.cost:.10g}")
    print(report.timings.round(1).to_dict(), flush=True)
    return seconds


def cpu_seconds() -> float:
    return sum(os.times()[:2])


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def speed(folder: Path) -> None:
    on_threads, n = timed(china(folder, 25), workers=2), china(folder, 25)
    with workers(2) as client:
        before = np.array([cpu_seconds(), sum(client.run(cpu_seconds).values())])
        seconds = timed(n, client=client)
        used = np.array([cpu_seconds(), sum(client.run(cpu_seconds).values())]) - before
    print(f"{seconds / on_threads:.2f} times as long, {used[1] / used.sum():.0%} CPU in workers")


def memory(folder: Path) -> None:
    def note(row):
        print(f"gap {row['gap']:.1e}, caller {peak_gb():.2f} GB", flush=True)

    with workers(8) as client:
        timed(china(folder, 3), client=client, stretch="14D", callback=note)
        print(f"caller {peak_gb():.2f} GB, workers {max(client.run(peak_gb).values()):.2f} GB")


def traffic(folder: Path, steps: int = 12) -> None:
    """Count all that passes the loopback device, Dask's own messages too."""

    def note(_):
        sent.append(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)
        if len(sent) == 1:
            spy.reset_mock()
        if len(sent) > steps:
            raise KeyboardInterrupt

    with (
        workers(2) as client,
        patch.object(OnCluster, "call", autospec=True, side_effect=OnCluster.call) as spy,
    ):
        for step in (250, 25):
            sent = []
            with contextlib.suppress(KeyboardInterrupt):
                china(folder, step).optimize_timedec(
                    branch_outages=[], client=client, callback=note
                )
            calls = Counter(call.args[1].__name__ for call in spy.call_args_list)
            print(f"every {step}th hour: {np.diff(sent).mean() / 1e6:.2f} MB in a step", end=", ")
            print({name: round(count / steps, 1) for name, count in calls.items()})


def projection(folder: Path) -> None:
    """Count a factorisation of every 25th hour, and scale the blocks up to all hours."""
    n, threads = china(folder, 25), Threads(1)
    unscaled, _ = extract_model(n.optimize.create_model(), n.snapshots)
    problem = Presolve(Scaled.of(unscaled).problem, 1e-6).problem
    whole = BlockPartition(problem, 1)
    (host := Host(threads)).build(range(1), whole.part, 1e-6)
    total, rows = host.effort().work * HOURS / len(n.snapshots), {}
    for count in (1, 8, 32, 128):
        border, runs = BlockPartition(problem, count).border, [range(count)]
        for blocks in runs:
            runs += halves(blocks) if len(blocks) > 1 else []
        work = {run: Seam(border, run, threads).solver.work for run in runs if len(run) > 1}
        sent = {run: 4 * len(border.around(halves(run)[1])) ** 2 for run in work}
        levels = pd.DataFrame({"work": work.values(), "sent": sent.values()}, map(len, work))
        on_path, block = levels.groupby(level=0).max().sum(), (total - sum(work.values())) / count
        rows[count] = {
            "block": block,
            "seams on the path": on_path["work"],
            "gain": total / (block + on_path["work"]),
            "gain with all seams in one process": total / (block + sum(work.values())),
            "MB on the path": on_path["sent"] / 1e6,
            "MB in all": sum(sent.values()) / 1e6,
        }
    print(pd.DataFrame(rows).map("{:.3g}".format))


if __name__ == "__main__":
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (speed, memory, traffic, projection)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", choices=parts)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.folder)
