"""A request to stop acts as a deadline that has passed, in this process and in its workers."""

import math
import os
import signal
import sys
import time

import pytest

from pypsa_timedec.core import Context, Settings, TimeLimitError, Tolerances
from pypsa_timedec.core.context import ProgressOnlyObserver
from pypsa_timedec.core.stopping import NEVER, has_passed, stop_request
from pypsa_timedec.core.threads import Threads
from pypsa_timedec.core.workers import Call, pool_for

TOLERANCES = Tolerances(1e-6, 1e-6)


def test_only_work_without_a_deadline_goes_on():
    settings = Settings(TOLERANCES, deadline=math.inf)
    with stop_request.allowed(), pool_for(1, None, 1, 1, math.inf) as pool, Threads(1) as threads:
        context = Context(TOLERANCES, settings, pool, ProgressOnlyObserver())
        calls = [Call(list, "copy")]
        stop_request.make()
        with context.without_deadline() as untimed:
            assert untimed.settings.seconds_left() == math.inf and not untimed.has_spent(0.5)
            assert pool.run(calls) == [[]]
            threads.run(lambda: time.sleep(0.1), untimed.settings.deadline)
        assert context.has_spent(0.5)
        for work in (
            settings.seconds_left,
            lambda: pool.run(calls),
            lambda: threads.run(lambda: time.sleep(1), settings.deadline),
        ):
            with pytest.raises(TimeLimitError):
                work()
    assert settings.seconds_left() == math.inf


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught")
def test_a_busy_worker_survives_sigterm_and_learns_of_the_request():
    def work(never):
        os.kill(os.getpid(), signal.SIGTERM)
        give_up = time.time() + 30
        while not has_passed(give_up):
            time.sleep(0.01)
        return has_passed(math.inf), has_passed(never)

    with stop_request.allowed(), pool_for(2, None, 2, 1, math.inf) as pool:
        calls = [Call(lambda: work, "__call__", (NEVER,))] * 2
        assert pool.run(calls, lambda _: stop_request.make(), timed=False) == [(True, False)] * 2
