"""APP and A-APP on their own, and the split that they work on."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_timedec import subhorizons
from pypsa_timedec.core.app.acceleration import Nesterov
from pypsa_timedec.core.app.principle import AppIterate, Penalties
from tests import reference
from tests.networks import meshed, one_bus, with_features

OPTIMAL = ("ok", "optimal")


@pytest.fixture(scope="module")
def coupled():
    n = meshed()
    with_features(n, ["battery", "cyclic_reservoir", "co2_cap"])
    return n, reference.solve_secure(n)


@pytest.mark.parametrize("init", ["independent", "flat"])
@pytest.mark.parametrize("method", ["app", "a-app"])
@pytest.mark.quick(2)
def test_converges_without_polish(coupled, method, init):
    n, expected = coupled[0].copy(), coupled[1]
    assert n.optimize_timedec(horizon=4, method=method, init=init, polish=False) == OPTIMAL
    reference.assert_same_optimum(n, expected)
    history = n.timedec.history
    assert set(history["stage"]) == {method} | ({"start"} if init == "independent" else set())
    assert history["mismatch"].iloc[0] > 1 and history["mismatch"].iloc[-1] <= 1e-3
    assert (history["lower_bound"] <= expected.objective * (1 + 1e-9)).all()


@pytest.mark.parametrize(("horizon", "overlap"), [(1, 1), (2, 3), (5, 0), (50, 1)])
def test_any_split_converges_without_polish(horizon, overlap):
    n = one_bus([40, 40, 90, 70, 20, 75, 80], ramp=20)
    assert n.optimize_timedec(horizon=horizon, overlap=overlap, polish=False) == OPTIMAL
    assert n.generators_t.p["cheap"].tolist() == pytest.approx(
        [40, 40, 60, 40, 20, 40, 60], abs=0.01
    )


def test_explicit_penalties_run_the_papers_iteration():
    # One shared variable: the cheap unit in hour 1, whose cost each side bears by half.
    # The earlier side can reach 60 MW at most; each MW saves (50 - 10) / 2 on either side.
    rho, gamma, beta, multiplier = 0.5, 0.2, 0.3, 1.0
    a, b, mismatches = 0.0, 100.0, []
    for _ in range(5):
        price = multiplier + gamma * (a - b)
        a, b = np.clip(a + (20 - price) / rho, 0, 60), np.clip(b + (20 + price) / rho, 0, 90)
        multiplier += beta * (a - b)
        mismatches.append(abs(a - b))

    n = one_bus([40, 90], ramp=20)
    n.generators.loc["cheap", "ramp_limit_down"] = np.nan
    result = n.optimize_timedec(
        horizon=1, method="app", init="flat", polish=False, max_iterations=5,
        rho=rho, gamma=gamma, beta=beta, initial_multiplier=1.0,
    )  # fmt: skip
    assert result[1] == "iteration_limit"
    assert n.timedec.history["mismatch"].tolist() == pytest.approx(mismatches, abs=1e-4)


def test_nesterov_follows_the_formula_and_restarts():
    def at(value):
        return AppIterate(*np.full((3, 1), float(value)))

    predictor, penalties = Nesterov(), Penalties(*np.ones((3, 1)))
    assert predictor.predict(at(0), at(8), penalties).a == 8
    alpha_1 = (1 + 5**0.5) / 2
    alpha_2 = (1 + (1 + 4 * alpha_1**2) ** 0.5) / 2
    hat = predictor.predict(at(8), at(12), penalties)
    assert hat.multiplier == pytest.approx(12 + (alpha_1 - 1) / alpha_2 * 4)
    assert predictor.predict(hat, at(50), penalties).b == 50


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.slow
def test_units_do_not_matter(polish):
    runs = []
    for power, money in [(1, 1), (1, 1e3), (1e3, 1), (1e-3, 1)]:
        n = meshed(power=power, money=money)
        n.add(
            "StorageUnit", "battery", bus="b2", p_nom=25 * power, max_hours=3, efficiency_store=0.9
        )
        assert (
            n.optimize_timedec(horizon=4, polish=polish, feasibility_tolerance=1e-3 * power)
            == OPTIMAL
        )
        runs.append((n.objective / money, len(n.timedec.history)))
    costs, passes = np.array(runs).T
    assert costs == pytest.approx(costs[0], rel=2e-6)
    assert passes == pytest.approx(passes[0], rel=0.25, abs=1)


def test_iteration_limit_writes_only_a_feasible_dispatch():
    n = one_bus([40, 40, 90, 70], ramp=20)
    assert n.optimize_timedec(horizon=2, polish=False, max_iterations=0) == (
        "warning",
        "iteration_limit",
    )
    assert n.generators_t.p.empty

    # Stiff penalties hold the later side far below what the ramp allows: feasible, but dear.
    n = one_bus([40, 40, 50, 50], ramp=45)
    stiff = {"rho": 1e3, "gamma": 500, "beta": 1e-9, "init": "flat", "method": "app"}
    n.generators.loc["cheap", "p_max_pu"] = 0.5
    assert n.optimize_timedec(horizon=2, polish=False, max_iterations=3, **stiff) == (
        "ok",
        "iteration_limit",
    )
    assert n.timedec.lower_bound <= 1800 < n.objective


def test_callback_sees_every_pass_and_can_stop(coupled):
    n, seen = coupled[0].copy(), []
    n.optimize_timedec(
        horizon=4, rho=0.5, callback=lambda row: seen.append(row) or row["iteration"] >= 2
    )
    assert n.timedec.condition == "optimal" and n.timedec.iterations == 2
    pd.testing.assert_frame_equal(pd.DataFrame(seen), n.timedec.history, check_dtype=False)


@pytest.fixture(scope="module")
def month():
    return meshed(hours=30)


@settings(max_examples=30)
@given(horizon=st.integers(1, 40), overlap=st.integers(0, 40))
def test_subhorizons_tile_the_snapshots(month, horizon, overlap):
    table = subhorizons(month, horizon, overlap)
    owned = [t for row in table.itertuples() for t in pd.date_range(row.first, row.last, freq="h")]
    assert owned == month.snapshots.tolist()
    assert (table["snapshots"].iloc[:-1] == horizon).all()
    assert (
        table["overlap"].tolist() == np.minimum(overlap, 30 - table["snapshots"].cumsum()).tolist()
    )


def test_subhorizons_as_networks(month):
    first, second = subhorizons(month, "1D", 2, networks=True)
    assert first.snapshots.equals(month.snapshots[:26]) and second.snapshots.equals(
        month.snapshots[24:]
    )
    assert reference.solve(second).objective == pytest.approx(
        reference.solve(month, snapshots=month.snapshots[24:]).objective
    )
    second.generators.loc["coal", "p_nom"] = 0
    second.loads_t.p_set.iloc[:] = 0
    assert month.generators.p_nom["coal"] == 150 and month.loads_t.p_set.min().min() > 0
