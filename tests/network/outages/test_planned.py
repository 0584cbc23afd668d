"""Planned outages, against PyPSA's own solves with the branches really removed."""

import logging
from functools import cache, partial

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_timedec import add_contingency_constraints, audit_contingencies, versions
from tests.networks import two_lines

OK = ("ok", "optimal")
ENDS = ["ab", "bc", "cd", "da", "ac", "bd"]
#: The last of these cuts the bus d off.
OUT = [["ac"], [], ["ac"], ["cd", "da", "bd"]]


def mesh(snapshots=range(4), without=()):
    """Four buses, each joined to all others. No constraint couples the snapshots."""
    n = pypsa.Network(snapshots=snapshots)
    n.add("Bus", list("abcd"), v_nom=380.0)
    n.add("Generator", list("abcd"), bus=list("abcd"), p_nom=400, marginal_cost=[10, 30, 50, 70])
    for bus, load in [("c", 150.0), ("d", 90.0)]:
        n.add("Load", bus, bus=bus, p_set=load + 10 * pd.Series(snapshots, n.snapshots))
    for k, name in enumerate(ENDS):
        if name not in without:
            n.add("Line", name, bus0=name[0], bus1=name[1], x=10 + 3 * k, r=2, s_nom=80)
    return n


def plan(n, out=OUT):
    names = sorted({name for own in out for name in own})
    return pd.DataFrame([[name in own for name in names] for own in out], n.snapshots, names)


@cache
def removed(secure=False, losses=0):
    """Return one solved network for each snapshot."""
    parts = [mesh([t], out) for t, out in enumerate(OUT)]
    for n in parts:
        if secure:
            n.optimize.optimize_security_constrained(branch_outages=n.lines.index)
        else:
            n.optimize(transmission_losses=losses)
    return parts


def cost(parts):
    return pytest.approx(sum(n.objective for n in parts), rel=1e-5)


def assert_same_results(n, parts, tables=("p0", "v_ang")):
    assert n.objective == cost(parts)
    for name in tables:
        component = "Line" if name == "p0" else "Bus"
        got = n.components[component].dynamic[name]
        right = pd.concat([part.components[component].dynamic[name] for part in parts])
        right = right.reindex(columns=got.columns).fillna(0.0)
        np.testing.assert_allclose(got, right, atol=1e-2 if name == "p0" else 1e-6)


@pytest.mark.quick(1)
@pytest.mark.parametrize("options", [{}, {"horizon": 2, "stretch": 2}])
@pytest.mark.slow
def test_without_contingencies(options):
    n = mesh()
    assert (
        n.optimize_timedec(branch_outages=[], planned_outages=plan(n), workers=1, **options) == OK
    )
    assert_same_results(n, removed())


def test_with_contingencies_and_the_audit():
    n = mesh()
    assert n.optimize_timedec(planned_outages=plan(n), horizon=2, workers=1) == OK
    assert_same_results(n, removed(secure=True))

    table = n.timedec.audit(top=None).query("snapshot == 0")
    assert "ac" not in {*table["branch"], *table["outage"]}
    after = mesh([0], ["ac", "ab"])
    after.generators_t.p_set = n.generators_t.p.loc[[0]]
    after.lpf()
    flows = table.query("outage == 'ab'").set_index("branch")["flow"]
    assert len(flows) >= 3
    np.testing.assert_allclose(flows, after.lines_t.p0.loc[0, flows.index], atol=1e-3)

    with pytest.raises(ValueError, match="flows on Line 'ab' during `planned_outages`"):
        audit_contingencies(n, planned_outages=plan(n, [["ab"]] * 4))


@pytest.mark.slow
def test_a_saved_network_keeps_them_for_its_audit_and_map(tmp_path):
    n = mesh()
    assert n.optimize_timedec(planned_outages=plan(n)) == OK
    n.export_to_netcdf(tmp_path / "n.nc")
    read = pypsa.Network(tmp_path / "n.nc")
    pd.testing.assert_frame_equal(read.timedec.audit(), n.timedec.audit())
    assert "planned outage" in read.timedec.plot_map().get_legend_handles_labels()[1]


@pytest.mark.slow
def test_a_rolling_horizon_keeps_the_angles_of_earlier_windows():
    n = mesh()
    options = {"planned_outages": plan(n)}
    n.optimize.optimize_with_rolling_horizon(
        horizon=2, solver_name="timedec", solver_options=options
    )
    right = pd.concat([part.buses_t.v_ang for part in removed()])
    np.testing.assert_allclose(n.buses_t.v_ang, right, atol=1e-6)


def test_the_users_terms_in_the_voltage_law_are_not_dropped():
    n = mesh()
    model = n.optimize.create_model()
    model.constraints["Kirchhoff-Voltage-Law"].lhs += model.add_variables(name="gap")
    with pytest.raises(ValueError, match="variables of your own"):
        add_contingency_constraints(n, planned_outages=plan(n))


def test_written_out_in_full():
    n = mesh()
    secure = partial(add_contingency_constraints, planned_outages=plan(n))
    assert n.optimize(extra_functionality=secure) == OK
    assert_same_results(n, removed(secure=True), ["p0"])
    with pytest.raises(ValueError, match="other planned outages"):
        add_contingency_constraints(n)
    with pytest.raises(ValueError, match="other planned outages"):
        add_contingency_constraints(n, planned_outages=~plan(n))


@pytest.mark.slow
def test_an_existing_model_can_change_its_plan_and_keeps_it():
    n = mesh()
    n.optimize.create_model()
    for out in (OUT[::-1], OUT):
        options = {"planned_outages": plan(n, out)}
        assert n.optimize.solve_model(solver_name="timedec", solver_options=options) == OK
    assert_same_results(n, removed())
    assert n.optimize.solve_model(solver_name="highs") == OK
    assert_same_results(n, removed())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Passing an int")
