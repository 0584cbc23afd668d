"""Every supported feature gives PyPSA's own optimum."""

import numpy as np
import pandas as pd
import pypsa
import pytest

from tests import reference
from tests.networks import FEATURES, meshed, needs_pypsa, one_bus, seeds, slow, with_features

OPTIMAL = ("ok", "optimal")


@pytest.fixture(scope="module")
def plain_cost():
    return reference.solve(meshed()).objective


@pytest.mark.parametrize("name", FEATURES)
@pytest.mark.quick(5)
def test_feature_binds_and_matches(name, plain_cost):
    n = meshed()
    arguments = with_features(n, [name])
    expected = reference.solve(n, **arguments)
    assert expected.objective != pytest.approx(plain_cost, rel=1e-4)
    assert n.optimize_timedec(horizon=3, branch_outages=[], **arguments) == OPTIMAL
    reference.assert_same_optimum(n, expected)
    reference.assert_duals_optimal(n)
    np.testing.assert_allclose(n.global_constraints.mu, expected.global_constraints.mu, rtol=1e-6)


def check_random(seed, hours, names, horizon, overlap, secure, **options):
    n = meshed(seed, hours)
    arguments = with_features(n, sorted(names, key=lambda name: name != "weightings"), seed)
    expected = (reference.solve_secure if secure else reference.solve)(n, **arguments)
    result = n.optimize_timedec(
        horizon=horizon,
        overlap=overlap,
        branch_outages=None if secure else [],
        **arguments,
        **options,
    )
    assert result == OPTIMAL
    reference.assert_same_optimum(n, expected)
    reference.assert_duals_optimal(n)


@pytest.mark.parametrize("seed", seeds(10))
def test_random_networks(as_if_large, seed):
    rng = np.random.default_rng(seed)
    names = rng.choice(list(FEATURES), rng.integers(3, 9), replace=False)
    check_random(
        seed,
        int(rng.integers(8, 17)),
        names,
        int(rng.integers(1, 7)),
        int(rng.integers(0, 4)),
        rng.random() < 0.5,
    )


def test_a_model_that_has_no_sparse_form(as_if_large):
    needs_pypsa("1.2", "the right losses beside an inactive line")
    check_random(4, 8, ["losses", "odd_branches"], horizon=2, overlap=2, secure=False)


def test_many_stores_with_free_power(monkeypatch):
    monkeypatch.setattr("pypsa_timedec.core.structure.PIVOT_WORK", float("inf"))
    n = meshed(hours=24)
    n.generators.loc["wind", ["p_nom", "marginal_cost"]] = 500, 0
    n.add("StorageUnit", n.buses.index, bus=n.buses.index, p_nom=10, max_hours=3)
    expected = reference.solve(n)
    assert n.optimize_timedec(branch_outages=[]) == OPTIMAL
    assert "interior-point steps" in n.timedec.approach
    reference.assert_same_optimum(n, expected)
    reference.assert_duals_optimal(n)


def test_ramp_across_a_seam_by_hand():
    # The cheap unit can climb only to 40 + 20, so the dear one makes 30 MW for an hour.
    # More load just before lets it climb further: that hour's price is 10 - (50 - 10).
    n = one_bus([40, 40, 90, 70], ramp=20)
    assert n.optimize_timedec(horizon=2) == OPTIMAL
    assert n.generators_t.p["cheap"].tolist() == pytest.approx([40, 40, 60, 70])
    assert n.objective == pytest.approx(10 * 210 + 50 * 30)
    assert n.buses_t.marginal_price["a"].tolist() == pytest.approx([10, -30, 50, 10])


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.quick(1)
def test_fills_the_same_tables_as_pypsa(large, request):
    if large:
        request.getfixturevalue("as_if_large")
    n = meshed(3)
    with_features(n, ["weightings", "battery", "co2_cap", "quadratic_costs"])
    n.generators.loc[["peak", "wind"], "marginal_cost_quadratic"] = 0.01
    n.storage_units["marginal_cost_quadratic"] = 0.05
    expected = reference.solve(n, assign_all_duals=True)
    assert n.optimize_timedec(horizon=4, branch_outages=[], assign_all_duals=True) == OPTIMAL
    ours, theirs = reference.tables(n), reference.tables(expected)
    assert {name: table.shape for name, table in ours.items()} == {
        name: table.shape for name, table in theirs.items()
    }
    for name in [
        "Generator.p",
        "Line.p0",
        "Line.p1",
        "Bus.p",
        "Bus.v_ang",
        "Bus.marginal_price",
        "StorageUnit.state_of_charge",
        "Line.mu_upper",
    ]:
        pd.testing.assert_frame_equal(ours[name], theirs[name], atol=0.02, obj=name)
    pd.testing.assert_frame_equal(n.statistics(), expected.statistics(), rtol=1e-3, atol=0.1)


