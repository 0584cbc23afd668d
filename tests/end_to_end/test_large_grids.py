"""What large grids need: starts from similar snapshots, at most two methods, a dispatch in time."""

import numpy as np
import pandas as pd
import pytest

import pypsa_timedec
from pypsa_timedec import audit_contingencies
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.screening.seeds import waves
from tests import reference
from tests.conftest import tie_tightly
from tests.networks import meshed, shared, slow, with_features

OPTIMAL = "ok", "optimal"


@pytest.mark.parametrize("count", [1, 2, 5, 8, 100])
def test_the_waves_hold_each_sub_horizon_once(count):
    assert sorted(k for wave in waves(count) for k in wave) == list(range(count))


def test_starts_from_similar_snapshots_save_solves(monkeypatch):
    # Ramps that bind would add passes over the sub-horizons, in either run.
    n, cold = (pypsa_timedec.examples.ieee118(hours=36, ramp_limit=1.0) for _ in range(2))
    assert n.optimize_timedec(horizon=2, workers=1) == OPTIMAL
    monkeypatch.setattr("pypsa_timedec.core.screening.tuning.FIRST_WAVE", 1000)
    assert cold.optimize_timedec(horizon=2, workers=1) == OPTIMAL
    assert n.objective == pytest.approx(cold.objective, rel=1e-6)
    assert sum(n.timedec.solvers.values()) < 0.8 * sum(cold.timedec.solvers.values())


@pytest.mark.parametrize("stage", ["start", slow("a-app")])
def test_a_time_limit_after_the_first_pass_leaves_a_secure_dispatch(stage):
    n = meshed(hours=24)
    expected = reference.solve_secure(n)

    def run_out_of_time(row):
        if row["stage"] == stage:
            assert row["mismatch"] > 1e-2
            raise TimeLimitError

    status, _ = n.optimize_timedec(horizon=3, time_limit=1000, callback=run_out_of_time)
    assert status == "ok" and "polish" not in set(n.timedec.history["stage"])
    assert n.timedec.lower_bound - 1e-6 <= expected.objective <= n.objective + 1e-6
    assert np.isfinite(n.timedec.gap)
    reference.assert_feasible_and_secure(n)


def test_dense_blocks_give_pypsas_optimum(monkeypatch):
    monkeypatch.setattr("pypsa_timedec.core.solvers.block_interior.LEAST_SPARSE_WORK", 0)
    monkeypatch.setattr("pypsa_timedec.core.solvers.chain.SIMPLEX_LIMIT_IN_ENTRIES", 0)
    with_features(n := meshed(), ["battery"])
    expected = reference.solve_secure(n)
    assert n.optimize_timedec(horizon=3, workers=1) == OPTIMAL
    assert n.objective == pytest.approx(expected.objective, rel=1e-6)
    assert n.timedec.solvers["blocks"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "price", "cost"),
    [("goc2000-day", None, 64_397_753), ("rte6515-day", 1000, 114_933_900.9)],
)
def test_a_day_of_a_large_grid(name, price, cost):
    n = shared(name, 24)
    assert n.optimize_timedec(overload_cost=price) == OPTIMAL
    assert n.objective == pytest.approx(cost, rel=1e-6)
    assert set(n.timedec.history["stage"]) == {"start", "polish"}
    assert (audit_contingencies(n, top=1)["loading"].item() < 1 + 1e-4) == (price is None)


@pytest.mark.slow
def test_stores_on_a_large_grid_agree_with_the_interior_point_method(monkeypatch):
    n = shared("goc2000-day", 6)
    names = pd.Index([f"store {k}" for k in range(20)])
    buses, level = n.loads.bus.to_numpy()[:20], {"state_of_charge_initial": 100}
    n.add("StorageUnit", names, bus=buses, p_nom=100, max_hours=4, efficiency_store=0.9, **level)
    other = n.copy()
    assert n.optimize_timedec() == OPTIMAL and "interior" not in n.timedec.solvers
    tie_tightly(monkeypatch)
    assert other.optimize_timedec() == OPTIMAL and "interior" in other.timedec.solvers
    assert n.objective == pytest.approx(other.objective, rel=1e-6)
