"""Integer models against PyPSA's own MILP, and against rules read from the result tables."""

import linopy
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from pypsa_timedec import add_contingency_constraints, audit_contingencies, compare
from pypsa_timedec.comparison.evaluator import Evaluator
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.mip.search import Search
from pypsa_timedec.core.mip.window_search import WindowSearch
from pypsa_timedec.network.outages.arguments import Security
from pypsa_timedec.network.reading.recipe import Recipe
from tests import reference
from tests.networks import (
    committed,
    meshed,
    needs_linopy,
    needs_pypsa,
    needs_shared,
    one_bus,
    seeds,
    shared,
    slow,
    two_lines,
    with_features,
)

OPTIMAL = ("ok", "optimal")
EXACT = {"solver_options": {"mip_rel_gap": 1e-7}}
#: Every seam falls inside some unit's up or down time.
TIGHT = {"horizon": 3, "gap_tolerance": 1e-5}


def assert_obeys_commitment(n):
    """Check each unit's rules and the cost, from the tables alone."""
    cost = 0.0
    for c in (n.c.generators, n.c.links):
        for name, unit in c.static.iterrows():
            p = c.dynamic["p0" if c is n.c.links else "p"][name].to_numpy()
            cost += unit.marginal_cost * p.sum()
            if unit.committable:
                on, up, down = (c.dynamic[key][name] for key in ("status", "start_up", "shut_down"))
                assert_unit_obeys(unit, p / unit.p_nom, *(s.to_numpy() for s in (on, up, down)))
                cost += unit.stand_by_cost * on.sum()
                cost += unit.start_up_cost * up.sum() + unit.shut_down_cost * down.sum()
    assert n.objective == pytest.approx(cost, rel=1e-7)


def assert_unit_obeys(unit, p, on, starts, stops):
    assert set(on) <= {0, 1}
    assert (p <= on * unit.p_max_pu + 1e-5).all() and (p >= on * unit.p_min_pu - 1e-5).all()
    was_on = unit.up_time_before > 0 and unit.down_time_before == 0
    before = [1] * unit.up_time_before if was_on else [0] * (unit.down_time_before or 99)
    change = np.diff(on, prepend=was_on)
    assert (starts == (change > 0)).all() and (stops == (change < 0)).all()
    history = np.concatenate([before, on])
    for run in np.split(history, np.flatnonzero(np.diff(history)) + 1)[:-1]:
        assert len(run) >= (unit.min_up_time if run[0] else unit.min_down_time)
    step = np.diff(p, prepend=np.nan if was_on else 0)
    rise = np.where(starts, unit.ramp_limit_start_up, unit.ramp_limit_up)
    fall = np.where(stops, unit.ramp_limit_shut_down, unit.ramp_limit_down)
    assert not (step > rise + 1e-5).any() and not (-step > fall + 1e-5).any()


def assert_within_gap(n, optimum, gap):
    assert optimum.objective * (1 - 1e-6) <= n.objective <= optimum.objective * (1 + gap + 1e-6)
    assert n.timedec.lower_bound <= optimum.objective * (1 + 1e-7)
    assert n.timedec.gap <= gap


def add_committable_link(n):
    n.add("Bus", "fuel", carrier="fuel")
    n.add("Generator", "well", bus="fuel", p_nom=200, marginal_cost=12)
    n.add(
        "Link", "turbine", bus0="fuel", bus1="b2", p_nom=90, efficiency=0.5, committable=True,
        p_min_pu=0.6, min_up_time=4, min_down_time=2, up_time_before=1, start_up_cost=150,
        shut_down_cost=20, stand_by_cost=400,
    )  # fmt: skip


@pytest.mark.parametrize("seed", seeds(3))
def test_random_networks(seed):
    n, gap = committed(seed), [1e-5, 5e-3][seed % 2]
    add_committable_link(n)
    with_features(n, [["battery"], ["co2_cap"], []][seed % 3], seed)
    optimum = reference.solve(n, **EXACT)
    options = {} if seed % 2 else {"gap_tolerance": gap}
    assert n.optimize_timedec(horizon=3, branch_outages=[], **options) == OPTIMAL
    assert_within_gap(n, optimum, gap)
    assert_obeys_commitment(n)
    assert reference.worst_violation(optimum.model, n.model) < 1e-3
    for attribute in ("status", "start_up", "shut_down"):
        pd.testing.assert_index_equal(
            n.generators_t[attribute].columns, optimum.generators_t[attribute].columns
        )


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.quick(1)
def test_switches_that_cost_nothing_are_written_only_where_they_happen(horizon):
    n = committed(3)
    n.generators[["start_up_cost", "shut_down_cost"]] = 0.0
    n.generators.loc["peak", ["min_up_time", "min_down_time"]] = 1
    assert n.optimize_timedec(horizon=horizon, branch_outages=[]) == OPTIMAL
    assert_obeys_commitment(n)


