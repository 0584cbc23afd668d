"""Add variables and constraints to a linopy model from plain arrays of labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import linopy
import numpy as np
import scipy.sparse as sp
import xarray as xr

from pypsa_timedec import versions
from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.solvers.linopy import rows_as_expression

#: Coefficients and labels, broadcast to the rows' shape; or also the row of each.
Term = tuple[Any, Any] | tuple[Any, Any, Any]


def add_variables(
    model: linopy.Model,
    name: str,
    like: xr.DataArray,
    lower: Floats | float,
    upper: Floats | float,
    mask: Mask,
) -> Ints:
    """Add variables shaped `like`, and return their labels in the shape of `mask`."""
    lowest, highest, present = (_labelled(values, mask, like) for values in (lower, upper, mask))
    with versions.any_semantics():
        model.add_variables(lowest, highest, name=name, mask=present)
    return labels_of(model, name, like, mask)


def labels_of(model: linopy.Model, name: str, like: xr.DataArray, mask: Mask) -> Ints:
    """Return the labels of what `add_variables` added with this mask, with -1 outside it."""
    if not mask.any():
        return np.full(mask.shape, -1, dtype=np.int32)
    labels = model.variables[name].labels.transpose(*like.dims)
    # A stretch is verified on fewer snapshots than its model holds.
    wanted = labels.indexes["snapshot"].isin(like.indexes["snapshot"])
    return np.asarray(labels)[wanted].reshape(mask.shape)


def add_rows(
    model: linopy.Model,
    name: str,
    like: xr.DataArray,
    terms: Iterable[Term],
    sign: str,
    rhs: Floats | float,
    mask: Mask,
) -> None:
    """Add constraints shaped `like`. Terms with the label -1 are absent."""
    own_row = np.arange(mask.size).reshape(mask.shape)
    parts = [(np.empty(0), np.empty(0, dtype=int), np.empty(0, dtype=int))]
    for term in terms:
        coefficient, label, row = np.broadcast_arrays(*(*term, own_row)[:3])
        present = (label >= 0) & (coefficient != 0) & mask.ravel()[row]
        parts.append((coefficient[present].astype(float), row[present], label[present]))
    data, row, label = map(np.concatenate, zip(*parts, strict=True))
    rows = sp.csr_array((data, (row, label)), shape=(mask.size, int(label.max(initial=0)) + 1))
    rows.eliminate_zeros()
    has_terms = (np.diff(rows.indptr) > 0).reshape(mask.shape)
    if sign == "=" and (mask & ~has_terms & (np.abs(rhs) > 1e-9)).any():
        raise ValueError(
            f"No variable can meet the constraint '{name}', so the model is infeasible. If a load "
            "fails, give `redispatch_limit` or `slack_weights` for the generators in its area."
        )
    mask = mask & has_terms
    if mask.any():
        bound = _labelled(np.where(mask, rhs, 0.0), mask, like)
        lhs, present = rows_as_expression(model, rows, like), _labelled(mask, mask, like)
        with versions.any_semantics():
            model.add_constraints(lhs, sign, bound, name=name, mask=present)


def _labelled(values: Any, shaped: Mask, like: xr.DataArray) -> xr.DataArray:
    return like.copy(data=np.broadcast_to(values, shaped.shape).reshape(like.shape).copy())
