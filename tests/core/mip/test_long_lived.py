"""Integers beside capacities, and maintenance, against PyPSA's MILP and values derived on paper."""

import numpy as np
import pandas as pd
import pytest

from pypsa_timedec import audit_contingencies
from pypsa_timedec.core.failures import TimeLimitError
from tests import reference
from tests.core.mip.test_commitment import EXACT, OPTIMAL, assert_within_gap
from tests.core.mip.test_schedules import PLAIN, fleet, town
from tests.networks import expandable, needs_pypsa, needs_shared, shared, slow


def assert_decomposed(n):
    assert "long-lived" in n.timedec.approach and "undecomposed" not in n.timedec.approach


def modular(n, module=2.0):
    n.generators.loc[n.generators.p_nom_extendable, "p_nom_mod"] = module
    return n


def test_prices_are_those_of_the_expansion_with_the_modules_fixed():
    # Two modules are best. The peaker then sets the price, and earns its capital cost in the peak.
    n = town([100, 230, 100, 210])
    n.add(
        "Generator", ["base", "peak"], bus="b", p_nom_extendable=True, p_nom_mod=[100, 0],
        capital_cost=[50, 10], marginal_cost=[10, 40],
    )  # fmt: skip
    assert n.optimize_timedec(horizon=2, **PLAIN) == OPTIMAL
    assert_decomposed(n)
    assert n.generators.p_nom_opt.tolist() == pytest.approx([200, 30])
    assert n.buses_t.marginal_price["b"].tolist() == pytest.approx([10, 50, 10, 40])


def test_branching_proves_what_rounding_misses():
    # The relaxation builds 1.3 large modules. One of them and two small ones are best.
    n = town([130] * 4)
    n.add(
        "Generator", ["large", "small"], bus="b", p_nom_extendable=True, p_nom_mod=[100, 20],
        capital_cost=[10, 13], marginal_cost=1,
    )  # fmt: skip
    assert n.optimize_timedec(horizon=2, **PLAIN) == OPTIMAL
    assert_decomposed(n)
    assert "branching" in n.timedec.approach
    assert [n.objective, n.timedec.lower_bound] == pytest.approx([1000 + 520 + 520] * 2)


def with_periods(n):
    n.investment_periods = [2030, 2040]
    return {"multi_investment_periods": True}


def with_scenarios(n):
    needs_pypsa("1.4", "scenarios with ramps and capacities")
    n.set_scenarios({"dry": 0.4, "wet": 0.6})
    n.generators.loc[("dry", "gas"), "marginal_cost"] *= 2
    return {}


@pytest.mark.parametrize("vary", [with_periods, slow(with_scenarios)])
@pytest.mark.slow
def test_modules_in_periods_and_scenarios(vary):
    n = modular(expandable())
    arguments = vary(n)
    optimum = reference.solve(n, **arguments, **EXACT)
    assert n.optimize_timedec(horizon=4, **arguments, **PLAIN) == OPTIMAL
    assert_decomposed(n)
    assert_within_gap(n, optimum, 5e-3)


@pytest.mark.slow
def test_modules_against_all_outages():
    n = modular(expandable())
    n.lines.s_nom_extendable = False
    optimum = reference.solve_secure(n, **EXACT)
    assert n.optimize_timedec(horizon=4, workers=1) == OPTIMAL
    assert_decomposed(n)
    assert_within_gap(n, optimum, 5e-3)
    assert audit_contingencies(n, min_loading=1 + 1e-4).empty


def committed_modules():
    needs_pypsa("1.3", "modules that are committed")
    rng, hours = np.random.default_rng(0), 48
    n = town(900 + 300 * np.sin(np.arange(hours) / 4))
    n.add(
        "Generator", "gas", bus="b", p_nom_extendable=True, p_nom_mod=50, p_nom_max=2000,
        committable=True, p_min_pu=0.4, min_up_time=3, min_down_time=3, up_time_before=0,
        start_up_cost=200, capital_cost=400, marginal_cost=50,
    )  # fmt: skip
    n.add(
        "Generator", "wind", bus="b", p_nom_extendable=True, capital_cost=900,
        p_max_pu=pd.Series(rng.random(hours), n.snapshots),
    )  # fmt: skip
    n.add("Generator", "shed", bus="b", p_nom=2000, marginal_cost=500)
    return n


