"""Clusters that are empty, adaptive, lost, or made of this process's threads."""

import logging
import math
import os
import sys
import time

import dask
import linopy
import pytest

from pypsa_timedec.core.workers.cluster import Cluster
from pypsa_timedec.core.workers.pool import Call, Pool
from tests.test_keywords import needs, two_plants

distributed = pytest.importorskip("distributed")


def threads(count, **options):
    return distributed.LocalCluster(
        n_workers=count, threads_per_worker=1, processes=False, dashboard_address=None, **options
    )


def test_an_adaptive_cluster_scales_up_from_zero():
    with threads(0) as cluster, distributed.Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=10)
        n = two_plants()
        assert n.optimize_timedec(horizon=1, client=client, time_limit=60) == ("ok", "optimal")
        assert n.objective == pytest.approx(7000)


def test_waiting_for_workers_ends_with_the_time_limit():
    with threads(0) as cluster, distributed.Client(cluster) as client:
        outcome = two_plants().optimize_timedec(client=client, time_limit=0.3)
        assert outcome == ("warning", "time_limit")


@pytest.mark.parametrize("when", ["between calls", "during a call"])
def test_a_lost_scheduler_is_named(when):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "500ms"}),
        threads(1, protocol="tcp", host="127.0.0.1") as cluster,
        distributed.Client(cluster.scheduler_address, timeout=1) as client,
        Pool(Cluster(client, math.inf), math.inf) as pool,
    ):
        if when == "between calls":
            cluster.sync(cluster.scheduler.close)
            while client.status != "closed":
                time.sleep(0.05)
        else:
            cluster.loop.add_callback(cluster.loop.call_later, 0.2, cluster.scheduler.close)
        with pytest.raises(ConnectionError, match="lost its scheduler"):
            pool.run([Call(lambda: time.sleep, "__call__", (1,))])


@pytest.mark.slow
def test_threaded_workers_leave_the_process_as_it_was(capfd, monkeypatch):
    needs("gurobi")
    monkeypatch.setattr("pypsa_timedec.network.reading.recipe.SPARSE_FROM", 0)

    def state():
        return sys.stdout, os.fstat(1).st_ino, logging.root.manager.disable, repr(linopy.options)

    n, before = two_plants(hours=4), state()
    with threads(4) as cluster, distributed.Client(cluster) as client:
        outcome = n.optimize_timedec(horizon=1, stretch=1, client=client, solver_name="gurobi")
    assert outcome == ("ok", "optimal") and n.objective == pytest.approx(14000)
    assert state() == before
    assert capfd.readouterr().out == ""


def test_large_and_small_requests_and_failures_arrive():
    with (
        threads(1) as cluster,
        distributed.Client(cluster) as client,
        Pool(Cluster(client, math.inf), math.inf) as pool,
    ):
        calls = [Call(lambda size=size: "a" * size, "count", ("a",)) for size in (1, 10**6)]
        assert pool.run(calls) == [1, 10**6]
        with pytest.raises(IndexError):
            pool.run([Call(list, "pop")])


def test_replies_that_travel_for_longer_than_a_poll_arrive(monkeypatch):
    monkeypatch.setattr("pypsa_timedec.core.workers.cluster.POLL_SECONDS", 1e-3)
    with (
        threads(3) as cluster,
        distributed.Client(cluster) as client,
        Pool(Cluster(client, math.inf), math.inf) as pool,
    ):
        replies = pool.run([Call(lambda: "a", "__mul__", (10**7 + k,)) for k in range(6)])
    assert [len(reply) for reply in replies] == [10**7 + k for k in range(6)]


@pytest.mark.quick(1)
@pytest.mark.parametrize("size", [1, 10**6])
def test_a_paused_worker_is_lost_after_the_wait(size):
    with (
        dask.config.set({"timedec.worker-timeout": "1500ms"}),
        threads(2, memory_limit=0) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        Pool(Cluster(client, math.inf), math.inf) as pool,
    ):
        paused = next(iter(cluster.workers.values()))
        cluster.loop.add_callback(setattr, paused, "status", distributed.Status.paused)
        assert pool.run([Call(lambda: "a" * size, "count", ("a",))] * 4) == [size] * 4
        assert len(pool) == 1
