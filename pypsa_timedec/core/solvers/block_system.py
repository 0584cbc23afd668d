"""Normal equations of a matrix whose dense rows form blocks, which only sparse rows link.

That is the shape of a dispatch once distribution factors have replaced the flows: each snapshot's
flow limits are a dense block, and ramps and storage balances link the snapshots. The blocks are
eliminated first. That leaves a block tridiagonal matrix on the linking rows, with one level for
each pair of neighbouring snapshots.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import connected_components, dijkstra

from pypsa_timedec.core.arrays import Floats, Ints, Sparse, entry_rows, grouped, placed, rank_within

#: A row with more entries than this belongs to a block.
SPARSE_ROW = 8
#: Smaller levels are merged, since each costs a few calls from the interpreter.
SMALL_LEVEL = 48


class BlockStructure:
    """The `rows` and `columns` of each block, and the `linking` rows in the order of `levels`."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, is_dense = matrix, np.diff(matrix.indptr) > SPARSE_ROW
        dense, links = matrix[is_dense], matrix[~is_dense]
        label = _connected_columns(dense)
        of_rows = label[dense.indices[dense.indptr[:-1]]]
        columns = np.flatnonzero(np.isin(label, of_rows))
        self.rows = grouped(np.flatnonzero(is_dense), of_rows)
        self.columns = grouped(columns, label[columns])
        level = _levels(entry_rows(links), label[links.indices], links.shape[0])
        self.linking = np.flatnonzero(~is_dense)[np.argsort(level, kind="stable")]
        sizes = np.bincount(level)
        self.levels = [slice(*ends) for ends in pairwise([0, *np.cumsum(sizes[sizes > 0])])]
        #: About the multiplications of one factorisation.
        self.work = 2.0 * np.sum(sizes**3.0) + sum(
            len(r) ** 2 * (len(c) + len(r) / 3)
            for r, c in zip(self.rows, self.columns, strict=True)
        )


class DenseBlock(NamedTuple):
    """The `dense` matrix on some rows and columns, and by level the `linking` rows on those."""

    rows: Ints
    columns: Ints
    dense: Floats
    linking: dict[int, Sparse]


class BlockSystem:
    """Solves `(A diag(weights) A' + diag(extra)) y = b`, and multiplies by `A`."""

    def __init__(self, structure: BlockStructure) -> None:
        matrix, self._linking, self._levels = structure.matrix, structure.linking, structure.levels
        self._n_rows, self._links = matrix.shape[0], matrix[self._linking]
        self._transposed = self._links.T.tocsr()
        self._blocks, stops = [], [level.stop for level in self._levels]
        for rows, columns in zip(structure.rows, structure.columns, strict=True):
            links = self._transposed[columns]
            met = np.unique(np.searchsorted(stops, links.indices, side="right")).tolist()
            linking = {k: links[:, self._levels[k]].T.tocsr() for k in met}
            dense = np.asfortranarray(matrix[rows][:, columns].toarray())
            self._blocks.append(DenseBlock(rows, columns, dense, linking))

    def times(self, x: Floats) -> Floats:
        result = np.empty(self._n_rows)
        result[self._linking] = self._links @ x
        for block in self._blocks:
            result[block.rows] = block.dense @ x[block.columns]
        return result

    def transposed_times(self, y: Floats) -> Floats:
        result = np.asarray(self._transposed @ y[self._linking], dtype=float)
        for block in self._blocks:
            result[block.columns] += y[block.rows] @ block.dense
        return result

    def factorise(self, weights: Floats, extra: Floats, regularisation: float) -> None:
        """Each diagonal entry grows by the share `regularisation`. Raise if that is too little."""
        squares, above = self._among_links(weights)
        for square, level in zip(squares, self._levels, strict=True):
            _regularise(square, regularisation, extra[self._linking[level]])
        root = np.sqrt(weights)
        self._factors: list[tuple[Floats, dict[int, Floats]]] = []
        for block in self._blocks:
            scaled = block.dense * root[block.columns]
            square = blas.dsyrk(1.0, scaled)
            _regularise(square, regularisation, extra[block.rows])
            factor, couplings = _cholesky(square), {}
            scaled *= root[block.columns]
            for k, linking in block.linking.items():
                couplings[k] = blas.dtrsm(1.0, factor, (linking @ scaled.T).T, trans_a=1)
                _subtract_square(squares[k], couplings[k])
                if k - 1 in couplings:
                    pair = couplings[k - 1], couplings[k]
                    blas.dgemm(-1.0, *pair, 1.0, above[k], trans_a=1, overwrite_c=1)
            self._factors.append((factor, couplings))
        for k, square in enumerate(squares):
            if k:
                above[k] = blas.dtrsm(1.0, squares[k - 1], above[k], trans_a=1, overwrite_b=1)
                _subtract_square(square, above[k])
            squares[k] = _cholesky(square)
        self._squares, self._above = squares, above

    def solve(self, rhs: Floats) -> Floats:
        y, parts = np.empty(len(rhs)), [rhs[self._linking[level]] for level in self._levels]
        for block, (factor, couplings) in zip(self._blocks, self._factors, strict=True):
            y[block.rows] = own = blas.dtrsv(factor, rhs[block.rows], trans=1)
            for k, coupling in couplings.items():
                parts[k] -= own @ coupling
        for k, square in enumerate(self._squares):
            known = parts[k - 1] @ self._above[k] if k else 0.0
            parts[k] = blas.dtrsv(square, parts[k] - known, trans=1)
        for k, square in reversed(list(enumerate(self._squares))):
            known = self._above[k + 1] @ parts[k + 1] if k + 1 < len(parts) else 0.0
            y[self._linking[self._levels[k]]] = parts[k] = blas.dtrsv(square, parts[k] - known)
        for block, (factor, couplings) in zip(self._blocks, self._factors, strict=True):
            known = sum(coupling @ parts[k] for k, coupling in couplings.items())
            y[block.rows] = blas.dtrsv(factor, y[block.rows] - known)
        return y

    def _among_links(self, weights: Floats) -> tuple[list[Floats], list[Floats]]:
        """Return each level's diagonal block of the matrix, and the block above that."""
        squares: list[Floats] = []
        above: list[Floats] = []
        links = self._links
        weighted = links.data * weights[links.indices], links.indices, links.indptr
        own = sp.csr_array(weighted, links.shape) @ self._transposed
        row = entry_rows(own)
        for before, level in pairwise([slice(0, 0), *self._levels]):
            entries = slice(own.indptr[level.start], own.indptr[level.stop])
            rows, columns, values = row[entries], own.indices[entries], own.data[entries]
            for part, found in [(level, squares), (before, above)]:
                within = (columns >= part.start) & (columns < part.stop)
                found.append(
                    np.zeros((part.stop - part.start, level.stop - level.start), order="F")
                )
                found[-1][columns[within] - part.start, rows[within] - level.start] = values[within]
        return squares, above