def test_modules_that_are_committed():
    n = committed_modules()
    optimum = reference.solve(n, solver_options={"mip_rel_gap": 1e-5})
    assert n.optimize_timedec(horizon=12, **PLAIN) == OPTIMAL
    assert_decomposed(n)
    assert n.timedec.lower_bound <= optimum.objective <= n.objective * (1 + 1e-5)
    assert reference.worst_violation(optimum.model, n.model) < 1e-3


def maintained(units=30, hours=40):
    needs_pypsa("1.3", "maintenance")
    rng = np.random.default_rng(0)
    n = town(units * (65 + 15 * np.sin(np.arange(hours) / 6)))
    n.add(
        "Generator", [f"g{k}" for k in range(units)], bus="b", p_nom=rng.uniform(60, 140, units),
        marginal_cost=rng.uniform(20, 60, units), maintainable=True,
        maintenance_duration=rng.integers(2, 6, units),
        maintenance_events=rng.integers(1, 3, units),
    )  # fmt: skip
    n.add("Generator", "import", bus="b", p_nom=1e4, marginal_cost=80)
    return n


def test_maintenance_is_placed_by_the_same_method():
    n = maintained()
    optimum = reference.solve(n, solver_options={"mip_rel_gap": 1e-3})
    assert n.optimize_timedec(horizon=20, **PLAIN) == OPTIMAL
    assert_decomposed(n)
    assert n.timedec.lower_bound <= optimum.objective <= n.objective * (1 + 1e-3)
    assert reference.worst_violation(optimum.model, n.model) < 1e-3
    assert 20 <= n.buses_t.marginal_price.min().min() <= n.buses_t.marginal_price.max().max() <= 80


@pytest.mark.parametrize("build", [committed_modules, slow(maintained)])
def test_a_deadline_just_after_the_first_bound_leaves_a_solution(build, monkeypatch):
    def out_of_time(*_):
        raise TimeLimitError

    monkeypatch.setattr("pypsa_timedec.core.mip.long_lived._Search._round", out_of_time)
    n = build()
    assert n.optimize_timedec(horizon=12, gap_tolerance=1e-3, **PLAIN) == ("ok", "time_limit")
    assert 0 < n.timedec.lower_bound < n.objective


def test_an_undecomposed_search_reports_as_it_goes(tmp_path):
    n, seen, log = fleet(12, 12), [], tmp_path / "log"
    n.optimize_timedec(gap_tolerance=1e-5, callback=seen.append, log_fn=log, **PLAIN)
    steps = n.timedec.history.query("stage == 'search'")
    assert sum(row["stage"] == "search" for row in seen) == len(steps) > 1
    assert log.read_text().count(" search ") == len(steps)
    costs, bounds = steps["cost"].dropna(), steps["lower_bound"]
    assert costs.is_monotonic_decreasing and bounds.is_monotonic_increasing
    assert bounds.max() <= n.objective <= costs.min() * (1 + 1e-6)
    assert steps["gap"].iloc[-1] == pytest.approx(1 - bounds.max() / costs.min())


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "hours", "gap", "known"),
    [
        ("oeb-battery-modular", 8760, 1e-4, 31_715_204_639),
        ("heat-commit-extend", 168, 5e-3, -90_858),
    ],
)
def test_public_models_need_no_undecomposed_search(name, hours, gap, known):
    n = shared(name, hours)
    assert n.optimize_timedec(gap_tolerance=gap) == OPTIMAL
    assert_decomposed(n)
    assert n.timedec.lower_bound <= known and n.objective <= known + gap * abs(known)
