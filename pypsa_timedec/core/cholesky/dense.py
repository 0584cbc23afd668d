"""Eliminate the pivots of one front: by BLAS if it is large, and by plain loops if not."""

from __future__ import annotations

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.kernels import kernel

#: With fewer multiplications, a call to BLAS takes longer than the loops.
MIN_BLAS_WORK = 4000
#: The number of columns that the loops factorise, checking each pivot, between calls to BLAS.
BLOCK = 32
#: The most columns in one call to BLAS. A request to stop is checked between calls.
MAX_BLAS_COLUMNS = 512
#: A pivot below the first share of its diagonal entry is rounding error, and is set to the second.
TINY_PIVOT, REPLACEMENT_PIVOT = 1e-16, 1e-12
FLAGS = np.frombuffer(b"LNRT", dtype=np.uint8)


def _blas(name: str, n_arguments: int) -> Any:
    """Link to SciPy's BLAS by name: a kernel that held its address could not be cached."""
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    llvmlite.binding.add_symbol(f"timedec_{name}", address)
    return types.ExternalFunction(f"timedec_{name}", types.void(*[types.uintp] * n_arguments))


dsyrk, dtrsm, dgemm = _blas("dsyrk", 10), _blas("dtrsm", 11), _blas("dgemm", 13)


def scratch() -> tuple[Ints, Floats]:
    """Return buffers for the arguments of BLAS, which takes each by its address.

    On all processors that numba supports, a small 64-bit integer reads as the same number in 32
    bits. The buffers therefore suit a BLAS with either integer size.
    """
    return np.zeros(4, dtype=np.int64), np.zeros(2)


@kernel
def eliminate(
    panel: Floats, update: Floats, height: int, sign: float, diagonal: Floats,
    sizes: Ints, factors: Floats, stopped: Mask,
) -> None:  # fmt: skip
    """Turn the `panel` into columns of the factor, and subtract their product from `update`.

    Both are stored by columns. The panel has been multiplied by `sign`.
    """
    pivots = len(diagonal)
    rest = height - pivots
    if pivots * height * height < MIN_BLAS_WORK:
        _factorise(panel, height, 0, pivots, height, diagonal)
        for k in range(pivots):
            column = panel[k * height + pivots : (k + 1) * height]
            for j in range(rest):
                _subtract(update[j * rest + j : (j + 1) * rest], column[j:], sign * column[j])
        return
    flag, size, factor, entry = (
        FLAGS.ctypes.data, sizes.ctypes.data, factors.ctypes.data, panel.ctypes.data
    )  # fmt: skip
    lower, plain, right, transposed = flag, flag + 1, flag + 2, flag + 3
    m, n, k, lead, alpha, one = size, size + 8, size + 16, size + 24, factor, factor + 8
    sizes[3], factors[0], factors[1] = height, -1.0, 1.0
    for start in range(0, pivots, BLOCK):
        if stopped[0]:
            return
        stop = min(start + BLOCK, pivots)
        left, corner = entry + 8 * start, entry + 8 * (start * height + start)
        sizes[0], sizes[1], sizes[2] = height - start, stop - start, start
        if start:
            dgemm(plain, transposed, m, n, k, alpha, left, lead, left, lead, one, corner, lead)
        _factorise(panel, height, start, stop, stop, diagonal)
        sizes[0], below = height - stop, corner + 8 * (stop - start)
        dtrsm(right, lower, transposed, plain, m, n, one, corner, lead, below, lead)
    for start in range(0, pivots if rest else 0, MAX_BLAS_COLUMNS):
        if stopped[0]:
            return
        sizes[1], sizes[2], factors[0] = rest, min(MAX_BLAS_COLUMNS, pivots - start), -sign
        columns = entry + 8 * (start * height + pivots)
        dsyrk(lower, plain, n, k, alpha, columns, lead, one, update.ctypes.data, n)


@kernel
def _factorise(
    panel: Floats, height: int, start: int, stop: int, bottom: int, diagonal: Floats
) -> None:
    """Factorise the columns from `start` to `stop`, down to the row `bottom`."""
    for j in range(start, stop):
        column = panel[j * height + j : j * height + bottom]
        for k in range(start, j):
            earlier = panel[k * height + j : k * height + bottom]
            _subtract(column, earlier, earlier[0])
        if not column[0] > TINY_PIVOT * diagonal[j]:
            column[0] = max(REPLACEMENT_PIVOT * diagonal[j], -column[0])
        scale = 1 / np.sqrt(column[0])
        for i in range(len(column)):
            column[i] *= scale


@kernel
def _subtract(target: Floats, values: Floats, factor: float) -> None:
    for i in range(len(target)):
        target[i] -= factor * values[i]
