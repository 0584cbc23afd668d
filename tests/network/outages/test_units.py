"""Outages of any mix of elements, and what the links at a bus for fuel, heat or CO2 need."""

import logging

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_timedec import audit_contingencies
from tests.conftest import tie_tightly
from tests.network.outages.test_criteria import OPTIMAL, written_out
from tests.networks import meshed, seeds, two_lines, with_features
from tests.power_flow import assert_audit_has, flows_after

GROUPS = {
    "bipole": [("Link", "plus"), ("Link", "minus")],
    "line and plant": [("Line", "l1"), ("Generator", "gas")],
    "battery": [("StorageUnit", "battery")],
    "substation": [("Line", "l5"), ("Load", "b2"), ("Link", "plus")],
}
WEIGHTS = pd.Series({"coal": 2.0, "gas": 1.0, "peak": 1.0})


def with_all_kinds(seed, hours=3):
    n = meshed(seed, hours)
    with_features(n, ["battery"], seed)
    n.add("Link", ["plus", "minus"], bus0="b0", bus1="b3", p_nom=20, p_min_pu=-1, marginal_cost=0.1)
    return n


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize("way", ["moves", "slack", "both"])
@pytest.mark.quick(2)
def test_mixed_groups_against_power_flows_with_the_elements_removed(way, seed):
    n = with_all_kinds(seed)
    security = {"branch_outages": ["l0"], "outage_groups": GROUPS, "emergency_rating": 0.8}
    security["slack_weights"] = weights = None if way == "moves" else WEIGHTS
    security["redispatch_limit"] = pd.Series(0.0 if way == "slack" else 0.5, WEIGHTS.index)
    security["overload_cost"] = 200
    expected = written_out(n, **security).objective
    assert n.optimize_timedec(horizon=2, **security) == OPTIMAL
    assert n.objective == pytest.approx(expected, rel=2e-6)

    audit, moves = n.timedec.audit(top=None), n.timedec.corrective_moves
    for name, members in GROUPS.items():
        flows = flows_after(n, members, weights, moves[moves["outage"] == name])
        assert_audit_has(audit, name, flows)
    excess = (audit["flow"].abs() - audit["limit"]).groupby([audit["snapshot"], audit["branch"]])
    paid = n.timedec.overloads["amount"].sum()
    assert excess.max().clip(lower=0).sum() == pytest.approx(paid, abs=2e-2)


@pytest.mark.parametrize("model", ["interior", "integers", "scenarios", "periods"])
@pytest.mark.quick(1)
@pytest.mark.slow
def test_mixed_groups_with_two_ratings_in_every_kind_of_model(model, monkeypatch):
    n, arguments = with_all_kinds(0, 4), {}
    if model == "interior":
        tie_tightly(monkeypatch)
    elif model == "integers":
        arguments = with_features(n, ["commitment"])
    elif model == "scenarios":
        n.set_scenarios({"low": 0.4, "high": 0.6})
        n.generators.loc[("high", "coal"), "marginal_cost"] = 60
    else:
        n.investment_periods, arguments = [2030, 2040], {"multi_investment_periods": True}
    rating = pd.DataFrame({"l0": np.linspace(0.6, 1.0, len(n.snapshots))}, n.snapshots)
    security = {"outage_groups": GROUPS, "emergency_rating": rating, "short_term_rating": 1.1}
    security |= {"slack_weights": WEIGHTS, "redispatch_limit": pd.Series(0.2, WEIGHTS.index)}
    expected = written_out(n, arguments, overload_cost=300, **security).objective
    assert (
        n.optimize_timedec(overload_cost=300, gap_tolerance=1e-6, **security, **arguments)
        == OPTIMAL
    )
    assert n.objective == pytest.approx(expected, rel=3e-6)
    assert set(n.timedec.audit(intact=True, top=None)["rating"]) == {
        "normal",
        "emergency",
        "short_term",
    }


@pytest.mark.parametrize("end", ["bus0", "bus1"])
@pytest.mark.quick(1)
def test_a_link_that_loses_one_end_stops_at_both(end):
    """The other lines must then carry all of the cheap unit's output."""
    n = two_lines(1)
    n.lines["s_nom"] = 50.0
    n.add("Bus", "converter")
    n.add("Line", "feeder", bus0="converter", bus1="a" if end == "bus0" else "b", x=0.1, s_nom=500)
    n.add("Link", "dc", p_nom=150, **{"bus0": "a", "bus1": "b", end: "converter"})
    security = {"branch_outages": ["feeder"], "slack_weights": pd.Series({"dear": 1.0})}
    assert written_out(n, **security).objective == pytest.approx(100 * 10 + 80 * 50)
    assert n.optimize_timedec(**security) == OPTIMAL
    assert n.generators_t.p["cheap"].item() == pytest.approx(100)
    assert n.timedec.audit()["loading"].max() == pytest.approx(1)


