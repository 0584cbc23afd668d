"""The interior-point method with its blocks on the workers of a Dask cluster."""

import logging
import os
import re
import signal
import time
from contextlib import contextmanager

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

from pypsa_timedec import audit_contingencies
from pypsa_timedec.core.ipm import on_cluster, path
from pypsa_timedec.core.ipm.block import TimeBlock
from pypsa_timedec.core.workers.actors import ActorWrapper
from tests import reference
from tests.conftest import cut_into_blocks, retune
from tests.networks import expandable, meshed, needs_pypsa, sector_coupled, with_features

OPTIMAL = ("ok", "optimal")
pytestmark = pytest.mark.usefixtures("as_if_tightly_tied")


@pytest.fixture
def cluster(tmp_path):
    """Start clusters, and check that nothing is left on them."""

    def n_actors(dask_worker):  # Local, so that a small worker need not import PyPSA for it.
        return len(dask_worker.state.actors)

    @contextmanager
    def started(count, processes=False, is_default=True, **options):
        options |= {"n_workers": count, "threads_per_worker": 1, "processes": processes}
        with (
            dask.config.set({"temporary-directory": str(tmp_path)}),
            LocalCluster(**options, dashboard_address=None, silence_logs=logging.CRITICAL) as local,
            Client(local, set_as_default=is_default) as client,
        ):
            yield client
            give_up = time.time() + 10
            while local.scheduler.tasks or any(client.run(n_actors).values()):
                assert time.time() < give_up
                time.sleep(0.05)

    return started


def n_blocks(dask_worker):
    return sum(len(wrapper._wrapped.blocks) for wrapper in dask_worker.state.actors.values())


def with_storage(scenarios=False, periods=False):
    n = expandable(hours=12)
    arguments = with_features(n, ["battery", "cyclic_reservoir", "co2_cap"])
    if scenarios:
        needs_pypsa("1.4", "ramp limits beside scenarios and capacities")
        n.set_scenarios({"calm": 0.4, "windy": 0.6})
    if periods:
        n.investment_periods, arguments["multi_investment_periods"] = [2030, 2040], True
    return n, arguments


@pytest.mark.parametrize(
    ("count", "kind", "stretch"),
    [(3, {}, None), (2, {"scenarios": True}, 6), (5, {"periods": True}, None), (1, {}, 4)],
)
@pytest.mark.quick(1)
def test_the_optimum_is_that_of_one_solve(cluster, count, kind, stretch):
    n, arguments = with_storage(**kind)
    expected = n.copy()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pypsa_timedec.core.structure.PIVOT_WORK", 0.0)
        assert expected.optimize_timedec(**arguments) == OPTIMAL
    assert "interior" not in expected.timedec.solvers
    with cluster(count, is_default=count == 2) as client:
        assert n.optimize_timedec(client=client, horizon=2, stretch=stretch, **arguments) == OPTIMAL
    assert list(n.timedec.solvers) == ["interior"] and n.timedec.workers == count
    assert n.objective == pytest.approx(expected.objective, rel=1e-6)
    assert audit_contingencies(n)["loading"].max() < 1 + 1e-5


@pytest.mark.slow
def test_threads_take_the_same_steps(cluster, monkeypatch):
    cut_into_blocks(monkeypatch, 4)
    n, on_threads = sector_coupled(), sector_coupled()
    assert on_threads.optimize_timedec() == OPTIMAL
    with cluster(4) as client:
        assert n.optimize_timedec(client=client) == OPTIMAL
    np.testing.assert_array_equal(*(m.timedec.history["cost"] for m in (n, on_threads)))
    reference.assert_same_optimum(n, reference.solve(sector_coupled()))


@pytest.mark.slow
def test_the_bytes_of_a_step_do_not_grow_with_the_horizon(cluster, monkeypatch):
    sent, answer = [0], ActorWrapper.answer

    def counted(wrapper, request):
        reply = answer(wrapper, request)
        sent[-1] += len(request) + len(reply)
        return reply

    def in_a_step(hours):
        sent[:] = [0]
        n = sector_coupled(hours=hours)
        assert n.optimize_timedec(client=client, callback=lambda _: sent.append(0)) == OPTIMAL
        return np.mean(sent[1:-1])

    monkeypatch.setattr(ActorWrapper, "answer", counted)
    with cluster(2) as client:
        assert 0 < in_a_step(480) < 1.5 * in_a_step(48)


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("lost", "step", "is_saved"), [(0, 7, True), (2, 7, False), (1, 1, True), (1, 3, True)]
)
def test_a_lost_worker_costs_the_steps_since_the_saved_iterate(
    cluster, monkeypatch, caplog, lost, step, is_saved
):
    monkeypatch.setattr(on_cluster, "REPLACEMENT_SECONDS", 0)
    monkeypatch.setattr(path, "BACKUP_SECONDS", 0 if is_saved else 1000)
    monkeypatch.setattr("pypsa_timedec.core.checkpoints.TIME_SHARE", np.inf)
    (n, _), steps = with_storage(), []

    def lose_a_worker(row):
        steps.append(row["cost"])
        if len(steps) == step:
            workers = sorted(client.cluster.workers.values(), key=lambda worker: worker.address)
            client.cluster.sync(workers[lost].close)

    undisturbed = n.copy()
    with cluster(3) as client:
        assert n.optimize_timedec(client=client, callback=lose_a_worker) == OPTIMAL
        # The number of steps depends on the blocks, so compare on the workers that are left.
        assert undisturbed.optimize_timedec(client=client) == OPTIMAL
    assert n.objective == pytest.approx(undisturbed.objective, rel=1e-6)
    assert list(n.timedec.solvers) == ["interior"]
    assert ("last saved iterate" if is_saved else "its start") in caplog.text
    nearest = np.abs(np.subtract(steps[:step], steps[step])).argmin()
    assert nearest == (step - 1 if is_saved else 0)
    assert len(steps) <= len(undisturbed.timedec.history) + (4 if is_saved else step + 1)


