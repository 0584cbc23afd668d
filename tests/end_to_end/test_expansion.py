"""Extendable capacities against PyPSA's own solves."""

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_timedec import add_contingency_constraints, audit_contingencies, compare
from tests import reference
from tests.networks import expandable, one_bus, seeds, two_lines, with_features

OPTIMAL = ("ok", "optimal")
SIZES = {
    "Generator": "p_nom_opt",
    "Link": "p_nom_opt",
    "StorageUnit": "p_nom_opt",
    "Store": "e_nom_opt",
    "Line": "s_nom_opt",
    "Transformer": "s_nom_opt",
}


def assert_same_plan(n, optimum):
    total = optimum.objective + optimum.objective_constant
    assert n.objective == pytest.approx(optimum.objective, abs=1e-6 * total)
    assert n.objective_constant == pytest.approx(optimum.objective_constant)
    assert n.timedec.lower_bound <= optimum.objective + 1e-7 * total
    for component, size in SIZES.items():
        ours, theirs = (m.components[component].static[size] for m in (n, optimum))
        pd.testing.assert_series_equal(ours, theirs, rtol=1e-2, atol=0.1)


def with_everything(n):
    """Add the other extendable components, and each global constraint on expansion."""
    hours = len(n.snapshots)
    n.add("Carrier", "H2")
    n.add("Bus", "h2", carrier="H2")
    n.add("Store", "cavern", bus="h2", e_nom_extendable=True, e_cyclic=True, capital_cost=0.5)
    n.add(
        "Link", ["electrolyser", "turbine"], bus0=["b4", "h2"], bus1=["h2", "b2"], efficiency=0.9,
        p_nom_extendable=True, p_nom_min=5, capital_cost=0.4 * hours, marginal_cost=0.1,
    )  # fmt: skip
    n.add(
        "Transformer", "t", bus0="b0", bus1="b3", x=0.05, s_nom=30, s_nom_extendable=True,
        overnight_cost=1e5, discount_rate=0.05, lifetime=30,
    )  # fmt: skip
    n.lines[["length", "carrier"]] = 10.0, "AC"
    for name, kind, carrier, constant in [
        ("wind", "tech_capacity_expansion_limit", "wind", 90),
        ("volume", "transmission_volume_expansion_limit", "AC", 1700),
        ("spending", "transmission_expansion_cost_limit", "AC", 500 * hours),
    ]:
        n.add(
            "GlobalConstraint", name, type=kind, carrier_attribute=carrier, sense="<=",
            constant=constant,
        )  # fmt: skip
    return n


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.slow
def test_random_networks_with_outages(seed):
    n = expandable(seed)
    with_features(n, [["co2_cap"], ["weightings", "cyclic_reservoir"], ["odd_branches"]][seed % 3])
    n.remove("Line", n.lines.index[~n.lines.active])
    optimum = reference.solve_secure(n)
    assert n.optimize_timedec(horizon=4) == OPTIMAL
    assert_same_plan(n, optimum)
    assert audit_contingencies(n, top=1)["loading"].item() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("stretch", [False, 8])
@pytest.mark.quick(1)
@pytest.mark.slow
def test_every_component_and_global_constraint(stretch, as_if_large):
    n = with_everything(expandable(hours=16))
    with pypsa.option_context("params.optimize.include_objective_constant", None):
        with pytest.warns(FutureWarning, match="include_objective_constant"):
            optimum = reference.solve(n)
        assert n.optimize_timedec(horizon=4, branch_outages=[], stretch=stretch) == OPTIMAL
    assert optimum.objective_constant > 0 and (optimum.global_constraints.mu != 0).any()
    assert_same_plan(n, optimum)
    np.testing.assert_allclose(
        n.global_constraints.mu, optimum.global_constraints.mu, rtol=1e-3, atol=1e-3
    )
    columns = ["Optimal Capacity", "Capital Expenditure", "Operational Expenditure"]
    pd.testing.assert_frame_equal(
        n.statistics()[columns], optimum.statistics()[columns], rtol=1e-2, atol=1
    )


@pytest.mark.slow
def test_investment_periods_in_stretches():
    n = expandable(snapshots=pd.MultiIndex.from_product([[2030, 2040], range(6)]))
    n.investment_period_weightings["objective"] = [1.0, 0.6]
    n.add(
        "Generator", "later", bus="b2", carrier="wind", p_nom_extendable=True, build_year=2040,
        lifetime=20, capital_cost=30, marginal_cost=1,
    )  # fmt: skip
    n.add(
        "Line", "new", bus0="b0", bus1="b3", x=1e-3, s_nom_extendable=True, build_year=2040,
        lifetime=40, capital_cost=9,
    )  # fmt: skip
    n.carriers.loc["wind", "max_growth"] = 50
    optimum = n.copy()
    optimum.optimize.optimize_security_constrained(
        multi_investment_periods=True, log_to_console=False
    )
    assert n.optimize_timedec(horizon=2, stretch=4, multi_investment_periods=True) == OPTIMAL
    assert_same_plan(n, optimum)
    assert n.generators.p_nom_opt["later"] == pytest.approx(50)


@pytest.mark.slow
def test_scenarios_in_stretches():
    n = expandable(hours=8)
    n.set_scenarios({"calm": 0.3, "windy": 0.7})
    n.generators_t.p_max_pu["calm", "wind"] *= 0.4
    optimum = n.copy()
    optimum.optimize.optimize_security_constrained(log_to_console=False)
    assert n.optimize_timedec(horizon=4, stretch=4) == OPTIMAL
    assert_same_plan(n, optimum)