def gas_plant(has_store=True):
    n = pypsa.Network()
    n.add("Bus", ["el", "gas", "co2"], carrier=["AC", "gas", "co2"])
    n.add("Load", "load", bus="el", p_set=100)
    n.add("Generator", ["oil", "well"], bus=["el", "gas"], p_nom=1000, marginal_cost=[90, 10])
    if has_store:
        n.add("Store", ["air", "tank"], bus=["co2", "gas"], e_nom=1e6, e_cyclic=[False, True])
    else:
        n.add("Generator", "vent", bus="co2", p_nom=1000, p_min_pu=-1, p_max_pu=0)
    ports = {"bus0": "gas", "bus1": "el", "bus2": "co2", "efficiency": 0.5, "efficiency2": 0.2}
    n.add("Link", "ccgt", p_nom=400, **ports)
    return n


@pytest.mark.parametrize(("has_store", "cost"), [(True, 200 * 10), (False, 100 * 90)])
def test_a_bus_with_a_store_needs_no_balance_when_a_plant_fails(has_store, cost):
    n = gas_plant(has_store)
    n.optimize_timedec(link_outages=["ccgt"], redispatch_limit=pd.Series({"oil": 1.0}))
    assert n.objective == pytest.approx(cost)
    assert n.timedec.audit(min_loading=1).empty


def test_a_plant_that_is_a_link_gives_reserve():
    """A quarter of 400 MW of gas replaces 50 MW of the nuclear unit."""
    n = gas_plant()
    n.add("Generator", "nuclear", bus="el", p_nom=100, marginal_cost=1)
    limit = pd.Series({("Link", "ccgt"): 0.25})
    n.optimize_timedec(generator_outages=["nuclear"], redispatch_limit=limit)
    assert n.generators_t.p["nuclear"].item() == pytest.approx(50)


def test_an_outage_that_cuts_off_only_empty_buses_is_secured():
    n = two_lines(1)
    n.add("Bus", ["star", "tertiary"])
    windings = ["w1", "w2", "w3"]
    n.add("Transformer", windings, bus0=["a", "b", "tertiary"], bus1="star", x=0.05, s_nom=300)
    n.lines["s_nom"], n.lines["x"] = 60.0, 10.0
    n.optimize_timedec(branch_outages=[], outage_groups={"T": windings})
    assert n.generators_t.p["cheap"].item() == pytest.approx(120)
    assert n.timedec.skipped_outages.empty


@pytest.mark.parametrize(("available", "warns"), [(0.0, True), (1.0, False)])
def test_a_slack_response_beyond_a_limit_is_named(available, warns, caplog):
    n = two_lines(1)
    n.add("Generator", "solar", bus="b", p_nom=900, p_max_pu=available, marginal_cost=99)
    with caplog.at_level(logging.WARNING):
        n.optimize_timedec(generator_outages=["cheap"], slack_weights=pd.Series({"solar": 1.0}))
    assert ("'solar' by 100 MW" in caplog.text) == warns


def test_names_that_two_components_share_are_pointed_out(caplog):
    n = two_lines(1)
    n.add("Transformer", "one", bus0="a", bus1="b", x=0.1, s_nom=100)
    n.lpf()
    with caplog.at_level(logging.WARNING):
        audit_contingencies(n, branch_outages=[("Transformer", "one")])
        assert "ambiguous" not in caplog.text
        audit_contingencies(n, branch_outages=n.transformers.index)
    assert "('Transformer', 'one')" in caplog.text


def test_an_outage_that_leaves_no_power_flow_is_named():
    n = two_lines(1)
    n.lines["x"] = [10.0, -10.0]
    n.add("Line", "weak", bus0="a", bus1="b", x=5.0, s_nom=100)
    with pytest.raises(ValueError, match="No power flow exists after the loss of Line weak"):
        n.optimize_timedec()


@pytest.mark.parametrize("circuits", [1 + 2e-16, 1 + 1e-9, 1 - 1e-12])
@pytest.mark.quick(1)
def test_one_circuit_with_rounding_noise_fails_whole(circuits):
    n = two_lines(1)
    n.lines["num_parallel"] = circuits
    n.remove("Line", "two")
    assert n.optimize_timedec(single_circuit=True) == OPTIMAL
    assert list(n.timedec.skipped_outages) == [("Line", "one")]