def test_a_branch_that_is_out_has_no_losses():
    n = mesh()
    assert (
        n.optimize_timedec(branch_outages=[], planned_outages=plan(n), transmission_losses=2) == OK
    )
    assert_same_results(n, removed(losses=2), ["p0"])


def test_periods():
    n = mesh()
    load = n.loads_t.p_set.to_numpy()
    n.snapshots = pd.MultiIndex.from_product([[2030, 2040], [0, 1]])
    n.investment_periods = [2030, 2040]
    n.loads_t.p_set[:] = load
    assert n.optimize_timedec(planned_outages=plan(n), multi_investment_periods=True) == OK
    assert_same_results(n, removed(secure=True))


def test_scenarios():
    n = mesh()
    n.set_scenarios({"wet": 0.3, "dry": 0.7})
    assert n.optimize_timedec(planned_outages=plan(n)) == OK
    assert n.objective == cost(removed(secure=True))


@pytest.mark.slow
def test_corrective_moves_and_priced_overloads_match_the_full_model():
    n, full = mesh(), mesh()
    security = {"planned_outages": plan(n), "redispatch_limit": 0.05, "overload_cost": 30}
    assert n.optimize_timedec(**security) == OK
    full.optimize(extra_functionality=partial(add_contingency_constraints, **security))
    assert n.objective == cost([full])


def two_buses(*load, lines="12"):
    n = pypsa.Network(snapshots=range(len(load)))
    n.add("Bus", ["a", "b"], v_nom=380.0)
    n.add("Generator", ["a", "b"], bus=["a", "b"], p_nom=400, marginal_cost=[10, 50])
    n.add("Load", "b", bus="b", p_set=pd.Series(load, n.snapshots, dtype=float))
    n.add("Line", list(lines), bus0="a", bus1="b", x=10, s_nom=100)
    return n


def test_storage_bridges_a_snapshot_without_any_line(caplog):
    n = two_buses(20, 20, 60)
    n.add("StorageUnit", "battery", bus="b", p_nom=100)
    assert n.optimize_timedec(planned_outages=plan(n, [[], ["1"], ["1", "2"]])) == OK
    assert n.objective == pytest.approx(100 * 10, rel=1e-5)
    assert "not secured in those snapshots: Line 2" in caplog.text


@pytest.mark.parametrize(
    "shift", [{"phase_shift": 0.2}, {"phase_shift_min": -0.1, "phase_shift_max": 0.1}]
)
@pytest.mark.quick(1)
def test_phase_shifts(shift):
    def shifted(lines):
        n = two_buses(300, lines=lines)
        n.add("Transformer", "t", bus0="a", bus1="b", x=0.02, s_nom=100, **shift)
        return n

    n, right = shifted("12"), shifted("1")
    if not versions.has_phase_shifts(n):
        pytest.skip("This PyPSA ignores phase shifts.")
    assert n.optimize_timedec(branch_outages=[], planned_outages=plan(n, [["2"]])) == OK
    right.optimize()
    assert n.objective == cost([right])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.astype(int), "must hold booleans"),
        (lambda table: table.where(table), "is NaN"),
        (lambda table: table.iloc[1:], "no row for the snapshot"),
        (lambda table: table.rename(columns={"ac": "ca"}), "no Line or Transformer"),
        (lambda table: ["ac"], "takes a DataFrame"),
    ],
)
def test_bad_tables_are_refused(spoil, message):
    n = mesh()
    before = n.lines.copy()
    with pytest.raises((TypeError, ValueError), match=message):
        n.optimize_timedec(planned_outages=spoil(plan(n)))
    assert n.lines.equals(before) and n.lines_t.p0.empty


@pytest.mark.parametrize(
    ("third", "lines", "out", "told"),
    [
        ({"s_nom": 100, "s_max_pu": [1.0, 0.0]}, "12", [], "use `planned_outages`"),
        ({"s_nom": 0}, "12", [], "use `planned_outages`"),
        ({"s_nom_extendable": True}, "12", [], "no capacity yet"),
        ({"s_nom": 100, "s_max_pu": [1.0, 0.0]}, "12", ["third"], None),
        ({"s_nom_extendable": True, "s_nom_min": 50}, "12", [], None),
        ({"s_nom_extendable": True}, "", [], None),
    ],
)
def test_branches_that_block_a_loop_are_named(caplog, third, lines, out, told):
    n = two_buses(50, 50, lines=lines)
    n.add("Line", "third", bus0="a", bus1="b", x=10, **third)
    n.optimize.create_model()
    with caplog.at_level(logging.WARNING, "pypsa_timedec"):
        add_contingency_constraints(n, branch_outages=[], planned_outages=plan(n, [[], out]))
    said = [message for message in caplog.messages if "lie in a loop" in message]
    assert len(said) == (told is not None)
    assert all(told in message and "Line 'third'" in message for message in said)


def test_commitment_spans_a_planned_outage():
    """The second unit must start when a line goes out, and then stay on for another snapshot."""
    n = two_lines(4)
    settings = {"committable": True, "p_min_pu": 0.1, "min_up_time": 2, "up_time_before": 0}
    n.remove("Generator", "dear")
    n.add("Generator", "dear", bus="b", p_nom=200, marginal_cost=50, **settings)
    out = pd.DataFrame({"one": [True, False, False, False]}, n.snapshots)
    n.optimize_timedec(branch_outages=[], planned_outages=out)
    assert n.generators_t.p["dear"].tolist() == pytest.approx([80, 20, 0, 0], abs=1e-3)
