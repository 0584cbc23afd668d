"""`solver_name="timedec"` in each of PyPSA's routines, against the same call with HiGHS."""

import inspect
import logging
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_timedec import add_contingency_constraints
from tests import reference
from tests.networks import (
    FEATURES,
    committed,
    expandable,
    meshed,
    needs_linopy,
    needs_pypsa,
    seeds,
    slow,
    two_lines,
    with_features,
)

OPTIMAL = ("ok", "optimal")
HIGHS = {"solver_name": "highs", "log_to_console": False}
OURS = {"solver_name": "timedec", "solver_options": {"horizon": 3}}
CAPACITIES = {name: {"Generator": {"p_nom": {name: 1}}} for name in ("wind", "gas")}
DIRECTION = {"wind": 1, "gas": -0.5}
#: Security needs 80 MW of gas, and the rest of the budget of `planned` buys wind.
FURTHEST = {"wind": (1.05 * (100 * 5 + 80 * 9) - 80 * 9) / 5, "gas": 80}


def both(n, routine):
    """Return a copy on which the routine has run with HiGHS, and then `n` after ours."""
    theirs = n.copy()
    routine(theirs, **HIGHS)
    routine(n, **OURS)
    assert theirs.timedec is None and n.timedec.condition == "optimal"
    assert n.objective == pytest.approx(theirs.objective, rel=1e-6)
    return theirs, n


def secured(**security):
    """The same outages for HiGHS, written out, and for us."""
    return (
        HIGHS | {"extra_functionality": partial(add_contingency_constraints, **security)},
        {"solver_name": "timedec", "solver_options": {"branch_outages": None} | security},
    )


def cap_coal(n, _=None, most=60):
    n.model.add_constraints(n.model["Generator-p"].sel(name="coal") <= most, name=f"cap {most}")


def parts(model):
    return list(model.variables), list(model.constraints), model.objective.expression.nterm


@pytest.mark.parametrize("large", [slow(False), True])
def test_optimize(large, request):
    if large:
        request.getfixturevalue("as_if_large")
    n = meshed(hours=8)
    with_features(n, ["battery", "co2_cap"])
    theirs, n = both(n, lambda n, **solver: n.optimize(n.snapshots[1:], **solver))
    assert len(n.timedec.subhorizons) == 3 and n.timedec.contingencies.empty
    pd.testing.assert_frame_equal(
        n.buses_t.marginal_price, theirs.buses_t.marginal_price, atol=1e-3
    )
    assert n.meta["timedec"]["cost"] == pytest.approx(theirs.objective)


@pytest.mark.slow
def test_arguments_by_position_by_keyword_and_in_the_options():
    n, cost = two_lines(2), 2 * (100 * 10 + 80 * 50)
    by_position = (None, False, False, False, None, None, False, "timedec")
    for call in [
        partial(n.optimize, *by_position, {"branch_outages": ["one"]}),
        partial(n.optimize, solver_name="timedec", branch_outages=None, threads=1),
        partial(n.optimize, solver_name="timedec", solver_options={"branch_outages": None}),
    ]:
        assert n.optimize(solver_name="timedec") == OPTIMAL
        assert n.objective == pytest.approx(2 * 180 * 10)
        assert call() == OPTIMAL and n.objective == pytest.approx(cost)


@pytest.mark.slow
def test_the_options_may_name_the_solver_below():
    pytest.importorskip("gurobipy")
    n, below = two_lines(2), {"solver_name": "gurobi", "solver_options": {"method": 1}}
    assert n.optimize(solver_name="timedec", solver_options=below | {"method": "app"}) == OPTIMAL
    assert set(n.timedec.solvers) == {"gurobi"}


def test_pypsas_options():
    n, path = two_lines(2), "params.optimize.solver_"
    with pypsa.option_context(f"{path}name", "timedec", f"{path}options", {"branch_outages": None}):
        assert n.optimize() == OPTIMAL
        assert n.timedec.cost == pytest.approx(10_000)
        assert n.optimize(**HIGHS, solver_options={}) == OPTIMAL
        assert (n.objective, n.timedec.cost) == pytest.approx((3600, 10_000))
        assert n.optimize_timedec(branch_outages=[]) == OPTIMAL
        assert n.timedec.cost == pytest.approx(3600)


