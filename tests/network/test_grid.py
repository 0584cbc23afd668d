"""Grids as they come from OpenStreetMap and clustering, and flows unlike a power flow's."""

from functools import partial

import numpy as np
import pandas as pd
import pypsa
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linprog

from pypsa_timedec import add_contingency_constraints, audit_contingencies
from tests import reference
from tests.networks import needs_pypsa, seeds

OPTIMAL = ("ok", "optimal")
TYPE = "Al/St 240/40 4-bundle 380.0"


def triangle(carrier="AC", snapshots=range(2)):
    """Any outage leaves one path of 100 MW, so N-1 costs 100 * 10 + 50 * 50 an hour."""
    n = pypsa.Network()
    n.set_snapshots(snapshots)
    n.add("Bus", list("abc"), carrier=carrier, v_nom=20.0)
    n.add("Line", ["ab", "bc", "ac"], bus0=list("aba"), bus1=list("bcc"), x=0.1, r=0.01, s_nom=100)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=200, marginal_cost=[10, 50])
    n.add("Load", "load", bus="c", p_set=150)
    return n


def written_out(n, **security):
    """Solve without PyPSA's post-processing, which fails on a zero reactance."""
    n = n.copy()
    model = n.optimize.create_model()
    add_contingency_constraints(n, **security)
    assert model.solve("highs", log_to_console=False) == OPTIMAL
    return model.objective.value


def with_branches_that_join_nothing(n):
    n.add("Line", ["loop", "short loop"], bus0="b", bus1="b", x=[0.1, 0.0], s_nom=100)
    n.add(
        "Line", ["planned", "stub"], bus0="a", bus1="c", type=TYPE, length=[50, 0], num_parallel=0
    )
    n.add("Transformer", ["spare", "blank"], bus0="a", bus1="c", x=[0.1, 0.0], s_nom=0)
    n.add("Bus", "site")
    n.add("Line", "to site", bus0="c", bus1="site", type=TYPE, length=5, num_parallel=0)
    return n


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.quick(1)
def test_branches_that_join_nothing_change_nothing(large, request):
    plain = triangle()
    plain.optimize(extra_functionality=add_contingency_constraints, log_to_console=False)
    if large:
        request.getfixturevalue("as_if_large")
    n = with_branches_that_join_nothing(triangle())
    n.calculate_dependent_values()
    inputs = n.lines[["type", "x", "r", "x_pu_eff"]].copy()
    assert n.optimize_timedec(horizon=1, stretch=1 if large else False) == OPTIMAL
    assert n.objective == pytest.approx(7000) and n.timedec.skipped_outages.empty
    assert n.lines[inputs.columns].equals(inputs)
    for ours, theirs in [(n.lines_t.p0, plain.lines_t.p0), (n.buses_t.v_ang, plain.buses_t.v_ang)]:
        np.testing.assert_allclose(ours, theirs.reindex_like(ours).fillna(0.0), atol=1e-9)
    assert not n.transformers_t.p0.to_numpy().any()
    loading = audit_contingencies(n, top=None).groupby("outage")["loading"].max()
    assert loading[["ac", "planned", "loop"]].tolist() == pytest.approx([1, 2 / 3, 2 / 3])


@pytest.mark.slow
def test_losses_beside_branches_that_join_nothing():
    losses = {"mode": "tangents", "segments": 2}
    expected = reference.solve_secure(triangle(), transmission_losses=losses).objective
    n = with_branches_that_join_nothing(triangle())
    assert n.optimize_timedec(transmission_losses=losses) == OPTIMAL
    assert n.objective == pytest.approx(expected, rel=1e-6)
    assert audit_contingencies(n)["loading"].max() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("is_bare", [False, True])
@pytest.mark.quick(1)
def test_a_branch_without_circuits_in_a_model_that_pypsa_built(is_bare):
    n = triangle()
    n.lines["s_nom"] = 60.0
    n.add("Line", "planned", bus0="a", bus1="c", type=TYPE, length=50, num_parallel=0, s_nom=50)
    model = n.optimize.create_model()
    assert (model.solve if is_bare else n.optimize.solve_model)(solver_name="timedec") == OPTIMAL
    assert model.objective.value == pytest.approx(2 * (140 * 10 + 10 * 50))


