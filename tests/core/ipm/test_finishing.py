"""Results of the interior-point method can be used as the input of another study."""

import numpy as np
import pandas as pd
import pytest

from pypsa_timedec.report.monitor import Monitor
from tests import reference
from tests.networks import (
    expandable,
    needs_shared,
    one_bus,
    sector_coupled,
    shared,
    slow,
    windy_town,
)

OPTIMAL = ("ok", "optimal")
pytestmark = pytest.mark.usefixtures("as_if_tightly_tied")


def solve(n, **arguments):
    assert n.optimize_timedec(branch_outages=[], **arguments) == OPTIMAL
    assert set(n.timedec.history["stage"]) <= {"interior"}
    return n


def assert_reusable(n):
    assert solve(n).timedec.violation < 1e-6
    dispatched = n.copy()
    dispatched.optimize.fix_optimal_capacities()
    assert dispatched.copy().optimize(log_to_console=False) == OPTIMAL
    assert dispatched.optimize_timedec(branch_outages=[]) == OPTIMAL


@pytest.mark.quick(1)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("network", [sector_coupled, expandable])
def test_the_capacities_can_be_dispatched_and_the_cost_is_a_budget(network, seed):
    n = network(seed, hours=24)
    n.remove("Generator", n.generators.query("marginal_cost >= 1000").index)
    assert_reusable(n)
    # With sunk costs PyPSA's budget is below the optimum, whatever the solver.
    if network is sector_coupled:
        assert n.optimize.optimize_mga(slack=0, log_to_console=False) == OPTIMAL


@needs_shared
@pytest.mark.parametrize(
    ("name", "hours"),
    [slow("eur-37", 24), slow("eur-5", 300), slow("earth-morocco", 60), slow("eur-france-80", 8)],
)
def test_the_capacities_of_models_that_others_made_can_be_dispatched(name, hours):
    assert_reusable(shared(name, hours))


@pytest.mark.parametrize(("emissions", "price"), [(0.5, 2 * (150 - 20)), slow(4.0, 130 / 4)])
def test_a_cap_of_zero_costs_what_the_last_tonne_does(emissions, price):
    n = windy_town(48)
    n.add("Carrier", "gas", co2_emissions=emissions)
    n.add("Generator", list("cde"), bus="b", p_nom=400, marginal_cost=[20, 60, 300], carrier="gas")
    n.add("Generator", "biomass", bus="b", p_nom=2000, marginal_cost=150)
    n.add("GlobalConstraint", "co2", sense="<=", constant=0)
    assert solve(n).global_constraints.mu["co2"] == pytest.approx(-price, rel=1e-4)


@pytest.mark.parametrize("outages", [[], slow(None)])
def test_an_hour_without_load_has_no_huge_price(outages):
    n = windy_town(48)
    n.add("Bus", ["a", "c"])
    n.add("Line", list("123"), bus0=["a", "b", "c"], bus1=["b", "c", "a"], x=0.1, s_nom=2000)
    n.add("Generator", "gas", bus="a", p_nom_extendable=True, capital_cost=200, marginal_cost=60)
    n.loads_t.p_set.iloc[::12] = 0.0
    assert n.optimize_timedec(branch_outages=outages) == OPTIMAL
    assert n.buses_t.marginal_price.iloc[::12].abs().max().max() < 60


def test_a_loose_gap_saves_steps_and_the_bar_follows_the_gap(monkeypatch):
    shown = []
    monkeypatch.setattr(Monitor, "progress", lambda _, done, total: shown.append(done / total))
    tight = solve(sector_coupled(hours=24))
    assert shown == sorted(shown) and shown[-1] > 0.7 and len(set(shown)) > 5
    loose = solve(sector_coupled(hours=24), gap_tolerance=1e-2)
    assert len(loose.timedec.history) <= 0.8 * len(tight.timedec.history)
    assert loose.timedec.lower_bound <= tight.objective <= loose.objective * (1 + 1e-6)