@pytest.mark.parametrize(
    "feature", [name if name == "user_constraints" else slow(name) for name in FEATURES]
)
def test_a_model_that_the_user_has_changed(feature):
    def routine(n, **solver):
        model = n.optimize.create_model(**shaping)
        cap_coal(n)
        model.constraints["Generator-fix-p-upper"].rhs *= 0.95
        model.remove_constraints("Generator-p-ramp_limit_down")
        if feature == "quadratic_costs" and solver == HIGHS:
            solver["solver_options"] = {"solver": "hipo", "kkt_tolerance": 1e-9}
        assert n.optimize.solve_model(extra, assign_all_duals=True, **solver) == OPTIMAL
        assert n.model is model and model.objective.value == n.objective

    n = meshed(hours=8)
    shaping = with_features(n, [feature])
    extra = shaping.pop("extra_functionality", None)
    theirs, n = both(n, routine)
    assert parts(n.model) == parts(theirs.model)
    assert reference.worst_violation(theirs.model, n.model) < 1e-3
    assert not n.generators_t.mu_upper.empty


@pytest.mark.slow
def test_solvers_take_turns_on_one_model():
    n = two_lines(2)
    n.optimize.create_model()
    for k, solver in enumerate([HIGHS, OURS, OURS, HIGHS]):
        n.model.add_constraints(n.model["Generator-p"].sel(name="dear") >= 10 * k)
        assert n.optimize.solve_model(**solver) == OPTIMAL
        assert n.objective == pytest.approx(2 * (1800 + 400 * k))
        assert (n.model.solver_model is None) == (solver is OURS)


@pytest.mark.parametrize("outages", [slow(False), slow(True)])
def test_iterative_line_expansion_on_a_mesh(outages):
    theirs, n = expandable(hours=4), expandable(hours=4)
    solvers = secured(overload_cost=30) if outages else (HIGHS, OURS)
    for network, solver in zip((theirs, n), solvers, strict=True):
        network.lines["s_nom_min"] = network.lines["s_nom_opt"] = network.lines["s_nom"]
        expand = network.optimize.optimize_transmission_expansion_iteratively
        assert expand(min_iterations=2, max_iterations=2, **solver) == OPTIMAL
    assert n.objective == pytest.approx(theirs.objective, rel=1e-5)
    assert n.lines["x"].tolist() == pytest.approx(theirs.lines["x"].tolist(), rel=1e-4)
    assert not n.lines["x"].equals(expandable(hours=4).lines["x"])
    assert n.timedec.contingencies.empty != outages


def test_iterative_line_expansion_on_paper():
    """Each line must carry all 180 MW, and its reactance falls as it grows."""
    n = two_lines(1)
    n.lines[["s_nom_extendable", "s_nom_min", "capital_cost"]] = True, 100.0, 1.0
    n.lines["s_nom_opt"] = 100.0  # PyPSA 1.3 starts from this.
    expand = n.optimize.optimize_transmission_expansion_iteratively
    assert expand(max_iterations=1, track_iterations=True, **secured()[1]) == OPTIMAL
    assert n.lines[["s_nom_opt", "x"]].to_numpy() == pytest.approx(np.array([[180, 0.1 / 1.8]] * 2))
    assert n.objective == pytest.approx(1800 + 2 * 80)


def test_rolling_horizon_on_paper():
    n = two_lines(3)
    n.optimize.optimize_with_rolling_horizon(horizon=2, **secured()[1])
    assert n.generators_t.p["cheap"].tolist() == pytest.approx([100] * 3)


@pytest.mark.slow
@pytest.mark.parametrize("make", [meshed, committed])
def test_rolling_horizon(make):
    theirs, n = make(hours=7), make(hours=7)
    for network, solver in zip((theirs, n), secured(branch_outages=["l1"]), strict=True):
        with_features(network, ["battery"])
        network.optimize.optimize_with_rolling_horizon(
            horizon=5, overlap=1, mip_rel_gap=1e-7, **solver
        )
    assert n.statistics.opex().sum() == pytest.approx(theirs.statistics.opex().sum(), rel=1e-6)
    assert n.timedec.dispatch.index.equals(n.snapshots)


