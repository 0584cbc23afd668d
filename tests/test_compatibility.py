"""Programs written for earlier versions keep working, and what they stored opens whole.

The files in `data/` were written by the versions in their names, with PyPSA 1.4. Do not write them
again. In that of 0.2.0, the dear unit is committable, and there is an idle battery.
`format-1.start` is a start file of `two_lines` by the hour, with its optimum also as two iterates.
"""

import dataclasses
import gzip
import inspect
import operator
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pypsa
import pytest

import pypsa_timedec
from pypsa_timedec import Report
from tests.networks import needs_pypsa, two_lines
from tests.starts.test_files import watch

DATA = Path(__file__).with_name("data")
#: After an outage one line of 100 MW is left, and each generator may move by 10 MW.
DISPATCH, COST = [110, 40], 4 * (110 * 10 + 40 * 50)
TABLES = {
    "history": "iteration stage solves snapshots mismatch relative_mismatch cost lower_bound gap "
    "solve_seconds slowest_solve seconds",
    "subhorizons": "first last snapshots overlap",
    "contingencies": "snapshot outage_component outage branch_component branch mu",
    "binding_contingencies": "snapshot outage_component outage branch_component branch mu",
    "corrective_moves": "snapshot outage_component outage generator change",
    "infeasibilities": "constraint snapshot name outage amount",
    "dispatch": "gas wind",
}
SUMMARY = (
    "format status condition cost lower_bound gap violation subhorizons iterations "
    "binding_contingencies skipped_outages seconds"
)
SECURITY = "emergency_rating=1.0, monitored_branches=None, single_circuit=False"
UNITS = "generator_outages=None, link_outages=None, redispatch_limit=0.0"
SIGNATURES = {
    "optimize_timedec": f"""n, snapshots=None, horizon=None, overlap=1, method="a-app",
        init="independent", branch_outages=None, polish=True, workers=None, *, {UNITS}, {SECURITY},
        rho=None, gamma=None, beta=None, initial_multiplier=None, feasibility_tolerance=1e-3,
        gap_tolerance=1e-6, max_iterations=1000, time_limit=None, client=None, stretch=None,
        progress=None, callback=None, solver_name=None, solver_options=None,
        extra_functionality=None, assign_all_duals=False, multi_investment_periods=False,
        transmission_losses=False, linearized_unit_commitment=False, model_kwargs=None,
        log_to_console=None, compute_infeasibilities=True, **kwargs""",
    "add_contingency_constraints": f"""n, snapshots=None, branch_outages=None, *, {UNITS},
        {SECURITY}""",
    "audit_contingencies": f"""n, snapshots=None, branch_outages=None, *, generator_outages=None,
        link_outages=None, {SECURITY}, moves=None, min_loading=0.0, top=100""",
    "compare": """n, snapshots=None, peers=("undecomposed", "rolling_horizon"), *, time_limit=None,
        peer_options=None, **kwargs""",
    "subhorizons": "n, horizon=None, overlap=1, *, snapshots=None, networks=False",
    "examples.ieee118": "hours=168, ramp_limit=0.3, copies=1",
    "examples.ieee118_solar": "hours=168, ramp_limit=0.3",
    "Report.plot_commitment": "self, ax=None",
    "Report.plot_convergence": "self, ax=None",
    "Report.plot_dispatch": "self, ax=None",
    "Report.plot_contingencies": "self, ax=None, top=10",
    "Report.summary": "self",
}


def unpickled(version="0.1.0"):
    needs_pypsa("1.4", "the means to open a pickle of 1.4")
    return pickle.loads(gzip.decompress((DATA / f"solved-{version}.pickle.gz").read_bytes()))


def assert_solved(n):
    assert n.objective == pytest.approx(COST)
    assert n.generators_t.p.to_numpy().ravel() == pytest.approx(DISPATCH * 4)
    assert n.meta["timedec"].keys() >= set(SUMMARY.split())
    assert n.meta["timedec"]["cost"] == pytest.approx(COST)


def assert_whole(report, skipped=(("Line", "cd"),)):
    assert isinstance(report, Report)
    assert vars(report).keys() == {field.name for field in dataclasses.fields(Report)}
    assert (report.status, report.condition, report.fallback) == ("ok", "optimal", False)
    assert (report.cost, report.lower_bound) == pytest.approx((COST, COST))
    assert report.gap < 1e-6 and report.violation < 1e-3 and report.polish_share <= 0.5
    assert (report.workers, report.stretches, report.iterations) == (1, 1, 0)
    assert report.solvers["highs"] and report.timings[["build", "write"]].all()
    assert tuple(report.skipped_outages) == skipped
    for name, columns in TABLES.items():
        assert set(getattr(report, name)) >= set(columns.split())
    assert report.overloads.empty and {"snapshot", "branch", "amount"} < set(report.overloads)
    assert report.summary().keys() >= set(SUMMARY.split())
    assert "12,400.00" in repr(report)
    for plot in (report.plot_convergence, report.plot_dispatch, report.plot_contingencies):
        assert plot().has_data()
        plt.close("all")


