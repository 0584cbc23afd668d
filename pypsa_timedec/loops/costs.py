"""The objective of a solved model, by snapshot."""

from __future__ import annotations

import linopy
import numpy as np
import pandas as pd

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.network.outages.overloads import OVERLOAD
from pypsa_timedec.versions import label_count


def costs_by_snapshot(model: linopy.Model, horizon: pd.Index) -> tuple[Floats, Floats]:
    """Return the objective's terms, and the overload payments among them, summed by snapshot.

    Terms that belong to no single snapshot are left out.
    """
    # The extra entry is for the label -1, the missing factor of a linear term.
    size = label_count(model.variables) + 1
    value, snapshot, is_overload = np.ones(size), np.full(size, -1), np.zeros(size, dtype=bool)
    for name, variable in model.variables.items():
        own = slice(*variable.range)
        value[own] = np.nan_to_num(variable.solution.to_numpy().ravel())
        is_overload[own] = name.startswith(OVERLOAD)
        if "snapshot" in variable.dims:
            rows = horizon.get_indexer(variable.indexes["snapshot"])
            along = [-1 if dim == "snapshot" else 1 for dim in variable.dims]
            snapshot[own] = np.broadcast_to(rows.reshape(along), variable.shape).ravel()
    terms = model.objective.expression.flat
    labels = terms.filter(like="vars").to_numpy(int)
    amounts = terms["coeffs"].to_numpy(float) * value[labels].prod(axis=1)
    at, is_payment = snapshot[labels].max(axis=1), is_overload[labels].any(axis=1)
    costs, payments = (
        np.bincount(at + 1, weights, len(horizon) + 1)[1:].astype(float)
        for weights in (amounts, amounts * is_payment)
    )
    return costs, payments
