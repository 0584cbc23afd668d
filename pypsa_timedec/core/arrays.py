"""Array types and the index arithmetic that the whole package uses."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = sp.csr_array


#: Rows or columns that are worked on at once, so that temporary arrays stay small.
CHUNK = 2**17


def chunks(count: int) -> list[slice]:
    """Cut `count` rows or columns into at least one slice."""
    return [slice(start, start + CHUNK) for start in range(0, max(count, 1), CHUNK)]


def mask_of(positions: Ints, size: int) -> Mask:
    """Return a mask that is true at `positions`."""
    mask = np.zeros(size, dtype=bool)
    mask[positions] = True
    return mask


def entry_rows(matrix: Sparse) -> Ints:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def reduce_rows(ufunc: np.ufunc, matrix: Sparse, values: NDArray[Any]) -> NDArray[Any]:
    """Reduce one value per stored entry to one per row; an empty row gives zero."""
    filled = np.diff(matrix.indptr) > 0
    result = np.zeros(matrix.shape[0], dtype=values.dtype)
    result[filled] = ufunc.reduceat(values, matrix.indptr[:-1][filled])
    return result


def row_spans(matrix: Sparse, snapshot: Ints, none: int) -> tuple[Ints, Ints]:
    """Return the first and the last snapshot in each row, given the `snapshot` of each column.

    Columns whose snapshot is `none` are ignored. A row of only such columns gets `none` twice.
    """
    times = snapshot.take(matrix.indices)
    ignored = np.flatnonzero(times == none)
    times[ignored] = -1
    last = reduce_rows(np.maximum, matrix, times)
    times[ignored] = np.iinfo(times.dtype).max
    first = reduce_rows(np.minimum, matrix, times)
    first[last < 0] = none
    return first, np.maximum(first, last, out=last)


def sums(groups: Ints, values: Floats, size: int) -> Floats:
    """Return the sum of `values` in each of `size` groups."""
    return np.bincount(groups, values, size).astype(float, copy=False)


def rows_touching(matrix: Sparse, columns: Mask) -> Mask:
    """Return the rows that have an entry in any of `columns`."""
    return reduce_rows(np.logical_or, matrix, columns[matrix.indices])


def column_blocks(rows: Sparse) -> Ints:
    """Number the groups of columns that these rows connect."""
    ties = np.ones(rows.nnz), (rows.indices[rows.indptr[entry_rows(rows)]], rows.indices)
    graph = sp.coo_array(ties, shape=(rows.shape[1],) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def renumber(matrix: Sparse, position: Ints, width: int) -> Sparse:
    """Move column `j` to `position[j]`, and drop it where that is negative."""
    indices = position[matrix.indices]
    kept = indices >= 0
    indptr = np.concatenate([[0], np.cumsum(kept)])[matrix.indptr]
    return sp.csr_array(
        (matrix.data[kept], indices[kept].astype(np.int32), indptr.astype(np.int32)),
        shape=(matrix.shape[0], width),
    )


def positions_of(selection: Ints, size: int) -> Ints:
    """Return each index's place in `selection`, or -1.

    A spare last entry maps the index -1, which means "absent", to itself.
    """
    position = np.full(size + 1, -1, dtype=np.int32)
    position[selection] = np.arange(len(selection))
    return position


def places_in(ids: Ints, wanted: Ints) -> Ints:
    """Return the place in `ids` of each of `wanted`, or -1."""
    return positions_of(ids, np.append(ids, wanted).max(initial=0) + 1)[wanted]


def widen(matrix: Sparse, width: int) -> Sparse:
    """Return the matrix with empty columns added on the right."""
    return sp.csr_array(
        (matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width)
    )


def rank_within(groups: Ints, score: NDArray[Any]) -> Ints:
    """Return each item's rank in its group, from 0 for the lowest score."""
    order = np.lexsort((score, groups))
    ordered = groups[order]
    rank = np.empty(len(order), dtype=np.int64)
    rank[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return rank


def grouped(items: Ints, group: Ints) -> list[Ints]:
    """Return the items of each group that has any, in the order of the groups."""
    order = np.argsort(group, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(group[order])) + 1) if len(items) else []


def ranges(starts: Ints, counts: Ints) -> Ints:
    """Concatenate `arange(start, start + count)` for each pair."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def placed(rows: Ints, columns: Ints, height: int, width: int) -> Sparse:
    """Return a matrix with ones at these places."""
    places = rows.astype(np.int32), columns.astype(np.int32)
    return sp.csr_array((np.ones(len(rows)), places), shape=(height, width))
