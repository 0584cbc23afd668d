"""Fleets with more units than snapshots, and the tighter rows on which all are solved."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from pypsa_timedec import audit_contingencies
from pypsa_timedec.core.mip import schedules, tuning
from pypsa_timedec.core.mip.pricing import UnitBlocks
from tests import reference
from tests.core.mip.test_commitment import (
    EXACT,
    OPTIMAL,
    assert_obeys_commitment,
    assert_within_gap,
)
from tests.core.mip.test_schedules import PLAIN, fleet
from tests.networks import seeds, slow


def ramping_fleet(units, hours, seed):
    """Start-up and shut-down ramps are above some units' running ones, and below others'."""
    n, rng = fleet(units, hours, seed), np.random.default_rng(seed)
    g = n.generators.index[:units]
    n.generators.loc[g, "p_min_pu"] = least = rng.uniform(0.1, 0.5, units)
    for name in ("ramp_limit_start_up", "ramp_limit_shut_down"):
        n.generators.loc[g, name] = least + rng.choice([0, 0.2, 0.5], units)
    for name in ("ramp_limit_up", "ramp_limit_down"):
        n.generators.loc[g, name] = rng.choice([0.15, 0.4, 1], units)
    n.generators.loc[g, "start_up_cost"] *= rng.choice([0, 1], units)
    n.generators.loc[g, "min_down_time"] -= 1
    return n


def spinning_reserve(n, snapshots):
    units = n.generators.query("committable")
    status, p = n.model["Generator-status"], n.model["Generator-p"].sel(name=units.index)
    spare = (status * units["p_nom"].to_xarray() - p).sum("name")
    n.model.add_constraints(spare >= 60, name="spinning reserve")


@pytest.mark.parametrize("seed", seeds(1))
def test_ramps_and_a_reserve(seed):
    n = ramping_fleet(9, 7, seed)
    optimum = reference.solve(n, extra_functionality=spinning_reserve, **EXACT)
    options = {"horizon": 2, "gap_tolerance": 1e-5, "extra_functionality": spinning_reserve}
    assert n.optimize_timedec(**options, **PLAIN) == OPTIMAL
    assert_within_gap(n, optimum, 1e-5)
    assert reference.worst_violation(optimum.model, n.model) < 1e-3


def test_a_large_fleet_behind_a_weak_line_needs_no_windows():
    n = ramping_fleet(200, 6, 0)
    n.add("Bus", "far")
    n.add("Line", ["one", "other"], bus0="far", bus1="b", x=0.1, s_nom=2000)
    n.generators.loc[n.generators.index[:70], "bus"] = "far"
    assert n.optimize_timedec(workers=1) == OPTIMAL
    assert n.timedec.approach.startswith("the relaxation, rounded:")
    assert audit_contingencies(n, top=1)["loading"].max() == pytest.approx(1, abs=1e-4)
    assert_obeys_commitment(n)


def test_windows_of_a_large_fleet_join_to_a_schedule_and_a_tight_bound(monkeypatch):
    monkeypatch.setattr(tuning, "OVERLAPS_PER_MIDDLE", 1)
    n = fleet(120, 24)
    n.add("StorageUnit", "s", bus="b", p_nom=300, max_hours=3, cyclic_state_of_charge=True)
    relaxed = reference.solve(n, linearized_unit_commitment=True).objective
    assert n.optimize_timedec(**PLAIN) == OPTIMAL
    assert n.timedec.history["stage"].tolist() == ["relax", "dispatch"]
    assert n.timedec.lower_bound == pytest.approx(relaxed, rel=5e-4)
    assert_obeys_commitment(n)


def test_a_dive_turns_off_a_unit_whose_minimum_its_line_cannot_carry():
    n = fleet(60, 4)
    n.add("Bus", "far")
    n.add("Line", "weak", bus0="far", bus1="b", x=0.1, s_nom=90)
    n.add("Generator", "big", bus="far", p_nom=100, p_min_pu=0.95, committable=True)
    assert n.optimize_timedec(horizon=2, **PLAIN) == OPTIMAL
    assert n.timedec.history["stage"].tolist()[:2] == ["relax", "dispatch"]
    assert not n.generators_t.status["big"].any()


def test_searches_that_take_too_long_leave_the_dive_s_schedule(monkeypatch):
    monkeypatch.setattr(tuning, "TRIAL_SECONDS", 0.0)
    n = fleet(14, 12)
    assert n.optimize_timedec(horizon=6, **PLAIN) == ("ok", "suboptimal")
    assert n.timedec.history["stage"].tolist() == ["relax", "dispatch", "bound"]
    assert_obeys_commitment(n)


@pytest.mark.parametrize(("units", "hours"), [(90, 8), slow(12, 72)])
def test_a_deadline_before_the_relaxation_leaves_a_schedule_and_a_bound(units, hours):
    n = fleet(units, hours)
    n.generators["p_min_pu"] /= 3
    assert n.optimize_timedec(time_limit=1e-3, **PLAIN) == ("ok", "time_limit")
    assert_obeys_commitment(n)
    bound, cost = n.timedec.lower_bound, n.objective
    assert n.optimize_timedec(**PLAIN)[0] == "ok"
    assert 0 < bound <= n.objective <= cost * (1 + 5e-3)


def best_response(problem, cost, is_whole):
    """The least cost within the units' own rows, by SciPy."""
    program = problem.program.on_rows(np.flatnonzero(UnitBlocks(problem).own))
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    bounds = Bounds(program.lower, program.upper)
    exact = {"mip_rel_gap": 0, "presolve": False}  # That of SciPy 1.14 can miss the optimum.
    whole = problem.integer * is_whole
    return milp(cost, constraints=rows, bounds=bounds, integrality=whole, options=exact).fun


@pytest.mark.parametrize("seed", seeds(1))
def test_tight_rows_allow_the_same_schedules_and_fewer_fractional_ones(seed, monkeypatch):
    n, rng, seen = ramping_fleet(24, 6, seed), np.random.default_rng(seed), []
    g = n.generators.index[:24]
    n.generators.loc[g, "up_time_before"] = rng.integers(0, 3, 24)
    n.generators.loc[g[:3], "ramp_limit_start_up"] = 0.05
    n.generators.loc[g[3:6], "ramp_limit_shut_down"] = 0.05
    for name in g[::2]:
        n.generators_t.p_max_pu[name] = rng.uniform(0.8, 1, 6)

    def note(problem, units, tightened=schedules.tightened):
        seen.extend([problem, tightened(problem, units)[0], units])
        raise KeyboardInterrupt

    monkeypatch.setattr(schedules, "tightened", note)
    with pytest.raises(KeyboardInterrupt):
        n.optimize_timedec(**PLAIN)
    loose, tight, units = seen
    for _ in range(5):
        cost = rng.uniform(0, 0.01, len(loose.integer)) * rng.integers(0, 2, len(loose.integer))
        cost[units.output] = rng.normal(0, 1, len(units))
        cost[units.status] = rng.normal(0, 0.3, len(units)) * units.most
        optimum = best_response(loose, cost, True)
        assert best_response(tight, cost, True) == pytest.approx(optimum, abs=1e-6)
        assert best_response(loose, cost, False) + 1e-3 < best_response(tight, cost, False)