@pytest.mark.parametrize("options", [slow({}), slow({"horizon": 1, "stretch": 1})])
def test_non_linear_power_flow(options):
    theirs, n = meshed(hours=2), meshed(hours=2)
    theirs.optimize.optimize_and_run_non_linear_powerflow(**HIGHS)
    result = n.optimize.optimize_and_run_non_linear_powerflow(
        solver_name="timedec", solver_options=options
    )
    assert result["status"] == n.timedec.status == "ok" and result["converged"].all().all()
    for table in ("p0", "q0"):
        np.testing.assert_allclose(n.lines_t[table], theirs.lines_t[table], atol=1e-3)


@pytest.fixture
def planned():
    """Gas beside the load is dearer than wind from afar, of which 100 MW are secure."""
    n = two_lines(2)
    n.add("Generator", ["wind", "gas"], bus=["a", "b"], p_nom_extendable=True, capital_cost=[5, 9])
    n.generators.loc["cheap", "p_nom"] = 0
    return reference.solve(n, extra_functionality=add_contingency_constraints)


@pytest.mark.parametrize("sense", ["max", slow("min")])
def test_mga(planned, sense):
    def routine(n, **solver):
        assert n.optimize.optimize_mga(None, False, CAPACITIES["gas"], sense, **solver) == OPTIMAL

    both(planned, routine)


@pytest.mark.slow
def test_mga_in_a_direction_against_outages(planned):
    for n, solver in zip((planned.copy(), planned), secured(), strict=True):
        found = n.optimize.optimize_mga_in_direction(DIRECTION, CAPACITIES, **solver)[2]
        assert found.to_dict() == pytest.approx(FURTHEST)


