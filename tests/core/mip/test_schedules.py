"""What a run with integers reports when a solver, a shortcut or the time gives out."""

import os
import signal
import sys
import threading
import time

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_timedec import audit_contingencies
from pypsa_timedec.core import stop_request
from pypsa_timedec.core.failures import InfeasibleError, SolverError, UnboundedError
from pypsa_timedec.core.mip.search import Search
from tests import reference
from tests.core.mip.test_commitment import (
    EXACT,
    OPTIMAL,
    assert_obeys_commitment,
    assert_within_gap,
)
from tests.networks import committed, one_bus, slow
from tests.test_keywords import needs

PLAIN = {"branch_outages": [], "workers": 1}


def town(load):
    n = pypsa.Network(snapshots=range(len(load)))
    n.add("Bus", "b")
    n.add("Load", "l", bus="b", p_set=pd.Series(load, n.snapshots, dtype=float))
    return n


def fleet(units, hours, seed=0):
    """Units so inflexible that a few dozen are beyond an exact search."""
    rng, t = np.random.default_rng(seed), np.arange(hours)
    size = rng.integers(40, 200, units).astype(float)
    n = town(size.sum() * (0.45 + 0.3 * np.sin(t / 2) + 0.05 * rng.random(hours)))
    n.add(
        "Generator", [f"g{i}" for i in range(units)], bus="b", p_nom=size, committable=True,
        marginal_cost=rng.uniform(20, 40, units), p_min_pu=rng.uniform(0.6, 0.95, units),
        start_up_cost=rng.uniform(200, 3000, units), stand_by_cost=rng.uniform(100, 600, units),
        min_up_time=rng.integers(1, 5, units), min_down_time=rng.integers(1, 5, units),
        up_time_before=0,
    )  # fmt: skip
    n.add("Generator", "oil", bus="b", p_nom=size.sum(), marginal_cost=200)
    return n


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("highs", {"mip_abs_gap": 100}),
        ("gurobi", {"MIPGapAbs": 100}),
        ("cbc", {"allowableGap": 100}),
        ("glpk", {}),
    ],
)
@pytest.mark.quick(3)
@pytest.mark.slow
def test_the_bound_is_proven_and_an_absolute_gap_is_in_the_users_money(solver, options):
    needs(solver)
    n = fleet(4, 5, 3)
    optimum = reference.solve(n, **EXACT).objective
    assert n.optimize_timedec(solver_name=solver, solver_options=options, **PLAIN) == OPTIMAL
    assert n.timedec.lower_bound <= optimum * (1 + 1e-7)
    assert n.objective - n.timedec.lower_bound <= (100 if options else 5e-3 * n.objective)


def test_a_wide_absolute_gap_ends_the_search():
    n = fleet(25, 19)
    options = {"mip_abs_gap": 50_000, "mip_rel_gap": 0}
    assert n.optimize_timedec(solver_options=options, time_limit=60, **PLAIN) == OPTIMAL
    assert 1e-6 * n.objective < n.objective - n.timedec.lower_bound <= 50_000


def test_a_cutoff_for_the_whole_objective_is_not_given_to_a_part(caplog):
    n = fleet(3, 6)
    assert n.optimize_timedec(solver_options={"objective_bound": 1e-3}, **PLAIN) == OPTIMAL
    assert "Ignoring objective_bound" in caplog.text


@pytest.mark.parametrize("solver", ["highs", "gurobi", "cbc", "glpk"])
@pytest.mark.parametrize("horizon", [None, slow(1)])
def test_infeasible_by_integers_alone(solver, horizon):
    needs(solver)
    n = town([90, 120, 60, 90])
    n.add("Generator", ["a", "c"], bus="b", p_nom=100, committable=True, p_min_pu=0.7)
    n.generators["marginal_cost"] = 20.0
    outcome = n.optimize_timedec(solver_name=solver, horizon=horizon, **PLAIN)
    assert outcome == ("warning", "infeasible")


