"""Post-outage limits that may be exceeded at a price, and branches that fail together."""

import logging
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pypsa_timedec import add_contingency_constraints, audit_contingencies, compare
from tests import reference
from tests.networks import committed, expandable, meshed, seeds, slow, two_lines, with_features

OPTIMAL = ("ok", "optimal")
#: In `meshed`, the first two leave the grid whole, and the last cuts off the bus b4.
GROUPS = {"tower": ["l0", "l2"], "storm": ["l1", "l4", ("Line", "l6")], "busbar": ["l3", "l4"]}


def written_out(n, **security):
    return reference.solve(n, extra_functionality=partial(add_contingency_constraints, **security))


def priced_power_flows(outages, cost, redispatch_limit=0.0):
    """A whole power flow, with its own angles, for each list of lines that fail together."""

    def extra_functionality(n, snapshots):
        m, lines, gens = n.model, n.lines, n.generators
        buses = pd.Index(n.buses.index, name="bus")

        def at(assets, column="bus"):
            placed = 1.0 * (assets[column].to_numpy()[:, None] == buses.to_numpy())
            return xr.DataArray(placed, {"name": assets.index, "bus": buses})

        over = m.add_variables(0, np.inf if cost else 0, [snapshots, lines.index], name="over")
        m.objective += (over * xr.DataArray(n.snapshot_weightings.objective)).sum() * (cost or 0)
        limit = xr.DataArray(lines.s_nom.where(~lines.s_nom_extendable, 0))
        if lines.s_nom_extendable.any():
            limit = m["Line-s_nom"].to_linexpr().reindex(name=lines.index).fillna(0) + limit
        incidence, p = at(lines, "bus0") - at(lines, "bus1"), m["Generator-p"]
        reach = xr.DataArray(redispatch_limit * gens.p_nom)
        most = xr.DataArray(n.get_switchable_as_dense("Generator", "p_max_pu") * gens.p_nom)
        for k, failed in enumerate(outages):
            angle = m.add_variables(coords=[snapshots, buses], name=f"angle {k}")
            left = xr.DataArray(~lines.index.isin(failed) * lines.x.median() / lines.x)
            flow = (angle * incidence).sum("bus") * left
            m.add_constraints(flow - over - limit <= 0)
            m.add_constraints(-flow - over - limit <= 0)
            move = m.add_variables(-reach, reach, [snapshots, gens.index], name=f"move {k}")
            if redispatch_limit:
                m.add_constraints(p + move >= 0)
                m.add_constraints(p + move <= most)
            change = ((flow - m["Line-s"]) * incidence).sum("name")
            m.add_constraints(change - (move * at(gens)).sum("name") == 0)

    return extra_functionality


def lpf_without(n, branches):
    broken = n.copy()
    broken.generators_t.p_set = n.generators_t.p.copy()
    for component, name in branches:
        broken.remove(component, name)
    broken.lpf()
    return pd.concat({"Line": broken.lines_t.p0, "Transformer": broken.transformers_t.p0}, axis=1)


def assert_listed_as_audited(n, **security):
    audit = audit_contingencies(n, moves=n.timedec.corrective_moves, top=None, **security)
    audit["amount"] = audit["flow"].abs() - audit["limit"]
    worst = audit.groupby(["snapshot", "branch"])["amount"].max()
    listed = n.timedec.overloads.set_index(["snapshot", "branch", "outage"])["amount"]
    assert len(listed) and listed.is_monotonic_decreasing
    assert listed.droplevel(2).to_dict() == pytest.approx(worst[worst > 1e-3].to_dict(), abs=1e-4)
    named = audit.set_index(["snapshot", "branch", "outage"])["amount"][listed.index]
    assert named.to_numpy() == pytest.approx(listed.to_numpy(), abs=1e-4)