@pytest.mark.slow
def test_outages_in_stretches(as_if_large):
    n = committed(4)
    n.generators.loc["coal", "min_up_time"] = 8
    optimum = reference.solve_secure(n, **EXACT)
    assert n.optimize_timedec(stretch=6, **TIGHT) == OPTIMAL
    assert n.timedec.stretches == 2
    assert_within_gap(n, optimum, 1e-5)
    assert_obeys_commitment(n)
    assert audit_contingencies(n, min_loading=1 + 1e-4).empty


@pytest.fixture(scope="module")
def scheduled():
    n = committed(2)
    return n, reference.solve(n, **EXACT)


@pytest.mark.parametrize("name", ["gurobi", "cbc"])
@pytest.mark.slow
def test_the_users_solver(name, scheduled):
    if name not in linopy.available_solvers:
        pytest.skip(f"{name} is not installed")
    n = scheduled[0].copy()
    assert n.optimize_timedec(solver_name=name, branch_outages=[], **TIGHT) == OPTIMAL
    assert n.timedec.solvers[name] == max(n.timedec.solvers.values())
    assert_within_gap(n, scheduled[1], 1e-5)
    assert_obeys_commitment(n)


@pytest.mark.slow
def test_quadratic_costs_where_the_solver_allows():
    pytest.importorskip("gurobipy")
    # On, the unit makes 40 MW, where its cost has risen to the other's 50. It saves 800 an hour.
    n = one_bus([60, 60, 10, 60])
    columns = ["committable", "p_min_pu", "marginal_cost_quadratic", "stand_by_cost"]
    n.generators.loc["cheap", columns] = True, 0.2, 0.5, 700
    assert n.optimize_timedec(horizon=1, solver_name="gurobi", gap_tolerance=1e-5) == OPTIMAL
    assert n.objective == pytest.approx(190 * 50 - 3 * 100, rel=1e-5)