@pytest.mark.slow
def test_mga_in_fresh_processes_that_import_nothing(planned, tmp_path):
    """With `-c`, as in a notebook, a spawned process does not run the caller's imports."""
    planned.export_to_netcdf(tmp_path / "n.nc")
    script = f"""import pypsa, pypsa_timedec
pypsa.options.params.optimize.solver_name = "timedec"
pypsa.options.params.optimize.solver_options = dict(branch_outages=None)
n = pypsa.Network("n.nc")
found = n.optimize.optimize_mga_in_multiple_directions([{DIRECTION}], {CAPACITIES}, max_parallel=1)
found[1].to_csv("found.csv", index=False)"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert pd.read_csv(tmp_path / "found.csv").iloc[0].to_dict() == pytest.approx(FURTHEST)


@pytest.mark.parametrize("outages", [None, slow(["l1", "l5"])])
def test_security_constrained(outages):
    def routine(n, **solver):
        shaping = {"consistency_check": True}
        n.optimize.optimize_security_constrained(None, outages, model_kwargs=shaping, **solver)

    theirs, n = both(meshed(hours=6), routine)
    assert n.model.ncons < theirs.model.ncons and len(n.timedec.binding_contingencies)
    assert not any("security" in name for name in n.model.constraints)


def test_other_solvers_get_pypsas_own_routines(monkeypatch):
    monkeypatch.setattr("pypsa_timedec.hooks.optimize_with", None)
    n = two_lines(1)
    assert n.optimize.optimize_security_constrained(None, ["one"], **HIGHS) == OPTIMAL
    assert n.timedec is None and n.meta == {} and n.model.solver_name == "highs"
    assert "committable_big_m" in inspect.signature(n.optimize).parameters
    assert n.optimize.solve_model.__doc__.startswith("Solve an already created model")
    with pytest.raises(AssertionError, match="not installed"):
        n.optimize(solver_name="nobody")


SECURITY = {
    "preventive": (meshed, {}),
    "corrective": (meshed, {"redispatch_limit": 0.02, "generator_outages": ["wind"]}),
    "overloads": (expandable, {"overload_cost": pd.Series({"l0": 3, "l5": 8.0})}),
    "commitment": (committed, {"outage_groups": {"tower": ["l0", "l2"]}}),
}


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize("solver", [HIGHS, OURS], ids=["highs", "timedec"])
@pytest.mark.parametrize("case", [slow(case) for case in SECURITY])
def test_a_model_that_is_solved_again_stays_secure(case, solver, seed, as_if_large):
    def tighten(n, _):
        peak = n.model["Generator-p"].sel(name=["peak", "gas"]).sum("name")
        n.model.add_constraints(peak <= 25, name="derated")

    make, security = SECURITY[case]
    n, exact = make(seed, hours=4), {"mip_rel_gap": 1e-7}
    n.generators[["up_time_before", "down_time_before"]] = 0
    best = reference.solve(n, **exact, extra_functionality=lambda n, sns: (
        tighten(n, sns), add_contingency_constraints(n, **security)
    ))  # fmt: skip
    assert n.optimize_timedec(**security) == OPTIMAL
    n = pickle.loads(pickle.dumps(n.copy()))
    assert n.optimize.solve_model(tighten, **solver, **exact) == OPTIMAL
    assert n.objective == pytest.approx(best.objective, rel=1e-6)
    assert n.optimize.solve_model(**OURS, **exact) == OPTIMAL
    assert n.objective == pytest.approx(best.objective, rel=1e-6)
    assert len(n.timedec.contingencies) == n.model.constraints["Contingency-flow"].size


@pytest.fixture
def triangle():
    """The load is served nearby. From afar, 100 MW are secure, and 150 MW are not."""
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", list("abc"))
    n.add("Line", ["ab", "bc", "ac"], bus0=list("aba"), bus1=list("bcc"), x=0.1, s_nom=100)
    n.add(
        "Generator", ["coal", "far", "peak"], bus=list("cac"), p_nom=200, marginal_cost=[5, 6, 10]
    )
    n.add("Load", "load", bus="c", p_set=150)
    assert n.optimize_timedec() == OPTIMAL and n.timedec.contingencies.empty
    cap_coal(n, most=10)
    return n


def test_rows_that_the_first_solve_did_not_need(triangle, caplog):
    n, secure, insecure = triangle, 2 * (50 + 600 + 400), 2 * (50 + 840)
    assert n.copy().model.solve(**HIGHS) == OPTIMAL and "may not be secure" in caplog.text
    caplog.clear()
    assert n.optimize.solve_model(log_to_console=False) == OPTIMAL
    assert n.objective == pytest.approx(secure) and n.model.solver_name == "highs"
    assert n.buses_t.marginal_price.loc[0, ["a", "c"]].tolist() == pytest.approx([6, 10])
    assert "may not be secure" not in caplog.text

    n.optimize.create_model()
    assert n.optimize.solve_model(partial(cap_coal, most=10), **HIGHS) == OPTIMAL
    assert n.objective == pytest.approx(insecure)


@pytest.mark.slow
def test_no_insecure_round_is_written(triangle):
    n, before = triangle, reference.tables(triangle)
    n.model.add_constraints(n.model["Generator-p"].sel(name="peak") <= 0)
    assert n.optimize.solve_model(**HIGHS) == ("warning", "infeasible")
    reference.assert_same_tables(before, reference.tables(n))


@pytest.mark.parametrize("solver", [slow(HIGHS), OURS], ids=["highs", "timedec"])
def test_a_grid_that_changed_under_the_model_is_refused(triangle, solver):
    triangle.lines.loc["ab", "x"] = 0.5
    with pytest.raises(ValueError, match="off Kirchhoff's voltage law"):
        triangle.optimize.solve_model(**solver)
    assert triangle.objective == pytest.approx(1500)


def test_security_arguments_change_from_solve_to_solve():
    n = two_lines(1)
    plain = parts(n.optimize.create_model())
    for options, cost in [
        ({"branch_outages": None, "overload_cost": 15}, 1800 + 2 * 80 * 15),
        ({"overload_cost": 5}, 1800 + 2 * 80 * 5),
        ({"redispatch_limit": 0.1}, 1800 + 2 * 60 * 5),
        ({"overload_cost": None}, 1200 + 60 * 50),
        ({"branch_outages": []}, 1800),
    ]:
        assert n.optimize.solve_model(solver_name="timedec", solver_options=options) == OPTIMAL
        assert n.objective == pytest.approx(cost)
    assert parts(n.model) == plain


@pytest.mark.slow
def test_the_users_rows_on_overloads_are_kept():
    n, solver = two_lines(1), secured(overload_cost=pd.Series({"one": 15, "two": 15}))[1]
    assert n.optimize(**solver) == OPTIMAL
    n.model.add_constraints(n.model["Contingency-overload"] <= 30)
    assert n.optimize.solve_model(**solver) == OPTIMAL
    assert n.timedec.overloads["amount"].tolist() == pytest.approx([30, 30])


def test_a_solve_that_fails_leaves_the_model_as_it_was():
    n = two_lines(1)
    assert n.optimize_timedec(overload_cost=15) == OPTIMAL
    n.model.add_constraints(n.model["Generator-p"].sel(name="dear") <= 0)
    before, hard = parts(n.model), {"overload_cost": None, "redispatch_limit": 0.01}
    assert n.optimize.solve_model(solver_name="timedec", **hard) == ("warning", "infeasible")
    assert len(n.timedec.infeasibilities) and n.model.termination_condition == "infeasible"
    assert parts(n.model) == before
    assert n.optimize.solve_model(**HIGHS) == OPTIMAL
    assert n.objective == pytest.approx(1800 + 2 * 80 * 15)


@pytest.mark.parametrize("solver", [HIGHS, slow(OURS)], ids=["highs", "timedec"])
def test_corrective_security_outlasts_a_copy_and_an_export(solver, tmp_path):
    """Each unit may move by 20 MW after an outage, so 120 MW from afar are secure."""
    needs_pypsa("1.3", "pickles of solved networks")
    n = two_lines(1)
    assert n.optimize_timedec(redispatch_limit=0.1, overload_cost=25) == OPTIMAL
    n.model.to_netcdf(tmp_path / "model.nc")
    n = pickle.loads(pickle.dumps(n.copy()))
    n.model.add_constraints(n.model["Generator-p"].sel(name="dear") <= 50)
    assert n.optimize.solve_model(**solver) == OPTIMAL
    assert n.objective == pytest.approx(130 * 10 + 50 * 50 + 2 * 10 * 25)


def test_a_frozen_constraint_says_how_to_edit_it(as_if_large):
    needs_linopy("0.10", "a sparse form")
    n = two_lines(1)
    assert n.optimize(solver_name="timedec") == OPTIMAL
    frozen = n.model.constraints["Generator-fix-p-upper"]
    for edit in (lambda: setattr(frozen, "rhs", 150), lambda: frozen.update(rhs=150)):
        with pytest.raises(AttributeError, match="sparse=False"):
            edit()
    assert n.optimize(solver_name="timedec", model_kwargs={"sparse": False}) == OPTIMAL
    n.model.constraints["Generator-fix-p-upper"].update(rhs=150)
    assert n.optimize.solve_model(solver_name="timedec") == OPTIMAL
    assert n.objective == pytest.approx(1500 + 30 * 50)


def test_bad_calls(caplog):
    n, ours = two_lines(1), {"solver_name": "timedec"}
    with pytest.raises(ValueError, match="has no model"):
        n.optimize.solve_model(**ours)
    with pytest.raises(TypeError, match="Did you mean `workers`"):
        n.optimize(**ours, solver_options={"worker": 2})
    with caplog.at_level(logging.WARNING):
        n.optimize(**ours, overload_cost=5)
    assert "`overload_cost` needs outages" in caplog.text
    with pytest.raises(TypeError, match=r"built, so \['transmission_losses'\]"):
        n.optimize.solve_model(**ours, solver_options={"transmission_losses": True})
    with pytest.raises(NotImplementedError, match="budget leaves out"):
        n.optimize.optimize_mga(**ours, solver_options={"overload_cost": 5})