def test_a_rated_branch_without_circuits_is_a_link_only_without_outages(caplog):
    n = triangle()
    n.lines["s_nom"] = 60.0
    n.add("Line", "planned", bus0="a", bus1="c", type=TYPE, length=50, num_parallel=0, s_nom=50)
    assert n.optimize_timedec(branch_outages=[]) == OPTIMAL
    assert n.objective == pytest.approx(2 * (140 * 10 + 10 * 50))
    assert "Line 'planned'" in caplog.text
    worst = audit_contingencies(n).iloc[0]
    assert (worst["branch"], worst["limit"], worst["loading"]) == ("planned", 0, np.inf)
    assert written_out(n) == pytest.approx(2 * (60 * 10 + 90 * 50))
    assert n.optimize_timedec() == OPTIMAL
    assert n.objective == pytest.approx(2 * (60 * 10 + 90 * 50))


def test_a_line_without_capacity_still_ties_its_angles_as_in_pypsa():
    n = triangle()
    n.add("Line", "empty", bus0="a", bus1="b", x=0.3, s_nom=0)
    assert n.optimize_timedec() == OPTIMAL
    assert n.objective == pytest.approx(2 * 150 * 50)
    assert audit_contingencies(n, min_loading=1e-6).empty


def substations(seed):
    """A ring with chords, of which three are couplers, one with two circuits."""
    rng = np.random.default_rng(seed)
    n, buses = pypsa.Network(), list("abcdef")
    n.add("Bus", buses)
    n.add(
        "Line",
        [f"l{k}" for k in range(11)],
        bus0=[*buses, *"abcab"],
        bus1=[*buses[1:], *"acefae"],
        x=np.array([0, 1, 1e-11, 0, 1, 1, 1, 1, 1, 1, np.inf]) * rng.uniform(0.05, 0.2, 11),
        s_nom=[*rng.uniform(30, 70, 10), 0],
        num_parallel=[1, 2, 1, 2, *[1] * 7],
    )
    n.add("Generator", buses, bus=buses, p_nom=150, marginal_cost=rng.permutation(6) * 10 + 10)
    n.add("Load", buses, bus=buses, p_set=rng.uniform(10, 60, 6))
    return n


def power_flow_equations(n, outage, single_circuit):
    """Return balances and voltage drops on flows and angles, and the limits of the flows."""
    lines = n.lines[np.isfinite(n.lines.x)].copy()
    if outage in lines.index:
        left = 1 - 1 / lines.num_parallel[outage] if single_circuit else 0
        lines.loc[outage, ["x", "s_nom"]] *= [1 / (left or 1), left]
        lines = lines[lines.s_nom > 0]
    at = pd.DataFrame(np.eye(len(n.buses)), n.buses.index)
    incidence = at.loc[lines.bus0].to_numpy() - at.loc[lines.bus1].to_numpy()
    return np.block([[incidence.T, 0 * at.to_numpy()], [np.diag(lines.x), -incidence]]), lines.s_nom


def textbook_cost(n, redispatch_limit, single_circuit):
    """Give each outage its own moves, flows and angles, in one dense program."""
    count, bounds, blocks, demand = len(n.buses), [], [], []
    for outage in [None, *n.lines.index]:
        equations, limits = power_flow_equations(n, outage, single_circuit)
        blocks.append(np.hstack([-np.eye(len(equations), count), equations]))
        bounds += [(0, 150)] * count + [(-s, s) for s in limits] + [(None, None)] * count
        demand += [*-n.loads.p_set, *np.zeros(len(limits))]
    starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    output = [np.eye(count, starts[-1], start) for start in starts[:-1]]
    moves = np.vstack([sign * (after - output[0]) for after in output[1:] for sign in (1, -1)])
    reach = np.full(len(moves), 150 * redispatch_limit)
    cost = n.generators.marginal_cost.to_numpy() @ output[0]
    return linprog(cost, moves, reach, block_diag(*blocks), demand, bounds).fun


