"""The audit of generator and link outages, and of networks that were solved before."""

import numpy as np
import pandas as pd
import pytest

from pypsa_timedec import audit_contingencies
from tests import reference
from tests.networks import meshed, two_lines, with_features


@pytest.mark.slow
def test_unit_outages_against_power_flows_with_the_unit_removed():
    n = meshed(hours=2)
    with_features(n, ["second_area", "multiport_link"])
    outages = {"generator_outages": ["coal", "tide"], "link_outages": ["hvdc"]}
    assert n.optimize_timedec(redispatch_limit=0.3, **outages) == ("ok", "optimal")
    moves = n.timedec.corrective_moves
    table = audit_contingencies(n, branch_outages=[], moves=moves, top=None, **outages)
    assert table["loading"].max() < 1 + 1e-4 and set(table["outage"]) == {"coal", "tide", "hvdc"}
    n.links_t.p_set, dispatch = n.links_t.p0.copy(), n.generators_t.p.copy()
    for (component, name), rows in table.groupby(["outage_component", "outage"]):
        broken = n.copy()
        change = moves[moves["outage"] == name].pivot(
            index="snapshot", columns="generator", values="change"
        )
        broken.generators_t.p_set = dispatch.add(change, fill_value=0.0)
        broken.remove(component, name)
        broken.lpf()
        flows = broken.lines_t.p0.stack()[list(zip(rows["snapshot"], rows["branch"], strict=True))]
        np.testing.assert_allclose(rows["flow"], flows, atol=1e-3)


def test_an_injection_that_nothing_replaces_heads_the_list():
    n = two_lines(1)
    n.add("Bus", ["island", "heat"])
    n.add("Load", "island", bus="island", p_set=8)
    n.add("Store", "heat", bus="heat", e_nom=100)
    n.add(
        "Link",
        "cable",
        bus0="a",
        bus1="island",
        bus2="heat",
        p_nom=20,
        efficiency=0.8,
        efficiency2=0.1,
    )
    n = reference.solve(n)
    moves = pd.DataFrame(
        [(0, "Generator", "cheap", "dear", 150.0)],
        columns=["snapshot", "outage_component", "outage", "generator", "change"],
    )
    table = audit_contingencies(n, generator_outages=["cheap"], link_outages=["cable"], moves=moves)
    unbalanced = table.head(4)
    assert unbalanced["outage"].tolist() == ["cheap", "cable", "cable", "cable"]
    assert unbalanced["flow"].tolist() == pytest.approx([-40, 10, -8, -1])
    assert unbalanced["branch"].isna().all() and np.isinf(unbalanced["loading"]).all()
    pd.testing.assert_frame_equal(
        table[4:].reset_index(drop=True), audit_contingencies(n), check_dtype=False
    )


def test_unit_outages_by_scenario_without_a_grid():
    n = two_lines(1)
    n.remove("Line", n.lines.index)
    n.generators["bus"] = "b"
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.loads.loc[("low", "load"), "p_set"] = 30.0
    with pytest.raises(ValueError, match="Solve it first"):
        audit_contingencies(n, generator_outages=["cheap"])
    table = audit_contingencies(reference.solve(n), generator_outages=["cheap"])
    assert table.set_index("scenario")["flow"].to_dict() == pytest.approx(
        {"high": -180, "low": -30}
    )


def test_losses_count_only_in_the_snapshots_that_were_solved_with_them():
    n = two_lines(2)
    n.remove("Line", "two")
    n.lines[["x", "r"]] = 1e-3, 1e-4
    n.add("Transformer", "two", bus0="a", bus1="b", x=0.1, r=0.01, s_nom=100)
    n.optimize_timedec(transmission_losses=True)
    assert (n.transformers_t.loss["two"] > 0.1).all() and (n.lines_t.loss["one"] > 0.1).all()
    n.optimize_timedec(snapshots=[1])
    table = audit_contingencies(n)
    assert table["loading"].tolist() == pytest.approx([1] * 4, abs=1e-5)
    assert (table["flow"] < 99.9).tolist() == (table["snapshot"] == 0).tolist()


def test_s_nom_opt_counts_only_where_an_optimisation_can_have_chosen_it():
    n = two_lines(1)
    n.lines[["s_nom_extendable", "capital_cost"]] = True, 1.0
    n.generators["p_set"] = [180.0, 0.0]
    n.lpf()
    assert audit_contingencies(n)["limit"].tolist() == [100, 100]
    n = reference.solve(n)
    assert audit_contingencies(n)["limit"].tolist() == pytest.approx([90, 90])
    n.lines[["s_nom", "s_nom_min"]] = 200.0
    n.lpf()
    assert audit_contingencies(n)["limit"].tolist() == [200, 200]


def test_a_grid_that_changed_since_it_was_solved(caplog):
    n = two_lines(1)
    n.add("Line", "three", bus0="a", bus1="b", x=0.1, s_nom=100)
    n.optimize_timedec()
    audit_contingencies(n)
    assert "do not match" not in caplog.text
    n.lines.loc["three", "active"] = False
    audit_contingencies(n)
    assert "do not match the injections at the buses ['a', 'b']" in caplog.text
    n.optimize_timedec()
    assert audit_contingencies(n)["flow"].tolist() == pytest.approx([100, 100])
    n.lines.loc["three", "active"] = True
    with pytest.raises(ValueError, match=r"Line 'three'.*Solve it again"):
        audit_contingencies(n)


@pytest.fixture(scope="module")
def overloaded():
    n = meshed(hours=4)
    n.snapshot_weightings.loc[:, :] = 3.0
    n.optimize_timedec(emergency_rating=0.7, overload_cost=5, assign_all_duals=True)
    return n


def test_the_reports_audit_knows_the_run(overloaded):
    report = overloaded.timedec
    audit = report.audit(min_loading=1 + 1e-6, top=None)
    assert audit["limit"].tolist() == pytest.approx(
        0.7 * overloaded.lines.s_nom[audit["branch"]].values
    )
    excess = (audit["flow"].abs() - audit["limit"]).groupby([audit["snapshot"], audit["branch"]])
    assert 3 * excess.max().sum() == pytest.approx(report.overload_energy)
    assert f"{report.overload_energy:,.6g} MWh" in repr(report)
    prices = report.binding_contingencies.groupby(["branch", "outage"])["mu"].sum()
    assert "Line {} after the loss of Line {}".format(*prices.idxmin()) in repr(report)


def test_the_worst_case_of_each_branch_and_the_intact_grid(overloaded):
    n, report = overloaded, overloaded.timedec
    everything = report.audit(intact=True, top=None)
    intact = everything[everything["rating"] == "normal"]
    assert intact["outage"].isna().all()
    loadings = intact.pivot(index="snapshot", columns="branch", values="loading")
    assert loadings.values == pytest.approx((n.lines_t.p0.abs() / n.lines.s_nom).values)
    worst = report.audit(intact=True, by_branch=True).set_index("branch")["loading"]
    assert worst.to_dict() == pytest.approx(everything.groupby("branch")["loading"].max().to_dict())
    assert worst.is_monotonic_decreasing


def test_rents_and_payments_add_up_to_the_merchandising_surplus(overloaded):
    n, report = overloaded, overloaded.timedec
    surplus = -3 * (n.buses_t.marginal_price * n.buses_t.p).sum().sum()
    normal = ((n.lines_t.mu_lower - n.lines_t.mu_upper) * n.lines.s_nom).sum().sum()
    rents = report.binding_contingencies["rent"].sum()
    assert min(rents, report.overload_payments) > 0
    assert normal + rents + report.overload_payments == pytest.approx(surplus, rel=1e-5)
