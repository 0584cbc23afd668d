"""Local processes and Dask: the same answer, and nothing left behind."""

import math
import os
import signal
import subprocess
import sys
import tempfile
import textwrap
import time

import psutil
import pytest

from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.workers import messages
from pypsa_timedec.core.workers.local import LocalWorker
from pypsa_timedec.core.workers.pool import Call, Pool
from tests import reference
from tests.networks import meshed, with_features

OPTIMAL = ("ok", "optimal")


def network():
    n = meshed(hours=24)
    with_features(n, ["battery", "quadratic_costs"])
    return n


def workers_of(process):
    return [
        child
        for child in process.children(recursive=True)
        if "pypsa_timedec.core.workers.local" in " ".join(child.cmdline())
    ]


@pytest.fixture(scope="module")
def alone():
    n = network()
    assert n.optimize_timedec(horizon=4, workers=1, redispatch_limit=0.02) == OPTIMAL
    return reference.tables(n)


@pytest.fixture(autouse=True)
def nothing_left(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    yield
    assert not workers_of(psutil.Process())
    assert not messages._STORED_OBJECTS
    assert not [
        path for path in tmp_path.iterdir() if path.suffix != ".py" and "dask" not in path.name
    ]


@pytest.mark.parametrize("workers", [2, 3])
@pytest.mark.quick(1)
def test_the_answer_does_not_depend_on_the_worker_count(alone, workers):
    n, seen = network(), []
    count = lambda _: seen.append(len(workers_of(psutil.Process())))  # noqa: E731
    assert (
        n.optimize_timedec(horizon=4, workers=workers, redispatch_limit=0.02, callback=count)
        == OPTIMAL
    )
    assert set(seen) == {workers}
    reference.assert_same_tables(alone, reference.tables(n))


def test_a_killed_worker_is_an_error():
    def kill(row):
        for worker in workers_of(psutil.Process()):
            worker.kill()

    n = network()
    before = reference.tables(n)
    with pytest.raises(RuntimeError, match="worker process ended"):
        n.optimize_timedec(horizon=4, workers=2, callback=kill)
    reference.assert_same_tables(before, reference.tables(n))


class Endless:
    """Unpickles to the `time` module, whose `sleep` stands in for a long solve."""

    def __reduce__(self):
        return __import__, ("time",)


def test_the_deadline_ends_a_call_that_would_never_return():
    with pytest.raises(TimeLimitError), Pool(lambda: [LocalWorker()], time.time() + 1) as pool:
        pool.run([Call(Endless, "sleep", (10_000,))])


@pytest.mark.parametrize("count", [0, 2])
def test_released_objects_are_freed_and_the_others_stay(count):
    def stored():
        return sum(map(len, messages._STORED_OBJECTS.values()))

    workers = [LocalWorker() for _ in range(count)]
    with Pool(lambda: workers, math.inf) as pool:
        pops = [Call(lambda: [1, 2, 3], "pop", key=key) for key in "abcd"]
        assert pool.run(pops) == [3, 3, 3, 3]
        pool.release(["a", "c", "never stored"])
        census = messages.Request("", None, stored, "__call__", ())
        assert stored() + sum(worker.call(census) for worker in workers) == 2
        assert pool.run(pops) == [3, 2, 3, 2]


@pytest.mark.parametrize("seconds", [0.0, 100.0])
def test_calls_that_share_a_message_are_each_served_once(monkeypatch, seconds):
    monkeypatch.setattr("pypsa_timedec.core.workers.pool.BATCH_SECONDS", seconds)
    with Pool(lambda: [LocalWorker(), LocalWorker()], math.inf) as pool:
        pops = [Call(lambda k=k: [k + 200, k + 100, k], "pop", key=k) for k in range(100)]
        assert [k for _ in range(3) for k in pool.run(pops)] == list(range(300))


@pytest.mark.parametrize("noise", ["print('hello')", "import os; os.write(1, b'x' * 10**6)"])
def test_output_at_interpreter_start_up_does_no_harm(tmp_path, monkeypatch, noise):
    (tmp_path / "sitecustomize.py").write_text(noise)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    with Pool(lambda: [LocalWorker()], time.time() + 60) as pool:
        assert pool.run([Call(lambda: "a" * 10**6, "count", ("a",))]) == [10**6]


SCRIPT = """
    import pypsa_timedec
    print("imported", flush=True)
    n = pypsa_timedec.examples.ieee118(12, ramp_limit=0.05)
    try:
        print(n.optimize_timedec(horizon=3, workers=2, {arguments}))
    except KeyboardInterrupt:
        print("interrupted", n.generators_t.p.empty)
"""


def start(tmp_path, arguments):
    script = tmp_path / "script.py"
    script.write_text(textwrap.dedent(SCRIPT.format(arguments=arguments)))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, script], cwd=tmp_path, start_new_session=True, **pipes)


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_is_quiet_when_redirected(tmp_path):
    out, err = start(tmp_path, "").communicate(timeout=300)
    assert out == "imported\n('ok', 'optimal')\n"
    assert "\r" not in err and "HiGHS" not in err


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("how", ["ctrl-c", "killed parent"])
@pytest.mark.quick(1)
@pytest.mark.slow
def test_an_interrupted_script_leaves_no_process(tmp_path, how):
    script = start(
        tmp_path,
        "polish=False, rho=1e-9, max_iterations=10**9, "
        "callback=lambda _: print('pass', flush=True)",
    )
    assert [script.stdout.readline(), script.stdout.readline()] == ["imported\n", "pass\n"]
    workers = workers_of(psutil.Process(script.pid))
    assert len(workers) == 2
    if how == "ctrl-c":
        os.killpg(script.pid, signal.SIGINT)
    else:
        script.kill()
    out, err = script.communicate(timeout=120)
    assert how != "ctrl-c" or (out.endswith("interrupted True\n") and "Traceback" not in err)
    assert all(
        worker.status() == psutil.STATUS_ZOMBIE for worker in psutil.wait_procs(workers, 5)[1]
    )


@pytest.mark.slow
def test_dask_gives_the_same_answer_and_survives_a_killed_worker(alone):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        n = network()
        assert n.optimize_timedec(horizon=4, client=client, redispatch_limit=0.02) == OPTIMAL
        reference.assert_same_tables(alone, reference.tables(n), atol=1e-6)
        assert not any(client.run(lambda: len(messages._STORED_OBJECTS)).values())

        victims = list(client.run(os.getpid).values())[:1]

        def kill(row):
            if row["iteration"] == 2 and victims:
                psutil.Process(victims.pop()).kill()

        again = network()
        assert (
            again.optimize_timedec(
                horizon=4, client=client, redispatch_limit=0.02, polish=False, callback=kill
            )
            == OPTIMAL
        )
        assert not victims and again.objective == pytest.approx(n.objective, rel=1e-6)
