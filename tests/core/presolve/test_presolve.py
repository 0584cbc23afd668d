"""Presolve and postsolve, around HiGHS: the restored values and duals must prove the optimum."""

import copy
import math
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_timedec.core.failures import InfeasibleError
from pypsa_timedec.core.presolve import presolve
from pypsa_timedec.core.problem.cuts import Cuts
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.farkas import as_proof
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.scaled import Scaled
from pypsa_timedec.core.problem.tolerances import Tolerances
from pypsa_timedec.core.solvers.base import Settings
from pypsa_timedec.core.solvers.highs import Highs
from tests.islands import read
from tests.networks import expandable, sector_coupled


def solved(program):
    if not program.n_columns:
        return Point(np.empty(0), np.zeros(program.n_rows), Cuts.join([], 0))
    found = Highs(Settings(Tolerances(1e-9, 1e-9))).solve(program, None)
    return Point(found.x, found.y, Cuts.join([], program.n_columns))


def assert_exact(problem):
    reduced = presolve.Presolve(copy.deepcopy(problem), 1e-9)
    point = reduced.restore(solved(reduced.problem.program))
    found, program = problem.certify(point), problem.program
    assert found.violation < 1e-7 and found.gap < 1e-7
    assert ((program.lower <= point.x + 1e-9) & (point.x <= program.upper + 1e-9)).all()
    assert found.cost == pytest.approx(problem.certify(solved(program)).cost, rel=1e-7, abs=1e-7)
    return reduced.problem


def sparse_problem(rng, is_feasible=True):
    """Short rows of small whole numbers, many of them tight at one point, and some repeated."""
    size, count = rng.integers(3, 14, 2)
    matrix = np.zeros((count, size))
    for row in matrix:
        places = rng.choice(size, min(rng.integers(1, 4), size), replace=False)
        row[places] = rng.choice([-2, -1, 1, 1, 3], len(places))
    matrix = np.vstack([matrix, -2 * matrix[: rng.integers(3)]])
    x = rng.integers(0, 3, size).astype(float)

    def around(values):
        return [values + sign * rng.choice([0, 0, 1, np.inf], len(values)) for sign in (-1, 1)]

    (lower, upper), limits = around(x), around(matrix @ x + (not is_feasible) * rng.integers(9))
    cost = rng.choice([0.0, 0.0, 1.0, 2.0, -1.0], size)
    cost[np.where(cost > 0, np.isinf(lower), np.isinf(upper))] = 0.0
    program = Program(cost, 0 * cost, lower, upper, sp.csr_array(matrix), *limits)
    snapshot = rng.choice([0, 0, 0, 1, 2], size)
    return Dispatch(program, snapshot, 2, np.ones(size), np.zeros(size, dtype=bool), 1.0)


@settings(max_examples=400)
@given(st.integers(0, 10**9))
def test_sparse_programs(seed):
    assert_exact(sparse_problem(np.random.default_rng(seed)))


def test_what_it_calls_infeasible_comes_with_a_proof():
    has_proof = Counter()
    for seed in range(300):
        problem = sparse_problem(np.random.default_rng(seed), is_feasible=False)
        try:
            presolve.Presolve(problem, 1e-9)
        except InfeasibleError as error:
            has_proof[as_proof(problem, error.ray) is not None] += 1
            with pytest.raises(InfeasibleError):
                solved(problem.program)
    assert has_proof[True] > 50 and not has_proof[False]


@pytest.mark.parametrize("network", [sector_coupled, expandable])
def test_networks_shrink_and_gain_no_coupling_rows(network):
    problem = Scaled.of(read(network(hours=24), {})[0]).problem
    reduced = assert_exact(problem)
    assert reduced.program.n_rows < problem.program.n_rows
    assert len(reduced.coupling) <= len(problem.coupling) and math.isfinite(reduced.constant)
