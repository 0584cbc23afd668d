"""Where the time goes when a limit ends the run."""

import pytest

from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.report.monitor import Monitor
from tests.networks import meshed, with_features


@pytest.mark.parametrize(
    ("stage", "arguments"),
    [
        ("start", {}),
        ("iterate", {"polish": False}),
        ("polish", {"init": "flat", "max_iterations": 1}),
    ],
)
def test_an_unfinished_pass_counts_to_its_stage(monkeypatch, stage, arguments):
    record = Monitor.record

    def cut_short(monitor, step):
        if step.stage == {"iterate": "a-app"}.get(stage, stage):
            monitor._last -= 1000  # As if the pass had taken that long.
            raise TimeLimitError
        return record(monitor, step)

    monkeypatch.setattr(Monitor, "record", cut_short)
    n = meshed(hours=12)
    with_features(n, ["battery"])
    n.optimize_timedec(horizon=3, **arguments)
    assert n.timedec.timings[stage] >= 1000
