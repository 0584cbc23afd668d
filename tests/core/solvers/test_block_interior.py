"""The interior-point method for dense blocks, against dense algebra and against Clarabel."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import Tolerances
from pypsa_timedec.core.solvers.base import Settings
from pypsa_timedec.core.solvers.block_interior import BlockInterior
from pypsa_timedec.core.solvers.block_system import BlockStructure, BlockSystem
from pypsa_timedec.core.solvers.clarabel import Clarabel

SETTINGS = Settings(Tolerances(1e-7, 1e-8))
LIMITS, UNITS = 15, 70


def linked_blocks(rng, count, share, is_cyclic):
    """Dense rows for each of `count` snapshots, and ramps for a `share` of the units."""
    dense = sp.block_diag([rng.normal(size=(LIMITS, UNITS)) for _ in range(count)], format="csr")
    one = sp.eye_array(count * UNITS, format="csr")
    ramps = one - one[np.roll(np.arange(count * UNITS), UNITS)]
    ramps = ramps[0 if is_cyclic else UNITS :]
    ramps = ramps[np.flatnonzero(rng.random(ramps.shape[0]) < share)]
    return sp.csr_array(sp.vstack([dense, ramps], format="csr"))


shapes = given(
    seed=st.integers(0, 10**6),
    count=st.integers(2, 7),
    share=st.sampled_from([0.0, 0.02, 0.3, 1.0]),
    is_cyclic=st.booleans(),
)


@settings(max_examples=40)
@shapes
def test_the_normal_equations(seed, count, share, is_cyclic):
    rng = np.random.default_rng(seed)
    matrix = linked_blocks(rng, count, share, is_cyclic)
    weights, (extra, rhs) = rng.uniform(0.1, 1, matrix.shape[1]), rng.random((2, matrix.shape[0]))
    system = BlockSystem(BlockStructure(matrix))
    system.factorise(weights, extra, 0.0)
    y = system.solve(rhs)
    np.testing.assert_allclose(matrix @ (weights * (matrix.T @ y)) + extra * y, rhs, atol=1e-8)


def test_a_level_holds_the_ramps_of_one_seam():
    matrix = linked_blocks(np.random.default_rng(0), 7, 1.0, is_cyclic=False)
    structure = BlockStructure(matrix)
    assert len(structure.rows) == 7
    assert sorted(level.stop - level.start for level in structure.levels)[-2] <= UNITS


@settings(max_examples=15)
@shapes
def test_the_optimum_from_a_cold_and_a_warm_start(seed, count, share, is_cyclic):
    rng = np.random.default_rng(seed)
    matrix = linked_blocks(rng, count, share, is_cyclic)
    (height, width), activity = matrix.shape, matrix @ rng.random(matrix.shape[1])
    room = np.where(np.arange(height) % LIMITS == 0, 0.0, 0.1)
    curvature = rng.random(width) * (rng.random(width) < 0.3)
    bounds = np.zeros(width), np.ones(width)
    program = Program(
        rng.normal(size=width), curvature, *bounds, matrix, activity - room, activity + room
    )
    expected, guess = program.objective(Clarabel(SETTINGS).solve(program, None).x), None
    for _ in range(2):
        guess = BlockInterior(SETTINGS).solve(program, guess)
        assert program.objective(guess.x) == pytest.approx(expected, rel=1e-7, abs=1e-7)
        assert program.excess(guess.x).max() < 1e-7