@pytest.mark.parametrize(
    ("security", "cheap", "paid", "price"),
    [
        # A MW from afar saves 40, and overloads each line after the loss of the other.
        ({"overload_cost": 15}, 180, 2 * 80 * 15, 10 + 2 * 15),
        ({"overload_cost": 25}, 100, 0, 50),
        ({"overload_cost": 25, "branch_outages": ["one"]}, 180, 80 * 25, 10 + 25),
        ({"overload_cost": 25, "monitored_branches": ["one"]}, 180, 80 * 25, 10 + 25),
        ({"overload_cost": 0}, 180, 0, 10),
        ({"overload_cost": pd.Series({"one": 0, "two": 30})}, 180, 80 * 30, 10 + 30),
        ({"overload_cost": pd.Series({"one": 1})}, 100, 0, 50),
        ({"overload_cost": 15, "emergency_rating": 1.3}, 180, 2 * 50 * 15, 10 + 2 * 15),
        ({"overload_cost": 15, "redispatch_limit": 0.1}, 180, 2 * 60 * 15, 10 + 2 * 15),
    ],
)
@pytest.mark.quick(4)
def test_overloads_on_paper(security, cheap, paid, price):
    n = two_lines(2)
    n.snapshot_weightings["objective"] = [1.0, 3.0]
    cost = 4 * (10 * cheap + 50 * (180 - cheap) + paid)
    assert written_out(n, **security).objective == pytest.approx(cost)
    assert n.optimize_timedec(horizon=1, **security) == OPTIMAL
    assert (n.objective, n.timedec.lower_bound) == pytest.approx((cost, cost))
    assert n.buses_t.marginal_price["b"].tolist() == pytest.approx([price] * 2)
    assert n.timedec.overloads.empty == (cheap == 100)


@pytest.mark.parametrize(("redispatch_limit", "overload"), [(0, 80), (0.1, 60)])
def test_the_circuit_that_is_left_pays_for_its_own_megawatts(redispatch_limit, overload):
    """A double line of 200 MW has 100 MW left. A MW from afar saves 40, and pays 25."""
    n = two_lines(1)
    n.remove("Line", "two")
    n.lines[["s_nom", "num_parallel"]] = 200.0, 2.0
    security = {"single_circuit": True, "overload_cost": 25, "redispatch_limit": redispatch_limit}
    assert n.optimize_timedec(**security) == OPTIMAL
    assert n.objective == pytest.approx(1800 + 25 * overload)
    assert n.timedec.overloads["amount"].tolist() == pytest.approx([overload])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "moves", "arguments"),
    [
        (meshed, 0, {"polish": False, "gap_tolerance": 1e-5}),
        (meshed, 0.03, {"workers": 2}),
        (expandable, 0.03, {"stretch": 3}),
        (committed, 0.03, {"gap_tolerance": 1e-6}),
        (committed, 0, {"gap_tolerance": 1e-6, "stretch": 3}),
    ],
)
def test_single_circuits_beside_groups_on_more_routes(make, moves, arguments):
    n, outages = make(hours=6), {"outage_groups": GROUPS, "single_circuit": True}
    n.lines["num_parallel"] = [1.0, 1.5, 2.0, 1.2, 2.0, 3.0, 1.0]
    security = outages | {"overload_cost": 4, "redispatch_limit": moves}
    secure = partial(add_contingency_constraints, **security)
    best = reference.solve(n, extra_functionality=secure, mip_rel_gap=1e-8).objective
    assert n.optimize_timedec(horizon=3, **security, **arguments) == OPTIMAL
    assert n.objective == pytest.approx(best, rel=2e-5)
    assert_listed_as_audited(n, **outages)
    assert (n.timedec.overloads["outage"] == n.timedec.overloads["branch"]).any()


def test_the_report_of_an_insecure_grid(caplog):
    n = two_lines(3)
    n.remove("Generator", "dear")
    n.lines.loc["two", "s_nom"] = 150
    assert n.optimize_timedec() == ("warning", "infeasible")
    assert "`overload_cost`" in caplog.text
    assert n.timedec.overloads.empty

    assert n.optimize_timedec(overload_cost=1000) == OPTIMAL
    report = pickle.loads(pickle.dumps(n.timedec))
    assert report.overloads[["snapshot", "branch", "outage"]].to_numpy().tolist() == [
        [snapshot, *pair] for pair in (("one", "two"), ("two", "one")) for snapshot in range(3)
    ]
    assert report.overloads["amount"].tolist() == pytest.approx([80] * 3 + [30] * 3)
    assert n.meta["timedec"]["overload"] == pytest.approx(330)
    assert "330 MWh in total, on 2 branches in 3 snapshots" in repr(report)
    assert "not secure" in caplog.text and "80 MW on Line one" in caplog.text
    assert [bar.get_width() for bar in report.plot_overloads().patches] == pytest.approx([90, 240])


def test_normal_limits_stay_hard(caplog):
    n = two_lines(1)
    n.remove("Generator", "dear")
    n.lines["s_nom"] = 80.0
    assert n.optimize_timedec(overload_cost=1) == ("warning", "infeasible")
    assert "overload_cost" not in caplog.text


