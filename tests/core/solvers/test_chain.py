"""Each solver on programs with known answers, the retry, and the user's own solver."""

import time
from dataclasses import replace
from itertools import product

import linopy
import numpy as np
import pypsa
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_timedec.core.failures import SolverError, TimeLimitError
from pypsa_timedec.core.problem.bounds import within_cost
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import Tolerances
from pypsa_timedec.core.solvers.base import Basis, IntegerProgram, Settings, Solution
from pypsa_timedec.core.solvers.chain import BUILT_IN, SolverChain
from pypsa_timedec.core.solvers.highs import MAX_VIOLATED_SHARE, Highs
from pypsa_timedec.core.solvers.piqp import Piqp
from pypsa_timedec.solvers.linopy import Linopy
from tests import reference
from tests.networks import meshed, with_features

TOLERANCES = Tolerances(1e-7, 1e-8)


def planted(seed, size=12, density=0.5):
    """A program built around a chosen solution and its duals."""
    rng = np.random.default_rng(seed)
    matrix = sp.random_array((size // 2, size), density=density, random_state=rng, format="csr")
    x, side = rng.uniform(0, 1, size), rng.integers(-1, 2, size // 2)
    y, activity = side * rng.uniform(1, 2, size // 2), matrix @ x
    curvature = rng.uniform(0.5, 2, size) * (seed % 2)
    program = Program(
        matrix.T @ y - curvature * x, curvature, np.full(size, -1.0), np.full(size, 2.0),
        matrix, activity - (side <= 0), np.where(side > 0, np.inf, activity + (side == 0)),
    )  # fmt: skip
    return program, x, y


@pytest.mark.parametrize("name", BUILT_IN)
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_solvers_find_a_planted_optimum(name, seed):
    program, x, _ = planted(seed)
    found = BUILT_IN[name](Settings(TOLERANCES)).solve(program, None)
    certificate = program.certify(np.clip(found.x, -1, 2), program.valid_duals(found.y))
    assert certificate.cost == pytest.approx(program.objective(x), abs=1e-5)
    assert certificate.gap < 1e-5


def test_rows_that_highs_refuses_are_not_left_out():
    program, _, _ = planted(0)
    program.matrix.data[0] = 1e16
    with pytest.raises(SolverError, match="too large"):
        Highs(Settings(TOLERANCES)).solve(program, None)


@settings(max_examples=50)
@given(seed=st.integers(0, 10**6))
def test_the_lower_bound_holds_for_any_point_and_any_duals(seed):
    program, x, y = planted(seed)
    rng = np.random.default_rng(seed + 1)
    wrong = program.certify(
        rng.uniform(-1, 2, len(x)), program.valid_duals(y + rng.normal(size=len(y)))
    )
    assert wrong.lower_bound <= program.objective(x) + 1e-9
    assert not TOLERANCES.met_by(wrong) and TOLERANCES.met_by(program.certify(x, y))


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6))
def test_the_cost_limits_what_has_no_limit(seed):
    # One capacity at 3, and two outputs below it that must add up to 2.
    rng = np.random.default_rng(seed)
    matrix = sp.csr_array([[-1.0, 1, 0], [-1, 0, 1], [0, 1, 1]])
    cost, unlimited = np.array([3, *rng.uniform(0, 1, 2)]), np.full(3, np.inf)
    rows = np.array([-np.inf, -np.inf, 2]), np.array([0.0, 0, 2])
    program = Program(cost, 0 * cost, 0 * cost, unlimited, matrix, *rows)
    x, y = np.array([2 + rng.random(), 2, 0]), np.array([*rng.uniform(-3, -2, 2), rng.normal()])
    assert program.certify(x, y).lower_bound == -np.inf
    assert -np.inf < within_cost(program, x).certify(x, y).lower_bound <= cost.sum()
    assert within_cost(program, x).upper == pytest.approx([cost @ x / 3, 2, 2])


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), share=st.floats(0.1, 1.5))
def test_a_search_for_a_bound_never_proves_too_much(seed, share):
    rng = np.random.default_rng(seed)
    size, cost, zero = rng.uniform(1, 9, 8), rng.uniform(1, 9, 8), np.zeros(8)
    program = Program(cost, zero, zero, zero + 1, sp.csr_array([size]), *np.c_[[12.0, np.inf]])
    choices = np.array(list(product([0, 1], repeat=8)))
    best = (choices @ cost)[choices @ size >= 12].min()
    task = IntegerProgram(program, zero == 0, 1e-9, best, cutoff=share * best)
    assert Highs(Settings(TOLERANCES)).search(task).bound <= min(share, 1) * best + 1e-6


@pytest.mark.parametrize("name", ["highs", "piqp", "clarabel"])
def test_a_solver_stops_at_the_deadline_inside_a_solve(name):
    program, *_ = planted(0, size=2400, density=0.04)
    solver = BUILT_IN[name](Settings(TOLERANCES, deadline=time.time() + 0.3))
    with pytest.raises(TimeLimitError):
        solver.solve(program, None)