@pytest.mark.slow
def test_on_dask(scheduled):
    n = scheduled[0].copy()
    with (
        LocalCluster(n_workers=2, processes=False, dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        assert n.optimize_timedec(client=client, branch_outages=[], **TIGHT) == OPTIMAL
    assert_within_gap(n, scheduled[1], 1e-5)


def test_cut_short_it_leaves_the_best_schedule_and_its_gap(scheduled):
    n, optimum = scheduled[0].copy(), scheduled[1]

    def run_out_of_time(row):
        if row["stage"] == "dispatch":
            raise TimeLimitError

    result = n.optimize_timedec(branch_outages=[], callback=run_out_of_time, **TIGHT)
    assert result == ("ok", "time_limit")
    assert n.timedec.lower_bound < optimum.objective <= n.objective * (1 + 1e-7)
    assert n.timedec.gap == pytest.approx(1 - n.timedec.lower_bound / n.objective)
    assert_obeys_commitment(n)


@pytest.fixture
def quick_searches_only(monkeypatch):
    monkeypatch.setattr("pypsa_timedec.core.mip.tuning.MANY_INTEGERS", 0)
    monkeypatch.setattr(WindowSearch, "_raise_bound", lambda *_: None)


@pytest.mark.slow
def test_long_searches_wait_for_the_users_word(scheduled, quick_searches_only, caplog):
    n, optimum = scheduled[0].copy(), scheduled[1]
    assert n.optimize_timedec(horizon=3, branch_outages=[]) == ("ok", "suboptimal")
    assert n.timedec.gap > 5e-3 and "`gap_tolerance` or a `time_limit`" in caplog.text
    assert_obeys_commitment(n)
    assert n.optimize_timedec(horizon=3, branch_outages=[], gap_tolerance=5e-3) == OPTIMAL
    assert_within_gap(n, optimum, 5e-3)


@pytest.mark.slow
def test_longer_windows_mend_what_a_priced_cap_misled(quick_searches_only, monkeypatch):
    monkeypatch.setattr("pypsa_timedec.core.mip.tuning.MANY_TERMS", 3)
    n = committed(0)
    with_features(n, ["co2_cap"], 0)
    optimum = reference.solve(n, **EXACT)
    assert n.optimize_timedec(horizon=2, branch_outages=[])[0] == "ok"
    first = n.timedec.history.query("stage == 'dispatch'")["cost"].iloc[0]
    assert first > 1.1 * optimum.objective
    assert n.objective == pytest.approx(optimum.objective, rel=5e-3)
    assert reference.worst_violation(optimum.model, n.model) < 1e-3


@pytest.mark.slow
def test_a_day_is_relaxed_with_the_statuses_that_earlier_days_fixed(scheduled, monkeypatch):
    outside = []

    def note(search, relaxed, routes, best=Search._best):
        program = search.problem.program
        outside.append(np.abs(relaxed.x - relaxed.x.clip(program.lower, program.upper)).max())
        return best(search, relaxed, routes)

    monkeypatch.setattr(Search, "_best", note)
    assert scheduled[0].copy().optimize_timedec(horizon=3, branch_outages=[], workers=1)[0] == "ok"
    assert max(outside) < 1e-6


@pytest.mark.slow
def test_the_bound_is_raised_on_a_horizon_of_two_days(scheduled, monkeypatch):
    monkeypatch.setattr("pypsa_timedec.core.mip.tuning.MANY_INTEGERS", 0)
    n, optimum = scheduled[0].copy(), scheduled[1]
    assert n.optimize_timedec(horizon=6, branch_outages=[])[0] == "ok"
    relaxed = n.timedec.history["lower_bound"].iloc[0]
    assert relaxed < n.timedec.lower_bound <= optimum.objective * (1 + 1e-7)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(("start", "known"), [(336, 8_166_234), (4704, 15_081_328)])
def test_a_week_of_73_units_against_the_best_known_schedule(start, known):
    n = shared("rts-gmlc-commit", start + 168)
    n.set_snapshots(n.snapshots[start:])
    assert n.optimize_timedec(branch_outages=[]) == OPTIMAL
    assert n.timedec.lower_bound < known and n.objective < known * (1 + 5e-4)
    assert_obeys_commitment(n)


@pytest.mark.slow
def test_prices_are_those_of_the_dispatch_with_statuses_fixed():
    n = committed(1)
    fixed = n.copy()
    assert n.optimize_timedec(horizon=3, branch_outages=[]) == OPTIMAL

    def fix_statuses(fixed, snapshots):
        status = fixed.model["Generator-status"]
        fixed.model.add_constraints(status == n.model["Generator-status"].solution, name="fixed")

    # With unequal start-up and shut-down costs, the linearised model has the same rows.
    fixed = reference.solve(
        fixed, linearized_unit_commitment=True, extra_functionality=fix_statuses
    )
    assert n.objective == pytest.approx(fixed.objective, rel=1e-6)
    np.testing.assert_allclose(n.buses_t.marginal_price, fixed.buses_t.marginal_price, atol=1e-3)


def test_the_report_shows_who_is_on():
    n = one_bus([60, 10, 60, 60])
    n.generators.loc["cheap", ["committable", "p_min_pu", "min_down_time"]] = True, 0.5, 2
    assert n.optimize_timedec(horizon=2) == OPTIMAL
    # Off for the dip and one hour beside it. The marginal unit sets each price.
    on = n.generators_t.status["cheap"]
    assert (on.sum(), n.objective) == (2, pytest.approx(120 * 10 + 70 * 50))
    assert n.buses_t.marginal_price["a"].tolist() == pytest.approx((50 - 40 * on).tolist())
    assert n.timedec.commitment.to_dict("list") == {"cheap": on.tolist()}
    assert n.timedec.plot_commitment().collections[0].get_array().ravel().tolist() == on.tolist()
    assert "tolerance 5.0e-03" in repr(n.timedec)


@pytest.mark.parametrize(
    "spare",
    [
        {"p_nom": 100},
        {"p_nom": 100, "p_nom_mod": 50},
        {"p_nom_extendable": True, "p_nom_min": 100, "p_nom_max": 100},
    ],
    ids=["fixed", "modular", "extendable"],
)
@pytest.mark.quick(1)
def test_a_unit_that_is_off_gives_no_reserve(spare):
    n = one_bus([40, 40])
    n.add("Generator", "spare", bus="a", marginal_cost=30, committable=True, p_min_pu=0.1, **spare)
    n.generators.loc["spare", "stand_by_cost"] = 7
    security = {"generator_outages": ["cheap"], "redispatch_limit": pd.Series({"spare": 1.0})}
    written_out = reference.solve(
        n, extra_functionality=lambda n, _: add_contingency_constraints(n, **security)
    )
    assert n.optimize_timedec(horizon=1, **security) == OPTIMAL
    least = 0.1 * spare.get("p_nom_mod", 100)
    expected = 2 * (7 + 30 * least + 10 * (40 - least))
    assert [n.objective, written_out.objective] == pytest.approx([expected] * 2)


def test_a_unit_in_maintenance_gives_no_reserve():
    needs_pypsa("1.3", "maintenance")
    n = two_lines()
    n.add(
        "Generator", "spare", bus="b", p_nom=100, marginal_cost=99, maintainable=True,
        maintenance_duration=1, maintenance_events=1,
    )  # fmt: skip
    limit = pd.Series({"cheap": 1.0, "spare": 1.0})
    assert n.optimize_timedec(horizon=2, redispatch_limit=limit, gap_tolerance=1e-6) == OPTIMAL
    assert n.objective == pytest.approx(3 * 180 * 10 + (100 * 10 + 80 * 50))


@pytest.mark.parametrize("stretch", [False, slow(6)])
def test_maintenance(stretch):
    needs_pypsa("1.3", "maintenance")
    n = meshed(hours=18)
    columns = ["maintainable", "maintenance_duration", "maintenance_events"]
    n.generators.loc["gas", columns] = True, 3, 2
    optimum = reference.solve(n, **EXACT)
    assert n.optimize_timedec(branch_outages=[], stretch=stretch, **TIGHT) == OPTIMAL
    assert_within_gap(n, optimum, 1e-5)
    out = n.generators_t.maintenance["gas"] > 0.5
    assert (out.sum(), n.generators_t.maintenance_start["gas"].sum()) == (6, 2)
    assert n.generators_t.p["gas"][out].abs().max() < 1e-3


def test_a_users_integers_and_special_ordered_sets():
    needs_linopy("0.8", "a way to turn such sets into binaries")

    def in_blocks_and_apart(n, snapshots):
        m, p = n.model, n.model["Generator-p"]
        blocks = m.add_variables(0, coords=[snapshots], integer=True, name="blocks")
        m.add_constraints(p.sel(name="cheap", drop=True) == 30 * blocks, name="in blocks")
        share = m.add_variables(0, 8, coords=[snapshots, pd.Index([0, 1], name="k")], name="share")
        for k, rival in enumerate(["one", "other"]):
            m.add_constraints(p.sel(name=rival, drop=True) == share.sel(k=k, drop=True), name=rival)
        m.add_sos_constraints(share, sos_type=1, sos_dim="k")

    n = one_bus([50, 70, 100, 20])
    n.add("Generator", ["one", "other"], bus="a", p_nom=8, marginal_cost=[20, 21])
    assert n.optimize_timedec(extra_functionality=in_blocks_and_apart, **TIGHT) == OPTIMAL
    assert n.model["blocks"].solution.values.tolist() == [1, 2, 3, 0]
    assert n.objective == pytest.approx(180 * 10 + 32 * 20 + 28 * 50)
    assert list(n.model.variables.sos) == ["share"] and not list(n.model.binaries)


@pytest.mark.slow
def test_compare_counts_a_rolling_horizons_starts():
    # The dip is cheaper to ride through, but a window that ends there cannot know.
    n = one_bus([60, 20, 60, 60])
    n.add("Generator", "dump", bus="a", p_nom=100, p_min_pu=-1, p_max_pu=0)
    columns = ["committable", "p_min_pu", "stand_by_cost", "start_up_cost"]
    n.generators.loc["cheap", columns] = True, 0.5, 600, 500
    table = compare(n, horizon=2, overlap=0)
    best = 230 * 10 + 4 * 600
    assert table["cost"].tolist() == pytest.approx([best, best, best - 1100 + 20 * 50 + 500])
    assert (table["violation"] < 1e-6).all()


def test_the_evaluator_ignores_starts_that_never_happen_and_counts_violations_in_mw():
    n = one_bus([60, 60, 0, 0])
    n.generators.loc["cheap", ["committable", "min_up_time", "up_time_before"]] = True, 2, 5
    solved = reference.solve(n).model.variables
    window = {name: variable.solution.copy() for name, variable in solved.items()}
    evaluator = Evaluator(n, n.snapshots, Security(), Recipe({}, None, False))
    window["Generator-status"][:] = [[1], [1], [0], [0]]
    window["Generator-start_up"][:] = [[0], [1], [0], [0]]
    assert evaluator.evaluate([window, window]) == pytest.approx((1200, 0))
    window["Generator-status"][1] = 0
    assert evaluator.evaluate([window, window]) == pytest.approx((1200, 60))
