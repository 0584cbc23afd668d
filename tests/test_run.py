"""The course of a run: what it starts, what it leaves behind, and what a time limit changes."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pypsa
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pypsa_timedec import audit_contingencies
from tests.networks import committed, meshed, needs_pypsa, one_bus, sector_coupled, slow, two_lines

OPTIMAL, OURS = ("ok", "optimal"), {"solver_name": "timedec"}


@pytest.mark.parametrize("large", [False, slow(True)])
def test_a_model_that_failed_stays_to_be_mended_and_stays_secure(large, request):
    if large:
        request.getfixturevalue("as_if_large")
    n = two_lines(1)
    assert n.optimize(**OURS, branch_outages=["one"]) == OPTIMAL
    earlier = n.generators_t.p.copy()
    n.loads["p_set"] = 1000
    assert n.optimize(**OURS, branch_outages=["one"])[1] == "infeasible"
    assert n.model.termination_condition == "infeasible" and n.generators_t.p.equals(earlier)
    n.model.remove_constraints("Generator-fix-p-upper")
    assert n.optimize.solve_model(**OURS) == OPTIMAL
    assert n.generators_t.p.iloc[0].tolist() == pytest.approx([100, 900])


def test_security_outlives_new_parameters():
    needs_pypsa("1.3", "results without the model's parameters")
    n = two_lines(1)
    n.generators["marginal_cost"] = [50, 10]
    assert n.optimize_timedec() == OPTIMAL
    n.model.parameters = {}
    n.model.objective = n.model["Generator-p"].sel(name="dear").sum()
    assert n.optimize.solve_model(log_to_console=False) == OPTIMAL
    assert audit_contingencies(n)["loading"].max() == pytest.approx(1)


def test_the_interior_point_method_gets_threads_and_starts_no_process(as_if_tightly_tied):
    n, before, seen = sector_coupled(hours=24), psutil.Process().children(), []
    watch = lambda _: seen.extend(psutil.Process().children())  # noqa: E731
    for horizon in (4, 24):
        assert n.optimize_timedec(workers=3, horizon=horizon, callback=watch) == OPTIMAL
        assert set(seen) <= set(before) and n.timedec.workers == 3


@pytest.mark.parametrize("make", [committed, slow(sector_coupled), slow(meshed)])
@pytest.mark.slow
def test_a_distant_time_limit_changes_no_step(make, as_if_tightly_tied):
    one, other = make(), make()
    assert one.optimize_timedec(horizon=3) == other.optimize_timedec(horizon=3, time_limit=1e5)
    columns = ["stage", "solves", "cost", "lower_bound"]
    pd.testing.assert_frame_equal(one.timedec.history[columns], other.timedec.history[columns])


def test_with_no_time_there_is_a_schedule_although_some_units_cannot_start():
    n, units = pypsa.Network(snapshots=range(8)), pd.Index([f"u{k}" for k in range(30)])
    n.add("Bus", "b")
    n.add("Load", "l", bus="b", p_set=np.linspace(1200, 1900, 8))
    n.add(
        "Generator", units, bus="b", p_nom=100, committable=True, p_min_pu=0.4, min_up_time=2,
        marginal_cost=np.arange(30.0) + 1, start_up_cost=100,
    )  # fmt: skip
    stuck = ["ramp_limit_start_up", "ramp_limit_up", "up_time_before", "down_time_before"]
    n.generators.loc[units[5:9], stuck] = [0.2, 0.2, 0, 5]
    n.optimize.create_model()
    status, _ = n.optimize.solve_model(**OURS, horizon=2, time_limit=1e-3)
    assert status == "ok" and not n.generators_t.status[units[5:9]].any(axis=None)
    assert n.generators_t.p.sum(axis=1).tolist() == pytest.approx(n.loads_t.p_set["l"].tolist())


@pytest.mark.slow
def test_the_package_can_be_loaded_again():
    code = """
import importlib, sys, pypsa_timedec
importlib.reload(pypsa_timedec.hooks)
for name in [name for name in sys.modules if name.startswith("pypsa_timedec")]:
    del sys.modules[name]
import pypsa_timedec
n = pypsa_timedec.examples.ieee118(1)
n.generators["marginal_cost_quadratic"] = 0.0
assert n.optimize(solver_name="timedec") == n.optimize(log_to_console=False) == ("ok", "optimal")
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_solves_on_threads_give_blas_its_threads_back():
    """The first to begin is the first to end, which nested limits get wrong."""
    has_begun, second_has_begun, first_has_ended = (threading.Event() for _ in range(3))

    def first():
        wait = lambda _: has_begun.set() or not second_has_begun.wait(60)  # noqa: E731
        one_bus([10, 20]).optimize_timedec(callback=wait)
        first_has_ended.set()

    def second():
        has_begun.wait(60)
        wait = lambda _: second_has_begun.set() or not first_has_ended.wait(60)  # noqa: E731
        one_bus([10, 20]).optimize_timedec(callback=wait)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as threads:
        before = threadpool_info()
        for future in [threads.submit(first), threads.submit(second)]:
            future.result()
        assert threadpool_info()[: len(before)] == before


def test_an_infeasible_constraint_of_the_users_is_named_with_its_place(caplog):
    def quota(n, _):
        total = n.model["Generator-p"].sum("snapshot").rename(name="plant")
        n.model.add_constraints(total <= pd.Series([900, -5], total.indexes["plant"]), name="quota")

    n = one_bus([10, 20])
    assert n.optimize_timedec(extra_functionality=quota)[1] == "infeasible"
    found = n.timedec.infeasibilities[["constraint", "coordinates", "amount"]]
    assert found.values.tolist() == [["quota", "plant=dear", pytest.approx(5)]]
    assert "quota (plant=dear)" in caplog.text
