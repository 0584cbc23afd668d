"""The sparse factorisation, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_timedec.core.cholesky.dissection import Dissection, Pattern, best_dissection
from pypsa_timedec.core.cholesky.factor import Cholesky
from pypsa_timedec.core.threads import Threads


def chain(rng, n_snapshots, width, border):
    """Cliques within a snapshot, and pairs with the negative nodes of a border."""
    size = n_snapshots * width
    time = np.append(np.arange(size) // width, np.full(border, n_snapshots))
    last = np.maximum(time, np.minimum(time + rng.integers(2, size=len(time)), n_snapshots - 1))
    cliques = []
    for _ in range(2 * size):
        snapshot = rng.integers(n_snapshots)
        near = np.flatnonzero((time <= snapshot) & (snapshot <= last))
        cliques.append(rng.choice(near, min(rng.integers(1, 5), len(near)), replace=False))
    cliques += [[rng.integers(size), size + k] for k in range(border) for _ in range(5)]
    values = np.zeros((len(cliques), len(time)))
    for row, nodes in zip(values, cliques, strict=True):
        row[nodes] = rng.normal(size=len(nodes))
    weight = np.arange(len(cliques))
    negative = time == n_snapshots
    return Pattern(sp.csr_array(values), weight, time, last, n_snapshots, negative, time < 0)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    n_snapshots=st.integers(1, 12),
    width=st.sampled_from([1, 3, 10, 60]),
    border=st.sampled_from([0, 2, 40]),
    depth=st.integers(0, 3),
    kept=st.sampled_from([0.0, 0.2]),
)
def test_it_solves_a_quasi_definite_system(seed, n_snapshots, width, border, depth, kept):
    rng, threads = np.random.default_rng(seed), Threads(2)
    pattern = chain(rng, n_snapshots, width, border)
    is_kept = (rng.random(len(pattern.first)) < kept) | (pattern.negative & (kept > 0))
    pattern = replace(pattern, border=is_kept)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pypsa_timedec.core.cholesky.schedule.MIN_PARALLEL_WORK", 0)
        cholesky = Cholesky(pattern, Dissection(pattern, depth).order(threads), threads)
    cliques = pattern.cliques.toarray()
    for _ in range(2):
        weights, rhs = rng.uniform(0.1, 2, len(cliques)), rng.normal(size=cliques.shape[1])
        matrix = cliques.T @ (weights[:, None] * cliques)
        diagonal = np.where(pattern.negative, -1.0, matrix.diagonal() + 0.1)
        np.fill_diagonal(matrix, diagonal)
        upper = np.zeros((is_kept.sum(),) * 2)
        upper[np.triu_indices(len(upper))] = cholesky.factorise(weights, diagonal)
        complement = upper + np.triu(upper, 1).T + np.diag(diagonal[is_kept])
        solution = cholesky.backward(np.linalg.solve(complement, cholesky.forward(rhs)))
        assert matrix @ solution == pytest.approx(rhs, abs=1e-9)


def test_the_work_grows_as_the_horizon_does():
    def work(n_snapshots):
        pattern, threads = chain(np.random.default_rng(0), n_snapshots, 8, 3), Threads(1)
        return Cholesky(pattern, best_dissection(pattern).order(threads), threads).work

    assert work(160) < 6 * work(40)
