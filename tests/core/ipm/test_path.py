"""The interior-point method, on networks small enough to compare with PyPSA."""

import numpy as np
import pandas as pd
import pytest

from pypsa_timedec import audit_contingencies
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.ipm.blocks import TimeBlocks
from tests import reference
from tests.conftest import cut_into_blocks, retune
from tests.networks import (
    FEATURES,
    expandable,
    known_optimum,
    meshed,
    needs_shared,
    sector_coupled,
    seeds,
    shared,
    windy_town,
    with_features,
)

OPTIMAL = ("ok", "optimal")


def assert_interior_alone(n):
    assert set(n.timedec.history["stage"]) == {"interior"} and not n.timedec.fallback


@pytest.mark.parametrize("seed", seeds(10))
def test_random_networks(as_if_tightly_tied, seed, monkeypatch):
    cut_into_blocks(monkeypatch, 3 - seed % 3)
    rng = np.random.default_rng(1000 + seed)
    n, secure = meshed(seed, int(rng.integers(14, 30))), rng.random() < 0.5
    names = sorted(rng.choice(list(FEATURES), 7, replace=False), key=lambda f: f != "weightings")
    arguments = with_features(n, names, seed)
    expected = (reference.solve_secure if secure else reference.solve)(n, **arguments)
    horizon, outages = int(rng.integers(1, 9)), None if secure else []
    assert n.optimize_timedec(horizon=horizon, branch_outages=outages, **arguments) == OPTIMAL
    assert_interior_alone(n)
    reference.assert_same_optimum(n, expected)
    reference.assert_duals_optimal(n)


@pytest.fixture(scope="module")
def tied():
    n = meshed(hours=24)
    with_features(n, ["battery", "cyclic_reservoir", "hydrogen", "co2_cap"])
    return n, reference.solve_secure(n, assign_all_duals=True)


def test_prices_are_pypsas(as_if_tightly_tied, tied):
    n, expected = tied[0].copy(), tied[1]
    assert n.optimize_timedec(horizon=5, assign_all_duals=True) == OPTIMAL
    assert_interior_alone(n)
    assert expected.global_constraints.mu["co2"] < 0
    np.testing.assert_allclose(n.global_constraints.mu, expected.global_constraints.mu, rtol=1e-5)
    # Where the cavern is empty, hydrogen has a range of prices.
    ours, theirs = (m.buses_t.marginal_price.drop(columns="h2") for m in (n, expected))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-2)
    reference.assert_duals_optimal(n)


@pytest.mark.slow
def test_with_redispatch(as_if_tightly_tied, tied):
    n = tied[0].copy()
    n.remove("Link", n.links.index)
    n.remove("Store", "cavern")
    n.remove("Bus", "h2")
    outages = ["l0", "l4", "l5"]
    secured = reference.post_outage_angles([("Line", name) for name in outages], 0.05)
    expected = reference.solve(n, extra_functionality=secured)
    assert n.optimize_timedec(horizon=6, branch_outages=outages, redispatch_limit=0.05) == OPTIMAL
    assert n.objective == pytest.approx(expected.objective, rel=1e-6)


def test_cut_short_it_leaves_a_secure_dispatch_and_a_bound(as_if_tightly_tied, tied, monkeypatch):
    retune(monkeypatch, screen_always_after=0.0)
    n, expected = tied[0].copy(), tied[1]

    def run_out_of_time(row):
        if row["gap"] < 1e-2:
            raise TimeLimitError

    result = n.optimize_timedec(horizon=6, time_limit=1000, callback=run_out_of_time)
    assert result == ("ok", "time_limit")
    assert n.timedec.lower_bound <= expected.objective < n.objective
    assert 1e-6 < n.timedec.gap < 2e-2
    assert reference.worst_violation(expected.model, n.model) < 1e-3
    assert audit_contingencies(n)["loading"].max() < 1 + 1e-5


def test_expansion_pays_each_new_unit_its_capital_cost(as_if_tightly_tied):
    n = meshed(hours=24)
    n.generators.loc["wind", ["p_nom_extendable", "capital_cost"]] = True, 300.0
    n.lines[["s_nom_extendable", "capital_cost", "s_nom_min"]] = True, 60.0, 20.0
    expected = reference.solve_secure(n)
    assert n.optimize_timedec(horizon=5) == OPTIMAL
    assert_interior_alone(n)
    assert n.objective == pytest.approx(expected.objective, rel=1e-6)
    margin = (n.buses_t.marginal_price["b4"] - 0.3) @ n.generators_t.p["wind"]
    assert margin / n.generators.p_nom_opt["wind"] == pytest.approx(300, rel=1e-5)


@pytest.fixture(scope="module")
def town():
    n = sector_coupled(hours=96)
    return n, reference.solve(n)


def test_capacities_that_cost_nothing_are_as_large_as_needed(as_if_tightly_tied, town):
    n, expected = town[0].copy(), town[1]
    assert n.optimize_timedec(horizon=24) == OPTIMAL
    assert_interior_alone(n)
    reference.assert_same_optimum(n, expected)
    assert expected.global_constraints.mu["co2"] < 0
    np.testing.assert_allclose(n.global_constraints.mu, expected.global_constraints.mu, rtol=1e-4)
    assert n.generators.p_nom_opt["gas"] == pytest.approx(n.generators_t.p["gas"].max())
    assert n.links.p_nom_opt["charger"] == pytest.approx(n.links_t.p0["charger"].max())
    assert n.stores.e_nom_opt["air"] == pytest.approx(2e6)