@pytest.mark.parametrize("has_links", [True, slow(False)])
def test_a_free_store_is_as_large_as_its_swing(has_links):
    n = windy_town(48)
    n.add("Bus", "fuel")
    n.add("Generator", "well", bus="fuel", p_nom=3000, marginal_cost=np.resize([10, 50], 48))
    n.add("Link", "plant", bus0="fuel", bus1="b", efficiency=0.4, p_nom=2000)
    if has_links:
        n.add("Bus", "far")
        n.add("Link", ["in", "out"], bus0=["fuel", "far"], bus1=["far", "fuel"], p_nom=900)
    n.add("Store", "tank", bus="far" if has_links else "fuel", e_nom_extendable=True, e_cyclic=True)
    level = solve(n).stores_t.e["tank"]
    assert level.min() < 1e-3 and 100 < n.stores.e_nom_opt["tank"] == pytest.approx(level.max())


@pytest.mark.parametrize(("wind_cost", "pays"), [(0.0, False), (-10.0, True)])
def test_a_store_charges_and_discharges_at_once_only_where_that_pays(wind_cost, pays):
    n = windy_town(48)
    n.generators.loc["wind", ["p_nom_extendable", "p_nom", "marginal_cost"]] = False, 9e3, wind_cost
    n.add("Generator", "gas", bus="b", p_nom=2000, marginal_cost=50)
    n.add("StorageUnit", "battery", bus="b", p_nom=200, max_hours=2, efficiency_store=0.8)
    expected, t = reference.solve(n), solve(n).storage_units_t
    assert (np.minimum(t.p_store, t.p_dispatch).max().max() > 1e-2) == pays
    reference.assert_same_optimum(n, expected)


def test_no_flow_circulates_through_two_links():
    n = windy_town(48)
    n.add("Bus", "far")
    n.add("Load", "far", bus="far", p_set=100)
    n.add("Generator", "gas", bus="far", p_nom=2000, marginal_cost=50)
    n.add("Link", ["to", "fro"], bus0=["b", "far"], bus1=["far", "b"], p_nom=3000)
    flows = solve(n).links_t.p0
    assert flows.min(axis=1).max() < 1e-6 < flows.max().max()


@pytest.mark.quick(1)
@pytest.mark.parametrize("breeze", [5e-8, 1e-6, 3e-9])
def test_a_windless_hour_is_expensive_and_not_infeasible(breeze):
    n = windy_town(48)
    n.add("Generator", "gas", bus="b", p_nom=500, marginal_cost=50)
    n.generators_t.p_max_pu.loc[7, "wind"] = breeze
    assert n.optimize_timedec()[0] == "ok"
    needed = (n.loads_t.p_set.loc[7, "load"] - 500) / breeze
    assert n.generators.p_nom_opt["wind"] == pytest.approx(needed, rel=1e-4)


@pytest.mark.parametrize(("violation", "condition"), [(5e-3, "optimal"), (0.5, "infeasible")])
def test_a_violation_that_many_rows_can_share_within_the_tolerance_is_feasible(
    violation, condition
):
    n = one_bus([100.0] * 12)
    n.remove("Generator", n.generators.index)
    n.add("Generator", "hydro", bus=n.buses.index[0], p_nom=200, marginal_cost=1.0)
    n.generators["e_sum_max"] = 1200 - violation
    assert n.optimize_timedec()[1] == condition


@pytest.mark.slow
def test_without_lines_the_topology_is_pypsas():
    n = sector_coupled(hours=6)
    n.remove("Line", n.lines.index)
    n.add("Generator", list("xyz"), bus=n.generators.bus.iloc[0], control=["PV", "Slack", "Slack"])
    n.add("Generator", n.buses.index + " shed", bus=n.buses.index, p_nom=1e5, marginal_cost=1e3)
    expected = reference.solve(n)
    solve(n)
    for name, columns in [
        ("buses", ["control", "generator", "sub_network"]),
        ("generators", ["control"]),
    ]:
        pd.testing.assert_frame_equal(getattr(n, name)[columns], getattr(expected, name)[columns])
    pd.testing.assert_frame_equal(*(m.sub_networks.drop(columns="obj") for m in (n, expected)))
    pd.testing.assert_frame_equal(n.buses_t.v_ang, expected.buses_t.v_ang, check_dtype=False)
    assert all(
        vars(a).keys() == vars(b).keys()
        for a, b in zip(n.sub_networks.obj, expected.sub_networks.obj, strict=True)
    )
    assert n.optimize(log_to_console=False) == OPTIMAL
