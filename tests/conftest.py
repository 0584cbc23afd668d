import logging

import matplotlib
import pypsa
import pytest
from hypothesis import HealthCheck, settings

import pypsa_timedec  # noqa: F401

matplotlib.use("Agg")
pypsa.options.api.legacy_string_dtype = False
pypsa.options.params.optimize.include_objective_constant = False
for noisy in ("pypsa", "linopy"):
    logging.getLogger(noisy).setLevel(logging.ERROR)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def eager_parking(monkeypatch):
    """Make small networks park columns and ration rows as large ones do."""
    monkeypatch.setattr("pypsa_timedec.screening.columns.SPARE", 1)
    monkeypatch.setattr("pypsa_timedec.screening.columns.PER_VIOLATION", 1)
    monkeypatch.setattr("pypsa_timedec.screening.rows.QUOTA", 1)