@pytest.mark.parametrize("seed", seeds(3))
def test_couplers_against_a_textbook_model(seed):
    n = substations(seed)
    security = {"redispatch_limit": [0.0, 0.04, 0.04][seed % 3], "single_circuit": seed % 2 == 1}
    expected = textbook_cost(n, **security)
    assert expected > textbook_cost(n, 1.0, False) + 1
    assert written_out(n, **security) == pytest.approx(expected, rel=1e-6)
    assert n.optimize_timedec(**security) == OPTIMAL
    assert n.objective == pytest.approx(expected, rel=1e-6)

    lines, angles = n.lines[np.isfinite(n.lines.x)], n.buses_t.v_ang.iloc[0]
    drops = angles[lines.bus0].to_numpy() - angles[lines.bus1].to_numpy()
    np.testing.assert_allclose(drops, lines.x * n.lines_t.p0.iloc[0][lines.index], atol=1e-6)

    audit = partial(audit_contingencies, n, single_circuit=security["single_circuit"], top=None)
    assert audit(moves=n.timedec.corrective_moves)["loading"].max() == pytest.approx(1, abs=1e-4)
    for outage, rows in audit().groupby("outage"):
        equations, limits = power_flow_equations(n, outage, security["single_circuit"])
        known = np.append(n.buses_t.p.iloc[0], np.zeros(len(limits)))
        flows = pd.Series(np.linalg.lstsq(equations, known)[0][: len(limits)], limits.index)
        found = rows.set_index("branch")["flow"].reindex(limits.index, fill_value=0.0)
        np.testing.assert_allclose(found, flows, atol=1e-6)


def assert_refused(n, error, message):
    """By all three entry points."""
    with pytest.raises(error, match=message):
        n.optimize_timedec()
    with pytest.raises(error, match=message):
        audit_contingencies(n)
    n.optimize.create_model()
    with pytest.raises(error, match=message):
        add_contingency_constraints(n)


def test_a_loop_of_zero_reactance_is_named():
    n = triangle()
    n.add("Bus", "d")
    n.add("Line", ["one", "two", "fine"], bus0=list("cdb"), bus1=list("dcc"), x=0.0, s_nom=100)
    assert_refused(n, ValueError, r"zero reactance.*: Line 'one', Line 'two'\. ")


@pytest.mark.parametrize("carrier", ["electricity", ["low voltage", "AC", "AC"]], ids=str)
@pytest.mark.quick(1)
def test_loops_of_another_carrier_solve_only_without_outages(carrier):
    n = triangle(carrier)
    n.add("Line", "short", bus0="a", bus1="c", x=0.01, r=0.01, s_nom=40)
    expected = reference.solve(n).objective
    assert n.optimize_timedec(branch_outages=[]) == OPTIMAL
    assert n.objective == pytest.approx(expected)
    assert_refused(n, ValueError, "carrier '(electricity|low voltage)'.*Line 'ab'")


@pytest.mark.parametrize("carrier", [["AC", "other", "DC"], ["DC", "AC", "other"]], ids=str)
def test_mixed_and_radial_carriers_are_secure_in_a_power_flow(carrier):
    n = triangle(carrier)
    n.add("Line", "short", bus0="a", bus1="c", x=0.03, r=0.02, s_nom=60)
    n.add("Bus", ["boiler", "house", "tank"], carrier="heat")
    n.add("Line", "pipe", bus0="boiler", bus1="house", x=1.0, s_nom=5)
    assert n.optimize_timedec() == OPTIMAL
    n.generators_t.p_set, loadings = n.generators_t.p, []
    for outage in ["ab", "ac", "short"]:
        n.lines["active"] = n.lines.index != outage
        n.lpf()
        loadings.append((n.lines_t.p0.abs() / n.lines.s_nom).drop(columns=outage).max(axis=None))
    assert max(loadings) == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_an_impedance_that_differs_by_scenario_is_named():
    needs_pypsa("1.4", "transformers by scenario")
    n = triangle()
    n.add("Transformer", "tie", bus0="a", bus1="c", x=0.1, s_nom=50)
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.transformers.loc[("high", "tie"), "s_nom"] = 80.0
    assert n.copy().optimize_timedec(branch_outages=[]) == OPTIMAL
    assert_refused(n, NotImplementedError, r"by scenario: Transformer 'tie'\. ")