ROUTES = {
    "preventive": (meshed, {}, {}),
    "corrective": (meshed, {"redispatch_limit": 0.03}, {}),
    "expansion": (expandable, {}, {}),
    "commitment": (committed, {}, {"gap_tolerance": 1e-6}),
    "stretches": (meshed, {"redispatch_limit": 0.03}, {"stretch": 4}),
    "preventive stretches": (meshed, {}, {"stretch": 4}),
}


@pytest.mark.parametrize("seed", seeds(6))
@pytest.mark.parametrize("cost", [slow(None), 12.0, slow(400.0)])
@pytest.mark.parametrize("route", [r if "preventive" in r else slow(r) for r in ROUTES])
@pytest.mark.quick(1)
def test_every_route_against_whole_power_flows(route, cost, seed, as_if_large):
    make, moves, arguments = ROUTES[route]
    n = make(seed, hours=8)
    n.snapshot_weightings["objective"] = np.random.default_rng(seed).uniform(0.5, 3, 8)
    outages = {"branch_outages": ["l1", "l5"], "outage_groups": GROUPS}
    extra = priced_power_flows([["l1"], ["l5"], ["l0", "l2"], ["l1", "l4", "l6"]], cost, **moves)
    best = reference.solve(n, extra_functionality=extra, mip_rel_gap=1e-8).objective
    security = outages | moves | {"overload_cost": cost}
    if "stretch" not in arguments:
        assert written_out(n, **security).objective == pytest.approx(best, rel=1e-4)
    assert n.optimize_timedec(horizon=4, **security, **arguments) == OPTIMAL
    assert n.objective == pytest.approx(best, rel=2e-6)
    assert n.timedec.lower_bound <= best * (1 + 1e-7)
    assert list(n.timedec.skipped_outages) == [("Group", "busbar")]
    if cost == 12:
        assert_listed_as_audited(n, **outages)


@pytest.mark.parametrize("feature", ["battery", slow("quadratic_costs"), slow("losses")])
@pytest.mark.slow
def test_overloads_in_the_interior_point_method(feature, as_if_tightly_tied):
    n = meshed(hours=8)
    arguments = with_features(n, [feature])
    security = {"overload_cost": 12, "outage_groups": GROUPS}
    secure = partial(add_contingency_constraints, **security)
    best = reference.solve(n, extra_functionality=secure, **arguments).objective
    assert n.optimize_timedec(horizon=4, **security, **arguments) == OPTIMAL
    assert n.objective == pytest.approx(best, rel=1e-6)
    assert len(n.timedec.overloads)


@pytest.mark.slow
def test_payments_are_weighted_by_period_and_scenario():
    pytest.importorskip("pypsa", "1.4")
    n = two_lines(2)
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [10.0, 5.0]
    assert n.optimize_timedec(overload_cost=15, multi_investment_periods=True) == OPTIMAL
    assert n.objective == pytest.approx(2 * 15 * (1800 + 2 * 80 * 15))
    n.model.add_constraints(n.model["Generator-p"].sel(name="dear") >= 10)
    assert n.optimize.solve_model(solver_name="timedec") == OPTIMAL
    assert n.objective == pytest.approx(2 * 15 * (2200 + 2 * 70 * 15))

    n = two_lines(2)
    n.set_scenarios({"high": 0.25, "low": 0.75})
    n.loads.loc[("low", "load"), "p_set"] = 110
    assert n.optimize_timedec(overload_cost=15) == OPTIMAL
    assert n.objective == pytest.approx(2 * (0.25 * (1800 + 160 * 15) + 0.75 * (1100 + 20 * 15)))
    worst = n.timedec.overloads.groupby("scenario")["amount"].max()
    assert worst.to_dict() == pytest.approx({"high": 80, "low": 10})


def test_payments_lower_an_objective_that_is_maximised():
    def maximise(n, _):
        n.model.add_objective(-n.model.objective.expression, overwrite=True, sense="max")

    n = two_lines(1)
    assert n.optimize_timedec(overload_cost=15, extra_functionality=maximise) == OPTIMAL
    assert n.objective == pytest.approx(-(1800 + 2 * 80 * 15))