@pytest.mark.slow
def test_a_users_rule_on_capacities_and_modular_sizes():
    def backup(n, snapshots):
        size = n.model["Generator-p_nom"]
        wind, gas = (size.sel(name=name, drop=True) for name in ("wind", "gas"))
        n.model.add_constraints(gas >= 0.8 * wind, name="backup")

    n = expandable(hours=8)
    n.generators.loc["gas", ["p_nom_mod", "committable", "p_min_pu"]] = 25, True, 0.3
    n.generators.loc["gas", "up_time_before"] = 0
    n.lines.loc["l4", "s_nom_mod"] = 20
    optimum = reference.solve(n, extra_functionality=backup, mip_rel_gap=1e-8)
    options = {"horizon": 4, "branch_outages": [], "gap_tolerance": 1e-6}
    assert n.optimize_timedec(extra_functionality=backup, **options) == OPTIMAL
    assert_same_plan(n, optimum)
    assert n.model["Generator-n_mod"].solution.item() * 25 == pytest.approx(
        n.generators.p_nom_opt["gas"]
    )


def test_a_new_unit_earns_exactly_its_capital_cost():
    n = expandable(1, hours=24)
    assert n.optimize_timedec(horizon=4) == OPTIMAL
    prices = n.buses_t.marginal_price
    for c, name in [(n.c.generators, "wind"), (n.c.storage_units, "new battery")]:
        unit = c.static.loc[name]
        assert 1 < unit.p_nom_opt < unit.p_nom_max - 1
        earned = (prices[unit.bus] - unit.marginal_cost) @ c.dynamic.p[name]
        assert earned == pytest.approx(unit.capital_cost * unit.p_nom_opt, rel=1e-4)


def test_an_unbounded_model_names_the_asset(caplog):
    n = one_bus([10, 10, 10, 10])
    n.add("Generator", "subsidised", bus="a", p_nom_extendable=True, capital_cost=-1)
    assert n.optimize_timedec(horizon=2) == ("warning", "unbounded")
    assert "subsidised" in caplog.text


def written_out(n, **security):
    return reference.solve(
        n, extra_functionality=lambda n, _: add_contingency_constraints(n, **security)
    )


def test_a_rating_in_mva_grows_with_its_branch():
    n = two_lines(hours=2)
    n.lines[["s_nom_extendable", "capital_cost", "short_term"]] = True, 1.0, 150.0
    n.lines.loc["two", ["s_nom", "short_term"]] = 0.0
    optimum = written_out(n, emergency_rating="short_term")
    assert n.optimize_timedec(horizon=1, emergency_rating="short_term") == OPTIMAL
    for solved in (n, optimum):
        assert solved.lines.s_nom_opt.tolist() == pytest.approx([180 / 1.5, 180])
    assert audit_contingencies(n, emergency_rating="short_term")["limit"].tolist() == (
        pytest.approx([180] * 4)
    )


def test_a_new_radial_transformer_is_built():
    n = two_lines(hours=2)
    n.add("Bus", "site")
    n.add("Generator", "site", bus="site", p_nom=80, marginal_cost=20)
    n.add("Transformer", "t", bus0="site", bus1="b", x=0.1, s_nom_extendable=True, capital_cost=3)
    assert n.optimize_timedec(horizon=1) == OPTIMAL
    assert n.objective == pytest.approx(2 * (100 * 10 + 80 * 20) + 80 * 3)


def test_reserve_is_built_for_a_failing_generator_and_link():
    n = one_bus([60, 60])
    n.add("Bus", "far")
    n.add("Generator", "far", bus="far", p_nom=30, marginal_cost=1)
    n.add("Link", "cable", bus0="far", bus1="a", p_nom_extendable=True, capital_cost=1)
    n.add("Generator", "spare", bus="a", p_nom_extendable=True, capital_cost=2, marginal_cost=99)
    units = {"generator_outages": ["cheap"], "link_outages": ["cable"]}
    security = units | {"redispatch_limit": pd.Series({"spare": 0.5, "far": 1.0})}
    optimum = written_out(n, **security)
    assert n.optimize_timedec(horizon=1, **security) == OPTIMAL
    # Each source gives 30 MW, which half of the spare's capacity must cover.
    assert [n.objective, optimum.objective] == pytest.approx([2 * 330 + 30 + 2 * 60] * 2)
    assert audit_contingencies(n, moves=n.timedec.corrective_moves, **units).empty


@pytest.mark.slow
def test_corrective_security_equals_the_constraints_written_out():
    n = expandable(2, hours=6)
    limit = pd.Series({"coal": 0.1, "gas": 0.2, "peak": 0.3, "wind": np.inf})
    units = {"generator_outages": ["gas", "wind"]}
    optimum = written_out(n, redispatch_limit=limit, **units)
    assert n.optimize_timedec(horizon=3, stretch=3, redispatch_limit=limit, **units) == OPTIMAL
    assert_same_plan(n, optimum)
    moves = n.timedec.corrective_moves
    assert audit_contingencies(n, moves=moves, min_loading=1.001, **units).empty


def test_a_big_m_that_depends_on_all_snapshots_is_refused_in_stretches():
    n = one_bus([10, 10, 10, 10])
    n.generators.loc["cheap", ["committable", "p_nom_extendable"]] = True
    with pytest.raises(NotImplementedError, match=r"'cheap'.*p_nom_max.*stretch=False"):
        n.optimize_timedec(horizon=2, stretch=2)


@pytest.mark.slow
def test_compare_charges_a_rolling_horizon_for_its_largest_capacity():
    n = one_bus([80, 80, 30, 30])
    n.generators.loc["cheap", ["p_nom_extendable", "capital_cost"]] = True, 5.0
    table = compare(n, horizon=2, overlap=0, include_objective_constant=True)
    assert table["cost"].tolist() == pytest.approx([220 * 10 + (80 - 100) * 5] * 3)
    assert (table["violation"] < 1e-6).all()