@pytest.mark.slow
@pytest.mark.parametrize("time_limit", [None, 25])
def test_a_frozen_worker_is_lost_after_the_wait(cluster, monkeypatch, time_limit):
    monkeypatch.setattr(on_cluster, "REPLACEMENT_SECONDS", 0)
    n, frozen = sector_coupled(hours=96), []

    def freeze(row):
        if not frozen and row["gap"] < 0.1:
            frozen.append(max(client.run(os.getpid).values()))
            os.kill(frozen[0], signal.SIGSTOP)

    wait = {} if time_limit else {"timedec.worker-timeout": "4s"}
    with cluster(2, processes=True) as client, dask.config.set(wait):
        try:
            outcome = n.optimize_timedec(client=client, callback=freeze, time_limit=time_limit)
        finally:
            os.kill(frozen[0], signal.SIGCONT)
    assert outcome == (("warning", "time_limit") if time_limit else OPTIMAL)
    if not time_limit:
        reference.assert_same_optimum(n, reference.solve(sector_coupled(hours=96)))


@pytest.mark.slow
def test_a_cluster_is_not_idle_between_steps(cluster, caplog):
    def dawdle(_):
        if not counts:
            client.cluster.adapt(minimum=1, maximum=2, interval="50ms", wait_count=2)
            client.cluster.scheduler.idle_timeout = 0.5
            time.sleep(2)
            client.cluster.scheduler.idle_timeout = None
        counts.append(len(client.nthreads()))

    counts = []
    with cluster(2, scheduler_kwargs={"idle_timeout": "1000s"}) as client:
        client.cluster.scheduler.periodic_callbacks["idle-timeout"].callback_time = 100
        assert sector_coupled().optimize_timedec(client=client, callback=dawdle) == OPTIMAL
    assert set(counts) == {2} and "lost" not in caplog.text


@pytest.mark.slow
def test_processes_hold_the_blocks_and_one_is_killed(cluster, caplog):
    n, held = sector_coupled(hours=96), []

    def kill_a_worker(row):
        if not held and row["gap"] < 0.1:
            held.extend(client.run(n_blocks).values())
            os.kill(max(client.run(os.getpid).values()), 9)

    with cluster(2, processes=True) as client:
        assert n.optimize_timedec(client=client, callback=kill_a_worker) == OPTIMAL
    assert held == [1, 1] and "A worker was lost" in caplog.text
    reference.assert_same_optimum(n, reference.solve(sector_coupled(hours=96)))


def test_ctrl_c_leaves_nothing_on_the_cluster(cluster):
    def interrupt(row):
        if row["gap"] < 0.1:
            raise KeyboardInterrupt

    n = sector_coupled()
    with cluster(2) as client, pytest.raises(KeyboardInterrupt):
        n.optimize_timedec(client=client, callback=interrupt)
    assert n.generators_t.p.empty


def test_a_time_limit_stops_busy_workers_and_leaves_the_best_dispatch(cluster, monkeypatch):
    retune(monkeypatch, screen_always_after=0.0)
    n, factorise = meshed(hours=24), TimeBlock.factorise
    with_features(n, ["battery", "cyclic_reservoir"])

    def for_ever(block):
        monkeypatch.setattr(time, "time", lambda now=time.time: now() + 100)
        while not block._threads.stop[0]:
            time.sleep(0.01)
        return factorise(block)

    def slow_down(row):
        if row["gap"] < 1e-2:
            monkeypatch.setattr(TimeBlock, "factorise", for_ever)

    with cluster(2) as client:
        outcome = n.optimize_timedec(client=client, time_limit=90, callback=slow_down)
    assert outcome == ("ok", "time_limit") and 1e-6 < n.timedec.gap < 2e-2
    assert audit_contingencies(n)["loading"].max() < 1 + 1e-5


@pytest.mark.slow
def test_a_model_too_large_is_refused_with_the_workers_that_it_needs(cluster, monkeypatch):
    def solve(count):
        with cluster(count) as client:
            return n.optimize_timedec(client=client, callback=steps.append)

    n, steps = sector_coupled(hours=200), []
    monkeypatch.setattr(
        "pypsa_timedec.core.workers.cluster.Cluster.free_bytes",
        lambda cluster: dict.fromkeys(cluster.threads(), 1e6),
    )
    with pytest.raises(MemoryError, match=r"It needs \d+ workers") as refusal:
        solve(1)
    assert not steps and n.generators_t.p.empty
    assert solve(int(re.search(r"needs (\d+) workers", str(refusal.value))[1])) == OPTIMAL


@pytest.mark.slow
def test_dasks_memory_limit_counts(cluster):
    with (
        cluster(2, processes=True, memory_limit="400MB") as client,
        pytest.raises(MemoryError, match="on each of 2 workers"),
    ):
        sector_coupled(hours=60_000).optimize_timedec(client=client)