@pytest.mark.parametrize("seed", seeds(20, quick=2))
def test_flows_after_a_group_are_those_of_a_power_flow(seed):
    rng, n = np.random.default_rng(seed), meshed(seed, hours=2)
    n.add("Transformer", "t", bus0="b2", bus1="b4", x=0.1, s_nom=80)
    n.lines["num_parallel"] = 2.0
    assert n.optimize_timedec(branch_outages=[]) == OPTIMAL
    branches = reference.branches(n).index
    groups = {k: branches[rng.permutation(len(branches))[: k + 1]] for k in range(6)}
    audit = audit_contingencies(
        n, branch_outages=[], outage_groups=groups, single_circuit=True, top=None
    )
    for name, group in groups.items():
        whole = n.graph(branch_components=["Line", "Transformer"])
        whole.remove_edges_from([e for e in whole.edges(keys=True) if e[2] in group])
        rows = audit[audit["outage"] == str(name)]
        assert rows["branch"].isna().all() != reference.nx.is_connected(whole)
        if reference.nx.is_connected(whole):
            flows = rows.pivot(
                index="snapshot", columns=["branch_component", "branch"], values="flow"
            )
            assert set(flows) <= set(branches.difference(group))
            expected = lpf_without(n, group)
            flows = flows.reindex(columns=expected.columns).fillna(0)
            np.testing.assert_allclose(flows, expected, atol=1e-6)


def test_a_group_with_a_coupler_and_an_open_branch():
    """Three lines of 60 MW and a coupler in parallel: without it and one line, two are left."""
    n = two_lines(1)
    n.lines["s_nom"] = 60.0
    n.add("Line", ["three", "coupler"], bus0="a", bus1="b", x=[0.1, 0.0], s_nom=[60, 500])
    n.add("Line", "planned", bus0="a", bus1="b", x=np.inf, s_nom=0)
    security = {"branch_outages": [], "outage_groups": {"bay": ["coupler", "one", "planned"]}}
    assert n.optimize_timedec(**security) == OPTIMAL
    assert n.generators_t.p["cheap"].item() == pytest.approx(120)


def test_a_group_that_splits_the_grid_is_skipped(caplog):
    n = two_lines(1)
    with caplog.at_level(logging.WARNING):
        status = n.optimize_timedec(outage_groups={"tower": ["one", "two"]})
    assert status == OPTIMAL and "Group tower" in caplog.text
    assert list(n.timedec.skipped_outages) == [("Group", "tower")]
    assert n.generators_t.p["cheap"].item() == pytest.approx(100)


@pytest.mark.slow
def test_compare_counts_the_payments():
    security = {"overload_cost": 12, "outage_groups": GROUPS}
    table = compare(n := meshed(hours=8), horizon=4, **security)
    assert table["cost"].iloc[:2].tolist() == pytest.approx(
        [written_out(n, **security).objective] * 2
    )
    assert table["violation"].max() < 1e-3


@pytest.mark.slow
def test_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    n, security = meshed(hours=8), {"overload_cost": 12, "outage_groups": GROUPS}
    best = written_out(n, **security).objective
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        assert n.optimize_timedec(horizon=2, stretch=4, client=client, **security) == OPTIMAL
    assert n.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("security", "error", "message"),
    [
        ({"overload_cost": -1}, ValueError, "`overload_cost` must not be negative or NaN"),
        ({"overload_cost": np.nan}, ValueError, "`overload_cost` must not be negative or NaN"),
        ({"overload_cost": pd.Series({"one": np.nan})}, ValueError, "negative or NaN"),
        ({"overload_cost": pd.Series({"one": pd.NA})}, ValueError, "negative or NaN"),
        ({"overload_cost": pd.Series({"onne": 1})}, ValueError, "`overload_cost` names 'onne'"),
        ({"overload_cost": "high"}, TypeError, "`overload_cost` takes a number or a Series"),
        ({"outage_groups": {"a": []}}, ValueError, r"`outage_groups\['a'\]` is empty"),
        ({"outage_groups": {"a": ["one", "tow"]}}, ValueError, r"\['a'\]` names 'tow'.*'two'"),
        ({"outage_groups": {"a": ["b"]}}, ValueError, "no Line or Transformer"),
        ({"outage_groups": {"a": None}}, TypeError, "takes names"),
        ({"outage_groups": {1: ["one"], "1": ["two"]}}, ValueError, "two groups"),
        ({"outage_groups": [["one", "two"]]}, TypeError, "takes a dict"),
        ({"branch_outages": [["one", "two"]]}, ValueError, "`outage_groups`"),
    ],
)
def test_bad_arguments(security, error, message):
    with pytest.raises(error, match=message):
        two_lines(1).optimize_timedec(**security)