@pytest.mark.parametrize(("hours", "horizon"), [(72, 6), (192, None)])
def test_units_whose_start_up_ramp_is_below_their_minimum_stay_off(hours, horizon):
    n = town([150] * hours)
    n.add("Generator", "peak", bus="b", p_nom=400, marginal_cost=150)
    n.add(
        "Generator", ["coal", "ccgt", "ocgt"], bus="b", committable=True, p_nom=[120, 80, 40],
        p_min_pu=[0.5, 0.4, 0.35], marginal_cost=[20, 41, 70], start_up_cost=[2000, 600, 100],
        min_up_time=[6, 3, 1], min_down_time=[5, 2, 1], up_time_before=0,
        ramp_limit_start_up=0.3, ramp_limit_shut_down=0.3, ramp_limit_up=0.2,
    )  # fmt: skip
    assert n.optimize_timedec(horizon=horizon, time_limit=100, **PLAIN) == OPTIMAL
    assert n.objective == pytest.approx(150 * 150 * hours)


@pytest.mark.parametrize("failure", [InfeasibleError, UnboundedError, SolverError])
@pytest.mark.quick(1)
@pytest.mark.slow
def test_a_window_that_fails_decides_nothing(monkeypatch, failure):
    n, run = committed(2, hours=8), Search.run

    def run_whole_only(search):
        if np.ptp(search.problem.snapshot) < 7 or search.goal.is_heuristic:
            raise failure
        return run(search)

    monkeypatch.setattr(Search, "run", run_whole_only)
    assert n.optimize_timedec(horizon=2, **PLAIN) == OPTIMAL
    assert_within_gap(n, reference.solve(committed(2, hours=8), **EXACT), 5e-3)


def test_the_solvers_own_time_limit_is_named():
    n = fleet(25, 19)
    outcome = n.optimize_timedec(gap_tolerance=1e-6, solver_options={"time_limit": 0.5}, **PLAIN)
    assert outcome[1] == "time_limit"


@pytest.mark.parametrize("workers", [1, slow(2)])
@pytest.mark.parametrize(("horizon", "seconds"), [(None, 3), slow(6, 5), slow(6, 9)])
def test_a_schedule_found_before_the_deadline_is_written(horizon, seconds, workers):
    n = fleet(30, 24)
    n.add("Bus", "far")
    n.add("Line", ["one", "other"], bus0="far", bus1="b", x=0.1, s_nom=400)
    n.generators.loc[n.generators.index[:10], "bus"] = "far"
    n.add("Generator", "dump", bus="far", p_nom=2000, p_min_pu=-1, p_max_pu=0, marginal_cost=-300)
    outcome = n.optimize_timedec(
        horizon=horizon, time_limit=seconds, gap_tolerance=1e-6, workers=workers
    )
    assert outcome == ("ok", "time_limit")
    assert_obeys_commitment(n)
    assert audit_contingencies(n, min_loading=1 + 1e-4).empty


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot send itself Ctrl-C")
@pytest.mark.parametrize("solver", ["highs", slow("cbc")])
def test_ctrl_c_ends_a_search_in_this_process(solver, monkeypatch):
    needs(solver)
    n, run = fleet(40, 24), Search.run
    timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
    monkeypatch.setattr(
        Search, "run", lambda search: (timer.ident or timer.start(), run(search))[1]
    )
    started = time.time()
    with pytest.raises(KeyboardInterrupt):
        n.optimize_timedec(solver_name=solver, gap_tolerance=1e-6, time_limit=100, **PLAIN)
    assert time.time() - started < 50 and n.generators_t.p.empty


def test_a_request_to_stop_keeps_the_best_schedule_of_an_undecomposed_search(monkeypatch):
    def stop_at_first_schedule(row):
        if np.isfinite(row["cost"]):
            stop_request.make()

    monkeypatch.setattr("pypsa_timedec.core.structure.Structure.is_one_search", lambda *_: True)
    n = fleet(30, 12)
    with stop_request.allowed():
        outcome = n.optimize_timedec(gap_tolerance=1e-7, callback=stop_at_first_schedule, **PLAIN)
    assert outcome == ("ok", "time_limit") and "undecomposed" in n.timedec.approach
    assert_obeys_commitment(n)


@pytest.mark.parametrize("hours", [600, slow(1000)])
def test_a_long_chain_of_ramps_does_not_crash_the_simplex(hours):
    """Coal may start at 30 % but not run below 50 %. Its relaxation grows from hour to hour."""
    n = one_bus([150] * hours)
    n.generators.loc["dear", "p_nom"] = 400
    coal = {"committable": True, "p_min_pu": 0.5, "ramp_limit_start_up": 0.3, "up_time_before": 0}
    n.generators.loc["cheap", list(coal)] = list(coal.values())
    assert n.optimize_timedec(workers=1) == ("ok", "optimal")
    assert n.objective == pytest.approx(hours * 150 * 50)