@pytest.mark.parametrize("stretch", [False, slow(4)])
def test_investment_periods(stretch):
    n = meshed(
        snapshots=pd.MultiIndex.from_product(
            [[2030, 2040], pd.date_range("2030", periods=10, freq="h")]
        )
    )
    n.investment_period_weightings["objective"] = [1.0, 0.6]
    n.add("Line", "new", bus0="b0", bus1="b3", x=1e-3, s_nom=60, build_year=2035)
    n.add("Generator", "old", bus="b2", p_nom=30, marginal_cost=8, build_year=2000, lifetime=35)
    n.add(
        "StorageUnit",
        "pumped",
        bus="b2",
        p_nom=20,
        max_hours=4,
        cyclic_state_of_charge_per_period=True,
    )
    n.add("Store", "tank", bus="b3", e_nom=30, e_cyclic=True, e_cyclic_per_period=False)
    expected = reference.solve_secure(n, multi_investment_periods=True)
    assert (
        n.optimize_timedec(horizon="4h", multi_investment_periods=True, stretch=stretch) == OPTIMAL
    )
    assert n.objective == pytest.approx(expected.objective, rel=1e-6)
    assert n.timedec.subhorizons["snapshots"].tolist() == [4, 4, 2, 4, 4, 2]
    assert (
        n.generators_t.p.loc[2040, "old"].eq(0).all()
        and n.lines_t.p0.loc[2040, "new"].abs().min() > 0
    )


@pytest.mark.parametrize(("risk", "stretch"), [(False, False), (True, False), slow(False, 6)])
@pytest.mark.quick(1)
def test_scenarios(risk, stretch):
    n = meshed()
    with_features(n, ["battery"])
    outages = reference.survivable(n)
    n.set_scenarios({"calm": 0.3, "windy": 0.7})
    n.generators_t.p_max_pu["calm", "wind"] *= 0.2
    if risk:
        n.set_risk_preference(alpha=0.5, omega=0.5)
    expected = reference.solve_secure(n, branch_outages=outages)
    assert n.optimize_timedec(horizon=3, stretch=stretch) == OPTIMAL
    assert n.objective == pytest.approx(expected.objective, rel=1e-6)
    assert set(n.timedec.binding_contingencies["scenario"]) == {"calm", "windy"}
    assert n.generators_t.p.shape == expected.generators_t.p.shape


@pytest.mark.parametrize(
    "snapshots",
    [
        [7],
        list("abcdefg"),
        [1, 2, 3, 5, 8, 13, 21],
        pd.to_datetime("2030") + pd.to_timedelta([0, 15, 30, 45, 90, 200, 210], "min"),
    ],
    ids=["one", "strings", "integers", "uneven"],
)
@pytest.mark.quick(1)
def test_kinds_of_snapshots(snapshots):
    n = meshed(snapshots=snapshots)
    with_features(n, ["cyclic_reservoir"])
    expected = reference.solve_secure(n)
    assert n.optimize_timedec(horizon="30min" if isinstance(snapshots, pd.Index) else 2) == OPTIMAL
    reference.assert_same_optimum(n, expected)


@pytest.mark.parametrize("stretch", [False, 3])
@pytest.mark.quick(1)
def test_subset_that_starts_after_an_earlier_solve(stretch):
    n = meshed(hours=16)
    n.add("Generator", "dump", bus="b0", p_nom=100, p_min_pu=-1, p_max_pu=0, marginal_cost=-30)
    n = reference.solve(n, snapshots=n.snapshots[:5])
    del n.model
    earlier, later = n.generators_t.p.iloc[:5].copy(), n.snapshots[5:14]
    expected = reference.solve(n, snapshots=later)
    assert n.optimize_timedec(later, horizon=3, branch_outages=[], stretch=stretch) == OPTIMAL
    assert n.objective == pytest.approx(expected.objective, rel=1e-6)
    pd.testing.assert_frame_equal(n.generators_t.p.iloc[:5], earlier, check_freq=False)
    pd.testing.assert_frame_equal(
        n.generators_t.p, expected.generators_t.p, atol=1e-4, check_freq=False
    )


@pytest.mark.slow
def test_solving_twice_gives_the_same_tables():
    n = meshed()
    with_features(n, ["battery", "weightings", "co2_cap"])
    n.optimize_timedec(horizon=4)
    first = reference.tables(n)
    n.optimize_timedec(horizon=4)
    reference.assert_same_tables(first, reference.tables(n))


