import contextlib
import gc
import logging
from collections import Counter
from dataclasses import replace

import matplotlib
import pypsa
import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

import pypsa_timedec  # noqa: F401

matplotlib.use("Agg")
# Collecting garbage among the imports, again and again, slows PyPSA's builds.
gc.freeze()
gc.set_threshold(50_000)
threadpool_limits(1)  # Tests run side by side.
for option, value in [
    ("api.legacy_string_dtype", True),
    ("params.optimize.include_objective_constant", False),
]:
    with contextlib.suppress(AttributeError):  # Older versions lack them.
        pypsa.set_option(option, value)
for noisy in ("pypsa", "linopy"):
    logging.getLogger(noisy).setLevel(logging.ERROR)
# In PyPSA 1.1, a link's further ports change all networks' defaults, and spoil the earlier ones.
pypsa.Network().add("Link", "ports", bus2="", bus3="")

settings.register_profile(
    "seeded",
    derandomize=True,
    phases=[Phase.generate],
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """PyPSA takes a second to build even a tiny model, so most cases wait for `-m slow`."""
    seen = Counter()
    for item in items:
        if (quick := item.get_closest_marker("quick")) and not item.get_closest_marker("slow"):
            seen[item.function] += 1
            if seen[item.function] > quick.args[0]:
                item.add_marker("slow")


@pytest.fixture
def as_if_large(monkeypatch):
    """Make small networks take the paths that large ones do."""
    monkeypatch.setattr("pypsa_timedec.network.reading.recipe.SPARSE_FROM", 0)
    monkeypatch.setattr("pypsa_timedec.network.reading.cycles.MANY_BUSES", 0)
    monkeypatch.setattr("pypsa_timedec.network.writing.angles.MANY_BUSES", 0)
    monkeypatch.setattr("pypsa_timedec.core.arrays.CHUNK", 100)
    monkeypatch.setattr("pypsa_timedec.core.screening.tuning.SPARE_COLUMNS", 1)
    monkeypatch.setattr("pypsa_timedec.core.screening.tuning.PER_VIOLATION", 1)
    monkeypatch.setattr("pypsa_timedec.core.screening.tuning.QUOTA", 1)


@pytest.fixture
def as_if_tightly_tied(monkeypatch):
    tie_tightly(monkeypatch)


def tie_tightly(monkeypatch):
    """Send small networks to the interior-point method."""
    monkeypatch.setattr("pypsa_timedec.core.structure.strong_coupling", lambda _: ["storage"])
    monkeypatch.setattr("pypsa_timedec.core.structure.PIVOT_WORK", float("inf"))


def cut_into_blocks(monkeypatch, count):
    """Cut small problems as the interior-point method cuts large ones."""
    name = "pypsa_timedec.core.ipm.hosts._count"
    monkeypatch.setattr(name, lambda problem, _: min(count, problem.n_snapshots))


def retune(monkeypatch, attempts=("FAST", "SAFE"), **constants):
    from pypsa_timedec.core.ipm import tuning

    for name in attempts:
        monkeypatch.setattr(tuning, name, replace(getattr(tuning, name), **constants))
