"""The report after PyPSA's rolling horizon, against figures worked out from the tables."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pypsa_timedec.loops.joining import Window, _by_snapshot
from pypsa_timedec.report.persistence import saved
from pypsa_timedec.report.text import from_text
from tests.networks import two_lines


def rolled(n, horizon, overlap=0, **options):
    options = {"branch_outages": None, **options}
    n.optimize.optimize_with_rolling_horizon(
        None, horizon, overlap, solver_name="timedec", solver_options=options
    )
    return n.timedec


def test_each_snapshot_counts_once():
    """The battery makes two windows disagree on the snapshot that they share."""
    n, rng = two_lines(4), np.random.default_rng(0)
    n.loads_t.p_set["load"] = rng.uniform(130, 180, 4)
    n.snapshot_weightings["objective"] = n.snapshot_weightings["generators"] = hours = rng.uniform(
        1, 3, 4
    )
    n.generators_t.marginal_cost["cheap"] = [10.0, 12, 8, 30]
    n.generators.loc["cheap", "marginal_cost_quadratic"] = 0.01
    n.add("StorageUnit", "battery", bus="b", p_nom=10, max_hours=4)
    report = rolled(n, 3, 1, overload_cost=2)

    p = n.generators_t.p
    over = p["cheap"] - 100  # On either line, after the loss of the other.
    fuel = (
        hours @ (p["cheap"] * (n.generators_t.marginal_cost["cheap"] + 0.01 * p["cheap"]))
        + 50 * hours @ p["dear"]
    )
    assert (report.status, report.condition, report.is_stale) == ("ok", "optimal", False)
    by_snapshot = report.overloads.groupby("snapshot")["amount"].sum()
    assert by_snapshot.tolist() == pytest.approx((2 * over).tolist(), abs=1e-2)
    assert report.overloads["amount"].is_monotonic_decreasing
    assert report.overload_energy == pytest.approx(2 * hours @ over, rel=1e-4)
    assert report.overload_payments == pytest.approx(4 * hours @ over, rel=1e-4)
    assert report.dispatch_cost == pytest.approx(fuel, rel=1e-6)
    assert np.isnan([report.lower_bound, report.gap]).all()
    assert report.dispatch.sum(axis=1).tolist() == pytest.approx(p.sum(axis=1).tolist())
    assert report.storage["p"].tolist() == pytest.approx(n.storage_units_t.p["battery"].tolist())
    assert report.binding_contingencies["snapshot"].value_counts().tolist() == [2] * 4
    assert report.subhorizons["snapshots"].sum() == 4
    worst = report.audit().groupby("snapshot")["loading"].max()
    assert worst.tolist() == pytest.approx((p["cheap"] / 100).tolist())
    assert n.meta["timedec"] == report.summary() == from_text(saved(n)).summary()
    assert "2 windows" in repr(report)

    # A table that is indexed by snapshot may have other columns in each window.
    tables = pd.DataFrame({"a": 1.0}, [0, 1]), pd.DataFrame({"b": 2.0}, [1, 2])
    windows = [Window(t.index, replace(report, supply=t), None) for t in tables]
    kept = np.array([[True, False], [True, True]])
    table = _by_snapshot("supply", list(zip(windows, kept, strict=True)))
    assert table.to_dict("list") == {"a": [1, 0, 0], "b": [0, 2, 2]}


@pytest.mark.slow
def test_the_audit_has_the_moves_of_all_windows():
    report = rolled(two_lines(2), 1, redispatch_limit=0.1)
    assert report.cost == pytest.approx(2 * (120 * 10 + 60 * 50))
    assert set(report.corrective_moves["snapshot"]) == {0, 1}
    assert report.audit()["loading"].tolist() == pytest.approx([1] * 4, abs=1e-4)


def test_a_failed_window_is_not_hidden():
    n = two_lines(2)
    n.loads_t.p_set["load"] = [900.0, 180]
    report = rolled(n, 1, branch_outages=[], compute_infeasibilities=False)
    assert report.status == n.meta["timedec"]["status"] == "warning"
    assert report.dispatch.index.tolist() == [1] and np.isnan(report.cost)


@pytest.mark.slow
def test_a_failed_window_leaves_the_overlap_to_the_one_before():
    """The second and third windows fail, so snapshot 1 keeps the dispatch of the first."""
    n = two_lines(4)
    n.loads_t.p_set["load"] = [180.0, 180, 900, 180]
    report = rolled(n, 2, 1)
    assert (report.status, report.condition) == ("warning", "infeasible")
    assert report.dispatch.index.tolist() == [0, 1, 3]
    assert set(report.infeasibilities["snapshot"]) == {2}
    assert "from 1 to 2" in repr(report) and np.isnan(report.cost)
    assert n.meta["timedec"]["status"] == "warning" and saved(n) is None


@pytest.mark.slow
def test_capacities_of_several_windows_have_no_total_cost():
    n = two_lines(2)
    n.generators.loc["dear", ["p_nom_extendable", "capital_cost"]] = True, 1.0
    report = rolled(n, 1)
    assert report.status == "ok" and np.isnan(report.cost) and "capacities" in report.approach