def _connected_columns(rows: Sparse) -> Ints:
    """Label the columns by the groups that these rows join them into."""
    width, size = rows.shape[1], sum(rows.shape)
    indptr = np.append(np.zeros(width, dtype=rows.indptr.dtype), rows.indptr)
    graph = sp.csr_array((rows.data, rows.indices, indptr), (size, size))
    return np.asarray(connected_components(graph)[1][:width])


def _levels(row: Ints, group: Ints, n_rows: int) -> Ints:
    """Return levels such that the rows in each group lie in one level or two neighbouring ones."""
    if not n_rows:
        return np.empty(0, dtype=int)
    group = n_rows + np.unique(group, return_inverse=True)[1]
    graph = placed(row, group, *[group.max(initial=n_rows) + 1] * 2)
    component = connected_components(graph)[1]
    # A search from one end of the horizon has half as many rows in a level as one from its middle.
    distance = np.zeros(len(component))
    for _ in range(2):
        starts = np.flatnonzero(rank_within(component, -distance) == 0)
        distance = dijkstra(graph, False, starts, unweighted=True, min_only=True)
    key = component[:n_rows].astype(np.int64) * len(component) + distance[:n_rows].astype(int) // 2
    _, level, sizes = np.unique(key, return_inverse=True, return_counts=True)
    # A level begins anew if it is large itself, or enough rows have come before it.
    begins = (sizes >= SMALL_LEVEL) | (np.diff(np.cumsum(sizes) // SMALL_LEVEL, prepend=0) > 0)
    return np.asarray(np.cumsum(begins)[level])


def _regularise(square: Floats, share: float, extra: Floats) -> None:
    np.fill_diagonal(square, square.diagonal() * (1 + share) + extra)


def _subtract_square(square: Floats, rectangle: Floats) -> None:
    """Take `rectangle.T @ rectangle` off the upper triangle, in place."""
    blas.dsyrk(-1.0, rectangle, 1.0, square, trans=1, overwrite_c=1)


def _cholesky(square: Floats) -> Floats:
    factor, info = lapack.dpotrf(square, clean=0, overwrite_a=1)
    if info:
        raise np.linalg.LinAlgError("the normal equations are not positive definite")
    return np.asarray(factor)