def test_after_a_stall_it_starts_again_and_says_so(as_if_tightly_tied, town, monkeypatch, caplog):
    n, expected = town[0].copy(), town[1]
    retune(monkeypatch, ["FAST"], max_steps=5)
    cut_into_blocks(monkeypatch, 4)
    assert n.optimize_timedec() == OPTIMAL
    assert_interior_alone(n)
    assert "stalled after 5 steps" in caplog.text and "starts again" in caplog.text
    reference.assert_same_optimum(n, expected)


def test_rows_that_all_hold_one_early_variable_leave_the_seams_narrow(
    as_if_tightly_tied, monkeypatch
):
    def flat(n, _):
        p = n.model["Generator-p"].sel(name="contract", drop=True)
        n.model.add_constraints(p[1:] <= p.isel(snapshot=0, drop=True), name="flat")

    def work(hours):
        n, works = windy_town(hours), []
        n.add("Generator", "contract", bus="b", p_nom=2000, marginal_cost=35)
        monkeypatch.setattr(
            TimeBlocks, "check_memory", lambda blocks: works.append(blocks.effort.work)
        )
        assert n.optimize_timedec(extra_functionality=flat) == OPTIMAL
        assert_interior_alone(n)
        assert n.generators_t.p["contract"].idxmax() == 0
        return max(works)

    assert work(1000) < 2.5 * work(500)


def test_if_it_stalls_twice_one_solve_takes_over(as_if_tightly_tied, town, monkeypatch, caplog):
    n, expected = town[0].copy(), town[1]
    retune(monkeypatch, max_steps=5)
    monkeypatch.setattr("pypsa_timedec.core.solvers.chain.SIMPLEX_LIMIT_WITH_ALL_ROWS", 0)
    assert n.optimize_timedec(horizon=24) == OPTIMAL
    assert "stalled" in n.timedec.approach and n.timedec.solvers["highs"] == 1
    assert "HiGHS takes over" in caplog.text
    reference.assert_same_optimum(n, expected)


@pytest.mark.slow
def test_an_expansion_cut_short_leaves_a_plan_and_a_finite_gap(as_if_tightly_tied, monkeypatch):
    retune(monkeypatch, screen_always_after=0.0)
    n = expandable(hours=24)
    expected = reference.solve_secure(n)

    def run_out_of_time(row):
        if row["gap"] < 5e-2 and row["mismatch"] < 1e-4:
            raise TimeLimitError

    result = n.optimize_timedec(horizon=6, time_limit=1000, callback=run_out_of_time)
    assert result == ("ok", "time_limit")
    assert n.timedec.lower_bound <= expected.objective < n.objective
    assert 1e-6 < n.timedec.gap < 0.2
    assert audit_contingencies(n)["loading"].max() < 1 + 1e-5


@needs_shared
@pytest.mark.parametrize(
    ("name", "hours", "other"),
    [
        ("rts-gmlc-budget", 878, "prorated"),
        ("rts-gmlc-expand", 672, "prorated"),
        ("scigrid-de-quarter", 168, ""),
    ],
)
@pytest.mark.slow
def test_known_optimum(name, hours, other):
    n = shared(name, hours)
    n.global_constraints["constant"] *= hours / 8784
    for c in n.components:
        if "capital_cost" in c.static:
            c.static["capital_cost"] *= hours / 8784
    assert n.optimize_timedec(branch_outages=[], include_objective_constant=True) == OPTIMAL
    assert_interior_alone(n)
    assert n.objective == pytest.approx(known_optimum(name, hours, "none", other), rel=1e-7)


def test_where_its_steps_would_be_more_expensive_the_simplex_takes_over(tied, monkeypatch):
    n, expected = tied[0].copy(), tied[1]
    monkeypatch.setattr("pypsa_timedec.core.structure.START_UP_WORK", 0.0)
    monkeypatch.setattr("pypsa_timedec.core.structure.USUAL_STEPS", 1e9)
    assert n.optimize_timedec() == OPTIMAL and "the simplex was less work" in n.timedec.approach
    reference.assert_same_optimum(n, expected)


def test_without_capacities_the_polish_finishes_an_iterate(as_if_tightly_tied, tied, monkeypatch):
    n, expected = tied[0].copy(), tied[1]
    retune(monkeypatch, margin=1e3)
    assert n.optimize_timedec(horizon=6) == OPTIMAL
    assert list(n.timedec.history["stage"].unique()) == ["interior", "polish"]
    reference.assert_same_optimum(n, expected)


def test_what_cannot_fit_is_refused_before_the_first_step(as_if_tightly_tied, town, monkeypatch):
    n, steps = town[0].copy(), []
    before = reference.tables(n)
    monkeypatch.setattr("pypsa_timedec.core.ipm.hosts.available_bytes", lambda: 1000)
    with pytest.raises(MemoryError, match=r"needs about [\d.e-]+ GB.*larger machine"):
        n.optimize_timedec(callback=steps.append)
    assert len(steps) <= 1
    reference.assert_same_tables(before, reference.tables(n))
