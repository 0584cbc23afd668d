"""Normal equations of a matrix whose dense rows form blocks, which only sparse rows link.

That is the shape of a dispatch once distribution factors have replaced the flows: each snapshot's
flow limits are a dense block, and ramps and storage balances link the snapshots. Each block is
eliminated by dense linear algebra. That leaves a band matrix on the linking rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from timedec_core.arrays import Floats, Ints, Sparse, entry_rows, grouped, placed

#: A row with more entries than this belongs to a block.
SPARSE_ROW = 8


class Block(NamedTuple):
    """The `dense` matrix on some rows and columns, and the `linking` rows on those columns."""

    rows: Ints
    columns: Ints
    dense: Floats
    linked: Ints
    linking: Sparse


class BlockStructure:
    """`work` is about the multiplications of one factorisation."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, length = matrix, np.diff(matrix.indptr)
        dense_rows, linking = (
            np.flatnonzero(length > SPARSE_ROW),
            np.flatnonzero(length <= SPARSE_ROW),
        )
        dense = matrix[dense_rows]
        first = dense.indices[dense.indptr[:-1]]
        count, label = _connected_columns(dense)
        self.rows = grouped(dense_rows, label[first])
        columns = np.flatnonzero(np.isin(label, label[first]))
        self.columns = grouped(columns, label[columns])
        links = matrix[linking]
        touches = placed(entry_rows(links), label[links.indices], len(linking), count)
        self._cliques = touches.T.tocsr()
        self.linking, self.bandwidth = self._banded(linking, label[first])
        sizes = np.array([[len(r), len(c)] for r, c in zip(self.rows, self.columns, strict=True)])
        height, width = sizes.reshape(-1, 2).T.astype(float)
        self.work = height**2 @ (width + height / 3) + len(linking) * float(self.bandwidth) ** 2

    def _banded(self, linking: Ints, blocks: Ints) -> tuple[Ints, int]:
        """Order the linking rows so that those which meet in a block or a column are near."""
        if not len(linking):
            return linking, 0
        cliques = self._cliques[np.flatnonzero(np.diff(self._cliques.indptr))]
        graph = sp.block_array([[None, cliques.T], [cliques, None]], format="csr")
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        order = order[order < len(linking)]
        place, starts = np.argsort(order)[cliques.indices], cliques.indptr[:-1]
        spread = np.maximum.reduceat(place, starts) - np.minimum.reduceat(place, starts)
        return linking[order], int(spread.max())


class BlockSystem:
    """Solves `(A diag(weights) A' + diag(extra)) y = b`, and multiplies by `A`."""

    def __init__(self, structure: BlockStructure) -> None:
        matrix, self._linking = structure.matrix, structure.linking
        self._shape, self._bandwidth = matrix.shape, structure.bandwidth
        self._links = matrix[self._linking]
        self._transposed = self._links.T.tocsr()
        self._blocks = []
        for rows, columns in zip(structure.rows, structure.columns, strict=True):
            on_columns = self._transposed[columns].T.tocsr()
            linked = np.flatnonzero(np.diff(on_columns.indptr))
            dense = np.asfortranarray(matrix[rows][:, columns].toarray())
            self._blocks.append(Block(rows, columns, dense, linked, on_columns[linked]))
        #: Where the lower triangle of each block's linked rows lies in LAPACK's band storage.
        self._places = [self._in_band(block.linked) for block in self._blocks]

    def times(self, x: Floats) -> Floats:
        result = np.empty(self._shape[0])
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
        band, root = self._band(weights, extra, regularisation), np.sqrt(weights)
        self._factors: list[tuple[Floats, Floats]] = []
        for block, (triangle, places) in zip(self._blocks, self._places, strict=True):
            scaled = block.dense * root[block.columns]
            square = blas.dsyrk(1.0, scaled, lower=1)
            diagonal = square.diagonal() * (1 + regularisation) + extra[block.rows]
            np.fill_diagonal(square, diagonal)
            factor, coupling = _checked(*lapack.dpotrf(square, 1, 0, 1)), np.empty((len(square), 0))
            if len(block.linked):
                scaled *= root[block.columns]
                coupling = blas.dtrsm(1.0, factor, (block.linking @ scaled.T).T, lower=1)
                band[places] -= blas.dsyrk(1.0, coupling, trans=1, lower=1).T.ravel()[triangle]
            self._factors.append((factor, coupling))
        if len(self._linking):
            band = band.reshape(len(self._linking), -1).T
            self._band_factor = _checked(*lapack.dpbtrf(band, lower=1, overwrite_ab=1))

    def solve(self, rhs: Floats) -> Floats:
        y, linked = np.empty(len(rhs)), rhs[self._linking]
        pairs = list(zip(self._blocks, self._factors, strict=True))
        for block, (factor, coupling) in pairs:
            y[block.rows] = part = blas.dtrsv(factor, rhs[block.rows], lower=1)
            linked[block.linked] -= part @ coupling
        if len(linked):
            y[self._linking] = linked = lapack.dpbtrs(self._band_factor, linked, lower=1)[0]
        for block, (factor, coupling) in pairs:
            part = y[block.rows] - coupling @ linked[block.linked]
            y[block.rows] = blas.dtrsv(factor, part, lower=1, trans=1)
        return y

    def _band(self, weights: Floats, extra: Floats, regularisation: float) -> Floats:
        """Return the linking rows' own part of the matrix, with the band of each after another."""
        width = self._bandwidth + 1
        band = np.zeros(len(self._linking) * width)
        if len(band):
            links = self._links
            weighted = sp.csr_array(
                (links.data * weights[links.indices], links.indices, links.indptr), links.shape
            )
            own = weighted @ self._transposed
            row, column = entry_rows(own).astype(np.int64), own.indices
            band[(row * self._bandwidth + column)[row <= column]] = own.data[row <= column]
            band[::width] = band[::width] * (1 + regularisation) + extra[self._linking]
        return band

    def _in_band(self, rows: Ints) -> tuple[Ints, Ints]:
        first, second = np.triu_indices(len(rows))
        return first * len(rows) + second, rows[first] * self._bandwidth + rows[second]


def _connected_columns(rows: Sparse) -> tuple[int, Ints]:
    """Label the columns by the groups that these rows join them into."""
    width, size = rows.shape[1], sum(rows.shape)
    indptr = np.append(np.zeros(width, dtype=rows.indptr.dtype), rows.indptr)
    count, label = connected_components(
        sp.csr_array((rows.data, rows.indices, indptr), (size, size))
    )
    return count, label[:width]


def _checked(factor: Floats, info: int) -> Floats:
    if info:
        raise np.linalg.LinAlgError("the normal equations are not positive definite")
    return factor
