"""Redispatch from a market result, against values on paper and moves that are written by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_timedec.command import main
from tests import reference
from tests.network.outages.test_criteria import written_out
from tests.networks import needs_pypsa, two_lines

OPTIMAL = ("ok", "optimal")


def two_buses(s_nom=60.0):
    """The market runs 150 MW of wind, and 20 MW of the second of two identical plants."""
    n = pypsa.Network(snapshots=range(4))
    n.snapshot_weightings.loc[:, :] = 2.0
    n.add("Bus", ["north", "south"], x=[0, 1], y=[1, 0])
    n.add("Line", ["a", "b"], bus0="north", bus1="south", x=0.1, s_nom=s_nom)
    n.add("Load", "load", bus="south", p_set=170.0)
    n.add("Generator", "wind", bus="north", p_nom=200, p_max_pu=[0.75] * 4)
    n.add("Generator", ["one", "two"], bus="south", p_nom=200, marginal_cost=50.0)
    return n


def market_of(n, **dispatch):
    market = n.copy()
    market.generators_t.p = pd.DataFrame(dispatch or {"wind": 150.0, "two": 20.0}, n.snapshots)
    return market


def ring(periods=False, scenarios=False, s_nom=45.0):
    rng, n = np.random.default_rng(0), pypsa.Network(snapshots=range(3 if periods else 6))
    if periods:
        n.investment_periods = [2030, 2040]
        n.investment_period_weightings["objective"] = [1.0, 0.6]
    n.snapshot_weightings["objective"] = rng.uniform(1, 2, 6)
    n.add("Bus", list("abc"))
    n.add("Line", ["ab", "bc", "ca"], bus0=list("abc"), bus1=list("bca"), x=0.1, s_nom=s_nom)
    n.add("Link", "dc", bus0="a", bus1="c", p_nom=10, p_min_pu=-1)
    n.add("Load", "load", bus="c", p_set=rng.uniform(60, 120, 6))
    n.add("Generator", "wind", bus="a", p_nom=120, p_max_pu=rng.uniform(0.3, 1, 6))
    plants = {"bus": list("bcc"), "marginal_cost": [20, 50, 50], "ramp_limit_up": 0.6}
    n.add("Generator", ["coal", "one", "two"], p_nom=80, **plants)
    n.add("StorageUnit", "battery", bus="c", p_nom=15, max_hours=2, efficiency_store=0.9)
    if scenarios:
        n.set_scenarios({"low": 0.3, "high": 0.7})
        n.loads_t.p_set["high"] *= 1.1
    return n


def by_hand(n, market, price, snapshots, **arguments):
    """Return PyPSA's least cost, and the fewest MWh moved at that cost.

    After any outage in the ring, one line carries a bus's whole injection, so N-1 is a
    limit on the difference of the flows in and out.
    """
    m = n.optimize.create_model(snapshots, include_objective_constant=False, **arguments)
    flow, moved = m["Line-s"], 0
    for one, other in [("ab", "bc"), ("bc", "ca"), ("ca", "ab")]:
        net = flow.sel(name=one, drop=True) - flow.sel(name=other, drop=True)
        m.add_constraints(net <= 45)
        m.add_constraints(net >= -45)
    net = m["StorageUnit-p_dispatch"] - m["StorageUnit-p_store"]
    for c, p in [("Generator", m["Generator-p"]), ("Link", m["Link-p"]), ("StorageUnit", net)]:
        like = m[f"{c}-p_store" if c == "StorageUnit" else f"{c}-p"].labels
        like = like.transpose("snapshot", ..., "name")
        table = market.c[c].dynamic["p0" if c == "Link" else "p"].loc[snapshots]
        if market.has_scenarios:
            table = table[list(pd.MultiIndex.from_product([n.scenarios, like.indexes["name"]]))]
        target = like.copy(data=table.to_numpy().reshape(like.shape))
        weights = n.snapshot_weightings["objective"].loc[snapshots].to_numpy()
        weights = weights * (np.repeat([1.0, 0.6], 3) if n.has_periods else 1)
        chances = np.array([0.3, 0.7] if n.has_scenarios else [1.0])
        ones = np.ones(like.sizes["name"])
        move = m.add_variables(0.0 * like, name=f"move{c}")
        m.add_constraints(move - p >= -target)
        m.add_constraints(move + p >= target)
        paid, hours = (
            like.copy(data=np.einsum("i,j,k", w, chances, ones).reshape(like.shape))
            for w in (price * weights, np.ones_like(weights))
        )
        m.objective = m.objective.expression + (paid * move).sum()
        moved = (hours * move).sum() + moved
    m.solve(output_flag=False)
    cost = m.objective.value
    m.add_constraints(m.objective.expression <= cost + 1e-7)
    m.add_objective(moved, overwrite=True)
    m.solve(output_flag=False)
    return cost, m.objective.value


CASES = {
    "stretches": ({}, 0.0, {"horizon": 3, "stretch": 3}),
    "plain": ({}, 0.0, {}),
    "a-app": ({}, 3.0, {"horizon": 2}),
    "scenarios": ({"scenarios": True}, 3.0, {"snapshots": range(4)}),
    "periods": ({"periods": True}, 3.0, {"max_iterations": 5}),
    "app": ({}, 0.0, {"horizon": 2, "method": "app", "max_iterations": 5}),
    "periods in stretches": ({"periods": True}, 3.0, {"stretch": 3, "max_iterations": 5}),
    "scenarios in stretches": ({"scenarios": True}, 0.0, {"horizon": 3, "stretch": 3}),
    "sparse": ({}, 3.0, {"model_kwargs": {"sparse": True}}),
}


@pytest.mark.quick(1)
@pytest.mark.filterwarnings("ignore:(?s).*pd.MultiIndex")
@pytest.mark.parametrize("case", CASES)
def test_cost_and_moves_are_those_of_a_model_written_by_hand(case):
    kind, price, arguments = CASES[case]
    if case == "sparse":
        needs_pypsa("1.4", "sparse models")
    if case.startswith("scenarios"):
        needs_pypsa("1.4", "ramp limits that work with scenarios")
    n, market = ring(**kind), ring(**kind, s_nom=1e3)
    periods = {"multi_investment_periods": n.has_periods}
    snapshots = n.snapshots[: len(arguments.get("snapshots", n.snapshots))]
    market.optimize(snapshots, include_objective_constant=False, log_to_console=False, **periods)
    cost, moved = by_hand(ring(**kind), market, price, snapshots, **periods)

    given = {"market_dispatch": market, "redispatch_cost": price, "workers": 1}
    assert n.optimize_timedec(**given, **periods, **arguments) == OPTIMAL
    report, summary = n.timedec, n.meta["timedec"]
    assert (n.objective, report.lower_bound) == pytest.approx((cost, cost)) and report.gap <= 1e-6
    assert summary["redispatch_up"] + summary["redispatch_down"] == pytest.approx(moved, rel=1e-4)
    assert summary["added_cost"] == pytest.approx(cost - market.objective, rel=1e-5)
    assert report.redispatch.index.equals(snapshots) and report.plot_redispatch().has_data()
    plt.close("all")


def test_values_on_paper_also_after_saving(tmp_path):
    n = two_buses()
    options = {"market_dispatch": market_of(n), "branch_outages": None}
    options["redispatch_cost"] = pd.Series({"wind": 4.0, "one": 2.0, "two": 1.0})
    assert n.optimize(solver_name="timedec", solver_options=options) == OPTIMAL
    assert n.objective == pytest.approx(8 * (110 * 50 + 90 * 5))
    assert n.buses_t.marginal_price.loc[0].tolist() == pytest.approx([-4, 51])

    n.export_to_netcdf(tmp_path / "n.nc")
    opened = pypsa.Network(tmp_path / "n.nc")
    report = opened.timedec
    pd.testing.assert_frame_equal(report.redispatch, n.timedec.redispatch)
    assert report.redispatch["Generator"].loc[0].tolist() == pytest.approx([-90, 0, 90])
    totals = dict.fromkeys(["redispatch_up", "redispatch_down", "curtailment"], 720)
    totals |= {"redispatch_payments": 720 * 5, "added_cost": 720 * 55}
    assert {key: report.summary()[key] for key in totals} == pytest.approx(totals)
    assert "720.0 MWh up" in repr(report)
    assert report.plot_redispatch().get_legend().texts[1].get_text() == "down: 720 MWh"
    plt.close("all")


@pytest.mark.quick(2)
@pytest.mark.parametrize("committable", [False, True])
@pytest.mark.parametrize("running", ["one", "two"])
def test_an_optimal_market_result_does_not_move(running, committable):
    n = two_buses(s_nom=500)
    if committable:
        settings = {"committable": True, "stand_by_cost": 100.0, "up_time_before": 0}
        n.generators.loc[["one", "two"], list(settings)] = list(settings.values())
    market = market_of(n, wind=150.0, **{running: 20.0})
    assert n.optimize_timedec(market_dispatch=market) == OPTIMAL
    assert n.timedec.redispatch.abs().max().max() < 1e-6
    assert n.objective == pytest.approx(8 * (20 * 50 + 100 * committable), rel=1e-9)
    assert n.buses_t.marginal_price.to_numpy() == pytest.approx(50, rel=1e-9)


@pytest.mark.parametrize(
    ("attribute", "values", "expected"),
    [("marginal_cost", [50, 50.01], [20, 0]), ("marginal_cost_quadratic", [0.01, 0.01], [10, 10])],
)
def test_a_small_saving_is_not_given_up_for_fewer_moves(attribute, values, expected):
    n = two_buses(s_nom=500)
    n.generators.loc[["one", "two"], attribute] = values
    assert n.optimize_timedec(market_dispatch=market_of(n)) == OPTIMAL
    assert n.generators_t.p.loc[0, ["one", "two"]].tolist() == pytest.approx(expected, abs=1e-2)


def test_a_model_keeps_its_market_until_another_is_given():
    n = two_buses()
    market = market_of(n)
    n.optimize.create_model(include_objective_constant=False)
    for options, price in [
        ({"market_dispatch": market, "redispatch_cost": 1.0}, 1),
        ({}, 1),
        ({"market_dispatch": market, "redispatch_cost": 3.0}, 3),
    ]:
        assert n.optimize.solve_model(solver_name="timedec", solver_options=options) == OPTIMAL
        assert n.objective == pytest.approx(8 * (50 * 50 + 60 * price))
        assert n.timedec.redispatch_totals["curtailment"] == pytest.approx(8 * 30)
    with pytest.raises(TypeError, match="market_dispatch"):
        n.model.solve(solver_name="timedec", market_dispatch=market)


@pytest.mark.slow
def test_the_command_reads_a_zonal_market(tmp_path):
    n, market = two_buses(), two_buses()
    market.remove("Line", ["a", "b"])
    market.add("Link", "border", bus0="north", bus1="south", p_nom=130)
    market.optimize(include_objective_constant=False, log_to_console=False)
    n.export_to_netcdf(grid := str(tmp_path / "grid.nc"))
    market.export_to_netcdf(zonal := str(tmp_path / "zonal.nc"))
    assert main([grid, grid, "--quiet", "--market-dispatch", zonal, "--redispatch-cost", "2"]) == 0
    assert pypsa.Network(grid).meta["timedec"]["added_cost"] == pytest.approx(8 * 10 * 54)


def test_bad_arguments_are_refused_and_change_nothing():
    n = two_buses()
    before, good = n.copy(), market_of(n)
    fewer, more, shorter, partly, stochastic = (good.copy() for _ in range(5))
    fewer.remove("Generator", "one")
    more.add("StorageUnit", "battery", bus="south")
    shorter.set_snapshots(range(3))
    partly.generators_t.p.loc[2:] = 0.0
    stochastic.set_scenarios(["low", "high"])
    for market, cost, message in [
        (None, 1.0, "Pass that solved network"),
        (None, pd.Series({"wind": 1.0}), "Pass that solved network"),
        (good.generators_t.p, 0, "takes a solved network"),
        (n, 0, "has no dispatch"),
        (fewer, 0, "lacks.*'one'"),
        (more, 0, "also has.*'battery'"),
        (shorter, 0, "lacks the snapshot.*3"),
        (partly, 0, "serves no load.*2"),
        (stochastic, 0, "has the scenarios"),
        (market_of(n, wind=np.nan), 0, "NaN.*'wind'"),
        (good, -1.0, "negative"),
        (good, np.inf, "finite"),
        (good, pd.Series({"wind": np.nan}), "NaN"),
        (good, pd.Series({"wint": 1.0}), "nearest names"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            n.optimize_timedec(market_dispatch=market, redispatch_cost=cost)
    assert n.equals(before)


@pytest.mark.slow
def test_the_totals_cover_a_rolling_horizon():
    """In each of three hours, security moves 80 MW from the cheap unit to the other."""
    market, n = reference.solve(two_lines(3)), two_lines(3)
    options = {"branch_outages": None, "market_dispatch": market, "redispatch_cost": 1.0}
    n.optimize.optimize_with_rolling_horizon(
        horizon=2, overlap=1, solver_name="timedec", solver_options=options
    )
    summary = n.timedec.summary()
    assert n.timedec.redispatch["Generator", "cheap"].tolist() == pytest.approx([-80] * 3)
    assert (summary["redispatch_up"], summary["added_cost"]) == pytest.approx((240, 240 * 42))


def test_the_written_out_model_pays_for_moves():
    market = reference.solve(two_lines(1))
    n = written_out(two_lines(1), market_dispatch=market, redispatch_cost=1.0)
    assert n.objective == pytest.approx(100 * 10 + 80 * 50 + 2 * 80)