def test_a_netcdf_file_opens_and_solves_again():
    n = pypsa.Network(DATA / "solved-0.1.0.nc")
    assert_solved(n)
    assert n.optimize_timedec(None, 2, redispatch_limit=0.05) == ("ok", "optimal")
    assert_solved(n)
    # That line leads to an empty bus, so its outage is secured now.
    assert_whole(n.timedec, skipped=())


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0", "0.3.0", "0.4.0"])
def test_a_pickled_network_opens_with_its_report(version):
    n = unpickled(version)
    assert_solved(n)
    assert_whole(n.timedec)
    assert n.timedec.summary().items() >= n.meta["timedec"].items()
    audit = pypsa_timedec.audit_contingencies(n, moves=n.timedec.corrective_moves)
    assert audit["loading"].max() == pytest.approx(1)
    assert n.optimize_timedec(redispatch_limit=0.05) == ("ok", "optimal")
    assert_solved(n)


def test_what_0_2_0_added_to_the_report_opens():
    report = unpickled("0.2.0").timedec
    assert report.approach.startswith("mixed-integer") and report.gap_tolerance == 5e-3
    assert report.commitment["dear"].tolist() == [1] * 4 and list(report.storage) == ["p", "level"]
    assert report.plot_commitment().has_data() and not report.plot_overloads().patches
    plt.close("all")


def test_an_earlier_model_is_not_solved_again_without_a_word(caplog):
    n = unpickled("0.2.0")
    with pytest.raises(ValueError, match="no record of their outages"):
        n.optimize.solve_model(solver_name="timedec")
    assert n.optimize.solve_model(log_to_console=False) == ("ok", "optimal")
    assert "may not be secure" in caplog.text and n.objective == pytest.approx(COST)


def test_fields_that_a_stored_report_lacks_get_their_defaults():
    report = unpickled().timedec
    del report.dispatch, report.cost
    again = pickle.loads(pickle.dumps(report))
    assert again.dispatch.empty and "cost" in vars(again)


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_earlier_call_still_binds(name):
    assert name.partition(".")[0] in pypsa_timedec.__all__
    then = inspect.signature(eval("lambda " + " ".join(SIGNATURES[name].split()) + ": None"))
    now = inspect.signature(operator.attrgetter(name)(pypsa_timedec)).parameters
    for position, old in enumerate(then.parameters.values()):
        if old.kind == old.VAR_KEYWORD:
            assert list(now.values())[-1].kind == old.kind
            continue
        new = now[old.name]
        assert new.default == old.default or (old.name, new.default) == ("gap_tolerance", None)
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert (list(now)[position], new.kind) == (old.name, old.kind)
    for added in now.keys() - then.parameters.keys():
        assert now[added].default is not now[added].empty


def test_a_report_that_was_saved_in_format_1_opens():
    n = pypsa.Network(DATA / "solved-0.4.0.nc")
    assert_whole(report := n.timedec)
    assert not report.is_stale and report.security["redispatch_limit"] == 0.05
    assert report.binding_contingencies["limit"].tolist() == pytest.approx(
        [100] * len(report.binding_contingencies)
    )
    assert report.islands["outage"].tolist() == ["cd"] * 4
    assert report.redispatch.empty and "planned_outages" not in report.security
    assert report.audit()["loading"].max() == pytest.approx(1)


def test_a_start_file_of_format_1_is_used(monkeypatch):
    n, solves = two_lines(), watch(monkeypatch)
    n.set_snapshots(pd.date_range("2030", periods=4, freq="h"))
    assert n.optimize_timedec(warmstart_fn=DATA / "format-1.start") == ("ok", "optimal")
    start, optimum = solves[0].start, solves[0].outcome.point
    assert start.point.x == pytest.approx(optimum.x) and start.point.y == pytest.approx(optimum.y)
    assert set(start.binding["snapshot"]) == {0, 1, 2, 3}
    for iterate, mu in zip(start.iterates, (100, 1), strict=True):
        assert iterate.x == pytest.approx(optimum.x) and len(iterate.tags) >= 4
        assert iterate.mu * solves[0].scaled.scaling.money == pytest.approx(mu)