def test_extra_functionality_is_called_once_and_may_maximise():
    calls = []

    def maximise(n, snapshots):
        calls.append(snapshots)
        n.model.add_objective(-n.model.objective.expression, sense="max", overwrite=True)

    n = one_bus([40, 40, 90, 70], ramp=20)
    assert n.optimize_timedec(horizon=2, extra_functionality=maximise) == OPTIMAL
    assert len(calls) == 1 and calls[0].equals(n.snapshots)
    assert n.objective == pytest.approx(-3600) == n.timedec.cost
    assert n.buses_t.marginal_price["a"].tolist() == pytest.approx([-10, 30, -50, -10])


@pytest.mark.parametrize("other", [1.0, 3.0], ids=["dominant diagonal", "general"])
def test_quadratic_terms_across_snapshots(other):
    # Minimise 10 (a + b) + 50 (130 - a - b) + (other a - b)², where the loads cap a and b.
    def smooth(n, snapshots):
        p = n.model["Generator-p"].sel(name="cheap", drop=True)
        a, b = (p.isel(snapshot=k, drop=True) for k in (0, 1))
        n.model.objective = (
            a * a * other**2 - a * b * 2 * other + b * b + n.model.objective.expression
        )

    n = one_bus([10, 120])
    assert n.optimize_timedec(horizon=1, extra_functionality=smooth) == OPTIMAL
    assert n.generators_t.p["cheap"].tolist() == pytest.approx([10, 10 * other + 20], abs=1e-3)
    assert n.objective == pytest.approx(6500 - 40 * (30 + 10 * other) + 400)


@pytest.mark.slow
def test_expand_fix_dispatch():
    n = meshed()
    n.generators.loc["wind", ["p_nom_extendable", "capital_cost"]] = True, 150.0
    n = reference.solve(n)
    del n.model
    n.optimize.fix_optimal_capacities()
    expected = reference.solve(n)
    assert n.optimize_timedec(horizon=4, branch_outages=[]) == OPTIMAL
    reference.assert_same_optimum(n, expected)


def test_pypsas_load_shedding_and_unlimited_capacities():
    n = meshed()
    n.remove("Generator", n.generators.index[n.generators.carrier == "shed"].union(["peak"]))
    n.optimize.add_load_shedding()
    n.add("Store", "boundless", bus="b2", e_nom=np.inf, standing_loss=0.2)
    n.add("Generator", "import", bus="b0", p_nom=np.inf, marginal_cost=70)
    expected = reference.solve_secure(n)
    assert n.optimize_timedec(horizon=3) == OPTIMAL
    reference.assert_same_optimum(n, expected)


@pytest.mark.parametrize("source", ["netcdf", "csv", "new api"])
@pytest.mark.quick(1)
def test_odd_names_from_files(source, tmp_path):
    n = meshed()
    n.lines.index = n.lines.rename(index={"l0": "007", "l1": "Łódź–東京"}).index
    n.rename_component_names("Bus", b0="1")
    expected = reference.solve_secure(n, branch_outages=["007", "Łódź–東京"])
    path = tmp_path / ("n.nc" if source == "netcdf" else "csv")
    (n.export_to_netcdf if source == "netcdf" else n.export_to_csv_folder)(path)
    with pypsa.option_context("api.new_components_api", source == "new api"):
        loaded = pypsa.Network(path)
        assert loaded.optimize_timedec(horizon=4, branch_outages=["007", "Łódź–東京"]) == OPTIMAL
    assert loaded.objective == pytest.approx(expected.objective, rel=1e-6)


def test_pypower_case():
    from pypower.case9 import case9

    case, n = case9(), pypsa.Network()
    n.import_from_pypower_ppc(case)
    n.set_snapshots(range(4))
    n.generators["p_set"] = np.nan
    n.generators["marginal_cost"] = case["gencost"][:, 5]
    expected = reference.solve_secure(n)
    assert n.optimize_timedec(horizon=2) == OPTIMAL
    reference.assert_same_optimum(n, expected)


def test_a_network_without_generators_or_loads():
    n = pypsa.Network()
    n.set_snapshots(range(4))
    n.add("Bus", "a")
    n.add("Load", "unset", bus="a")
    n.add("Store", ["full", "empty"], bus="a", e_nom=10, e_initial=[10, 0], marginal_cost=[-3, -1])
    assert n.optimize_timedec(horizon=2) == OPTIMAL
    assert n.objective == pytest.approx(-20)
