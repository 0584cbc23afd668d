"""The interior-point method with its blocks on the workers of a Dask cluster."""

import logging
import os
import re
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

from pypsa_timedec import audit_contingencies
from pypsa_timedec.core.ipm import on_cluster
from pypsa_timedec.core.ipm.block import TimeBlock
from pypsa_timedec.core.workers.actors import ActorWrapper
from tests import reference
from tests.conftest import cut_into_blocks, retune
from tests.networks import expandable, meshed, needs_pypsa, sector_coupled, with_features

OPTIMAL = ("ok", "optimal")
pytestmark = pytest.mark.usefixtures("as_if_tightly_tied")


@pytest.fixture
def cluster(tmp_path):
    """Start clusters that keep their files in `tmp_path`, and check that nothing is left."""

    def n_actors(dask_worker):  # Local, so that a small worker need not import PyPSA for it.
        return len(dask_worker.state.actors)

    @contextmanager
    def started(count, processes=False, **options):
        options |= {"n_workers": count, "threads_per_worker": 1, "processes": processes}
        with (
            dask.config.set({"temporary-directory": str(tmp_path)}),
            LocalCluster(**options, dashboard_address=None, silence_logs=logging.CRITICAL) as local,
            Client(local) as client,
        ):
            yield client
            give_up = time.time() + 10
            while local.scheduler.tasks or any(client.run(n_actors).values()):
                assert time.time() < give_up
                time.sleep(0.05)
            assert not list(tmp_path.glob("timedec-*"))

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


@pytest.mark.quick(2)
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
    with cluster(count) as client:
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


@pytest.mark.quick(2)
@pytest.mark.parametrize(
    ("lost", "step", "disk"),
    [(0, 7, "shared"), (2, 7, "gone"), (1, 1, "shared"), (1, 7, "full")],
)
@pytest.mark.quick(1)
def test_a_lost_worker_changes_nothing(cluster, monkeypatch, caplog, tmp_path, lost, step, disk):
    monkeypatch.setattr(on_cluster, "REPLACEMENT_SECONDS", 0)
    monkeypatch.setattr(on_cluster, "CHECKPOINT_SPACING", 0)
    (n, _), steps = with_storage(), []

    def lose_a_worker(row):
        steps.append(row["cost"])
        if len(steps) == step:
            workers = sorted(client.cluster.workers.values(), key=lambda worker: worker.address)
            client.cluster.sync(workers[lost].close)
            for path in tmp_path.glob(f"timedec-*/{lost}-*") if disk == "gone" else []:
                path.unlink()

    def no_space(*_, **__):
        raise OSError("No space left on device")

    with cluster(3) as client:
        assert (undisturbed := n.copy()).optimize_timedec(client=client) == OPTIMAL
        if disk == "full":
            monkeypatch.setattr("pypsa_timedec.core.ipm.worker_host._WithoutThreads", no_space)
        assert n.optimize_timedec(client=client, callback=lose_a_worker) == OPTIMAL
    assert steps == undisturbed.timedec.history["cost"].tolist()
    repeated = int(re.search(r"Repeating (\d+)", caplog.text)[1])
    assert repeated <= on_cluster.CHECKPOINT_STEPS if disk == "shared" else repeated >= step
    assert ("No space left" in caplog.text) == (disk == "full")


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


def test_ctrl_c_leaves_nothing_on_the_cluster(cluster, tmp_path):
    def interrupt(_):
        if list(Path(tmp_path).glob("timedec-*/*")):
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