def test_a_dc_line_that_only_the_power_flow_sees_is_named():
    n = triangle("DC")
    n.lines.loc["ab", "x"] = np.inf
    assert_refused(n, ValueError, "infinite `x`: Line 'ab'")


def test_a_coupler_built_in_a_later_period():
    n = triangle(snapshots=pd.MultiIndex.from_product([[2030, 2040], [0]]))
    n.investment_periods = [2030, 2040]
    n.add("Line", "coupler", bus0="a", bus1="c", x=0.0, s_nom=120, build_year=2040)
    assert n.optimize_timedec(multi_investment_periods=True) == OPTIMAL
    assert n.generators_t.p["cheap"].tolist() == pytest.approx([100, 120])
    assert (n.buses_t.v_ang["a"] - n.buses_t.v_ang["c"]).tolist() == pytest.approx([1 / 60, 0])


def rewritten(name, change, new_name=None):
    def extra_functionality(n, snapshots):
        old = n.model.constraints[name]
        new = change(old.lhs, old.rhs)
        n.model.remove_constraints(name)
        if new is not None:
            n.model.add_constraints(new, name=new_name or name)

    return extra_functionality


BALANCE, VOLTAGE = "Bus-nodal_balance", "Kirchhoff-Voltage-Law"
REWRITES = {
    "balance renamed": rewritten(BALANCE, lambda lhs, rhs: lhs >= rhs, "at least the load"),
    "balance negated": rewritten(BALANCE, lambda lhs, rhs: -lhs <= -rhs),
    "copper plate": rewritten(BALANCE, lambda lhs, rhs: lhs.sum("name") == rhs.sum("name")),
    "cycles renamed": rewritten(VOLTAGE, lambda lhs, rhs: lhs == rhs, "mesh"),
    "cycles reshaped": rewritten(VOLTAGE, lambda lhs, rhs: lhs.sum("cycle") == 0),
    "limits removed": rewritten("Generator-fix-p-upper", lambda lhs, rhs: None),
}


@pytest.mark.parametrize("rewrite", REWRITES)
@pytest.mark.quick(2)
def test_rewritten_constraints_give_pypsas_optimum(rewrite):
    n = triangle()
    assert n.optimize_timedec(horizon=1, extra_functionality=REWRITES[rewrite]) == OPTIMAL
    assert n.objective == pytest.approx(3000 if rewrite == "copper plate" else 7000)


def test_a_transport_model_solves_only_without_outages():
    n, transport = triangle(), rewritten(VOLTAGE, lambda lhs, rhs: None)
    n.lines["s_nom"] = [100, 100, 50]
    assert n.optimize_timedec(branch_outages=[], extra_functionality=transport) == OPTIMAL
    assert n.objective == pytest.approx(3000)
    with pytest.raises(ValueError, match="voltage law"):
        audit_contingencies(n)
    with pytest.raises(ValueError, match=VOLTAGE):
        add_contingency_constraints(n)
    with pytest.raises(ValueError, match=r"Line 'ab'.*voltage law"):
        n.optimize_timedec(branch_outages=["ac"], emergency_rating=2, extra_functionality=transport)

    n = triangle()
    n.optimize.create_model()
    REWRITES["cycles renamed"](n, None)
    add_contingency_constraints(n)
    n.model.solve("highs", log_to_console=False)
    assert n.model.objective.value == pytest.approx(7000)


def test_removed_flow_variables_solve_only_without_outages():
    def one_node(n, snapshots):
        n.model.remove_constraints([BALANCE, VOLTAGE, "Line-fix-s-lower", "Line-fix-s-upper"])
        n.model.remove_variables("Line-s")
        n.model.add_constraints(n.model["Generator-p"].sum("name") == 150, name="demand")

    n = triangle()
    assert n.optimize_timedec(branch_outages=[], extra_functionality=one_node) == OPTIMAL
    assert n.objective == pytest.approx(3000)
    with pytest.raises(ValueError, match="no flow variables for Line 'ab'"):
        n.optimize_timedec(extra_functionality=one_node)
