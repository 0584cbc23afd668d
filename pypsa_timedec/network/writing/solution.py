"""Write a solution into the network, through its model."""

from __future__ import annotations

from typing import NamedTuple

import linopy
import numpy as np
import pypsa
import xarray as xr

from pypsa_timedec import versions
from pypsa_timedec.core import Cuts
from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.network.reading.labels import Labels
from pypsa_timedec.network.reading.matrices import sense
from pypsa_timedec.solvers.linopy import rows_as_expression
from pypsa_timedec.versions import label_count

CUTS = "Contingency-flow"


class Solved(NamedTuple):
    """A solution in the network's units.

    The duals are those of the dispatch with all integers fixed.
    """

    x: Floats
    y: Floats
    reduced_cost: Floats
    cuts: Cuts
    cost: float
    condition: str


def write_solution(
    n: pypsa.Network, labels: Labels, solved: Solved, assign_all_duals: bool
) -> None:
    """Hand the solution to `n.model`, and let PyPSA fill the tables."""
    assign_to_model(n.model, labels, solved)
    n.optimize.assign_solution()
    n.optimize.assign_duals(assign_all_duals)


def assign_to_model(model: linopy.Model, labels: Labels, solved: Solved) -> None:
    if len(cuts := solved.cuts):
        add_cuts(model, cuts.renumbered(labels.columns, int(labels.columns.max()) + 1), CUTS)
    values, duals = values_by_label(model, labels, solved.x), _duals(model, labels, solved)
    duals *= sense(model)
    versions.assign_result(model, values, duals, solved.cost * sense(model), solved.condition)


def add_cuts(model: linopy.Model, cuts: Cuts, name: str) -> None:
    """Add cuts whose columns are the model's labels."""
    rhs = xr.DataArray(cuts.limit, {"contingency": np.arange(len(cuts))})
    model.add_constraints(rows_as_expression(model, cuts.matrix, rhs), "<=", rhs, name=name)


def values_by_label(model: linopy.Model, labels: Labels, x: Floats) -> Floats:
    values = np.full(label_count(model.variables), np.nan)
    values[labels.columns] = x[: len(labels.columns)]
    return values


def _duals(model: linopy.Model, labels: Labels, solved: Solved) -> Floats:
    """Return the duals by label. A row that became a bound gets its column's reduced cost."""
    duals = np.full(label_count(model.constraints), np.nan)
    for constraint in model.constraints.data.values():
        duals[slice(*constraint.range)][constraint.labels.to_numpy().ravel() >= 0] = 0.0
    y, reduced_cost = solved.y, solved.reduced_cost.copy()
    duals[labels.rows] = y[: len(labels.rows)]
    reduced_cost[labels.limited] = y[len(y) - len(labels.limited) :]
    # An integer's reduced cost comes from fixing it, and belongs to no row of the model.
    reduced_cost[labels.integer] = 0.0
    labels.folded.assign_duals(reduced_cost, duals)
    if len(solved.cuts):
        duals[slice(*model.constraints[CUTS].range)] = solved.cuts.dual
    return duals