def with_limits(seed):
    """A planted linear program, and rows on single columns that cut off its optimum."""
    program, x, _ = planted(2 * seed, size=40, density=0.3)
    program = replace(program, cost=program.cost + np.random.default_rng(seed).normal(size=40))
    return program.with_rows(sp.eye_array(10, 40, format="csr"), x[:10] - 0.1, x[:10] + 0.1)


def from_nothing(program):
    zero = Solution(np.zeros(program.n_columns), np.zeros(program.n_rows))
    return SolverChain(Settings(TOLERANCES)).solve(program, zero)


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_the_basis_that_comes_back_is_the_optimums_own(seed):
    program = with_limits(seed)
    x, y, basis = from_nothing(program)
    assert not basis.rows[-10:].all()
    # The basic columns and the binding rows alone must give the values and the duals.
    square = program.matrix.toarray()[np.ix_(~basis.rows, basis.columns)]
    assert np.linalg.solve(square.T, program.cost[basis.columns]) == pytest.approx(y[~basis.rows])
    assert y[basis.rows] == pytest.approx(0, abs=1e-9)
    assert program.excess(x)[~basis.rows] == pytest.approx(0, abs=1e-9)
    assert set(x[~basis.columns]) <= {-1.0, 2.0}


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_a_basis_survives_the_presolve_and_needs_no_pivot(seed):
    program = with_limits(seed)
    first = from_nothing(program)
    # So many violated rows would rule out a warm start, were there no basis.
    moved = first._replace(x=np.where(first.basis.columns, first.x + 0.01, first.x))
    assert (program.excess(moved.x) > 1e-6).mean() > MAX_VIOLATED_SHARE
    routes = SolverChain(Settings(TOLERANCES, options={"simplex_iteration_limit": 1}))
    again = routes.solve(program, moved)
    assert routes.used == {"highs": 1}
    assert again.x == pytest.approx(first.x)


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), share=st.floats(0, 1))
def test_a_wrong_basis_cannot_change_the_answer(seed, share):
    program, rng = with_limits(seed), np.random.default_rng(seed)
    wrong = Basis(rng.random(program.n_columns) < share, rng.random(program.n_rows) < share)
    guess = Solution(rng.uniform(-1, 2, program.n_columns), np.zeros(program.n_rows), wrong)
    found = SolverChain(Settings(TOLERANCES)).solve(program, guess)
    expected = BUILT_IN["clarabel"](Settings(TOLERANCES)).solve(program, None)
    assert program.objective(found.x) == pytest.approx(program.objective(expected.x), abs=1e-5)


def stumble(self, program, guess):
    raise SolverError("stumbled")


def lie(self, program, guess):
    return Solution(np.zeros(program.n_columns), np.zeros(program.n_rows))


@pytest.mark.parametrize(
    ("solver", "fault", "rescuer"), [(Highs, stumble, "piqp"), (Piqp, lie, "clarabel")]
)
@pytest.mark.quick(1)
def test_another_route_takes_over(solver, fault, rescuer, monkeypatch):
    n = meshed()
    with_features(n, ["quadratic_costs"] if solver is Piqp else [])
    expected = reference.solve_secure(n)
    monkeypatch.setattr(solver, "solve", fault)
    assert n.optimize_timedec(horizon=4) == ("ok", "optimal")
    reference.assert_same_optimum(n, expected)
    assert rescuer in n.timedec.solvers


def test_no_route_is_a_warning_and_not_a_wrong_answer(monkeypatch):
    for solver in BUILT_IN.values():
        monkeypatch.setattr(solver, "solve", lie)
    n = meshed()
    assert n.optimize_timedec(horizon=4) == ("warning", "internal_solver_error")
    assert n.generators_t.p.empty


@pytest.mark.parametrize(
    ("name", "options", "features"),
    [
        ("gurobi", {"Method": 1}, []),
        ("gurobi", {}, ["quadratic_costs"]),
        ("glpk", {}, []),
        ("cbc", {}, []),
    ],
)
@pytest.mark.quick(1)
def test_the_users_solver(name, options, features, capfd):
    if name not in linopy.available_solvers:
        pytest.skip(f"{name} is not installed")
    program, x, y = planted(len(features))
    found = Linopy(Settings(TOLERANCES, name, options)).solve(program, None)
    assert program.objective(found.x) == pytest.approx(program.objective(x), abs=1e-3)
    assert found.y == pytest.approx(y, abs=1e-3)

    n = meshed(hours=6)
    with_features(n, features)
    expected = reference.solve_secure(n)
    capfd.readouterr()
    with pypsa.option_context(
        "params.optimize.solver_name", name, "params.optimize.solver_options", options
    ):
        assert n.optimize_timedec(horizon=3, time_limit=600) == ("ok", "optimal")
    reference.assert_same_optimum(n, expected)
    assert n.timedec.solvers[name] == max(n.timedec.solvers.values())
    assert capfd.readouterr().out == ""


def test_a_bad_option_of_the_users_solver_fails_at_once():
    pytest.importorskip("gurobipy")
    with pytest.raises(ValueError, match="Speed"):
        meshed().optimize_timedec(solver_name="gurobi", solver_options={"Speed": 11})
