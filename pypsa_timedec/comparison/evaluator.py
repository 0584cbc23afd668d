"""Evaluate any dispatch in one model of the whole horizon."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from numpy.typing import NDArray

from pypsa_timedec import versions
from pypsa_timedec.comparison.runner import Window
from pypsa_timedec.core.arrays import Floats, Ints
from pypsa_timedec.network.outages.arguments import Security
from pypsa_timedec.network.outages.contingencies import resolve
from pypsa_timedec.network.outages.criteria import criteria
from pypsa_timedec.network.outages.overloads import add_overloads
from pypsa_timedec.network.outages.planned import take_out
from pypsa_timedec.network.reading.recipe import Recipe, build_model
from pypsa_timedec.network.tables import COMMITTABLE
from pypsa_timedec.network.verification import Verifier
from pypsa_timedec.versions import label_count

#: Each variable, and the name of the constraint that ties it to the status.
SWITCHES = {"start_up": "start-up", "shut_down": "shut-down"}


class Evaluator:
    def __init__(
        self, n: pypsa.Network, snapshots: pd.Index, security: Security, recipe: Recipe
    ) -> None:
        contingencies = resolve(n, snapshots, security)
        self._model = build_model(n, snapshots, recipe)
        take_out(n, snapshots, [part.grid for part in contingencies.grids])
        add_overloads(n, snapshots, contingencies)
        outages = [criterion for _, criterion in criteria(n, snapshots, contingencies)]
        self._verifier = Verifier(self._model, outages)

    def evaluate(self, windows: list[Window]) -> tuple[float, float]:
        """Return the cost and the worst violation."""
        values = self._values(windows)
        if len(windows) > 1:
            self._recount_switches(values)
        verification = self._verifier.verify(values)
        return verification.cost, verification.worst.amount

    def _values(self, windows: list[Window]) -> Floats:
        """Return the values by label.

        In a snapshot, a later window overwrites an earlier one. A variable without a
        snapshot, such as a capacity, has to serve all windows, and takes its largest value.
        """
        variables = self._model.variables
        values = np.full(label_count(variables), np.nan)
        for solutions in windows:
            for name in solutions.keys() & set(variables):
                labels, solved = _aligned(variables[name].labels, solutions[name])
                timeless = "snapshot" not in variables[name].dims
                values[labels] = np.fmax(values[labels], solved) if timeless else solved
        if "objective_constant" in variables:
            constant = variables["objective_constant"]
            values[constant.labels.to_numpy()] = constant.lower.to_numpy()
        return np.nan_to_num(values)

    def _recount_switches(self, values: Floats) -> None:
        """Take starts and stops from the statuses.

        If they cost nothing, a window may report starts and stops that never happen. The next
        window reads only the statuses, so it is not bound by them.
        """
        model, columns = self._model, versions.column_labels(self._model)
        for component, (variable, rule) in product(COMMITTABLE, SWITCHES.items()):
            name, rule = f"{component}-{variable}", f"{component}-com-transition-{rule}"
            if name in {*model.binaries, *model.integers} and rule in model.constraints:
                constraint = model.constraints[rule]
                labels, rows = _aligned(model.variables[name].labels, constraint.labels)
                matrix, row_labels, least, _ = versions.constraint_rows(constraint, columns)
                values[labels] = 0.0
                missing = pd.Series(least - matrix @ values[columns], row_labels)
                values[labels] = missing.reindex(rows, fill_value=0.0).clip(lower=0.0)


def _aligned(labels: xr.DataArray, data: xr.DataArray) -> tuple[Ints, NDArray[Any]]:
    """Return the labels at the coordinates of `data`, and its values there."""
    for dim in set(labels.dims) & set(data.indexes):
        positions = labels.indexes[dim].get_indexer(data.indexes[dim])
        labels, data = (
            labels.isel({dim: positions[positions >= 0]}),
            data.isel({dim: positions >= 0}),
        )
    present = labels.to_numpy() >= 0
    return labels.to_numpy()[present], data.transpose(*labels.dims).to_numpy()[present]
