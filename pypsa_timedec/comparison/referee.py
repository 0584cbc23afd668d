"""Judge any dispatch by one model of the whole horizon."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.comparison.contenders import Window
from pypsa_timedec.network.outages.contingencies import Security, resolve
from pypsa_timedec.network.outages.criteria import criteria
from pypsa_timedec.network.reading.labels import label_count
from pypsa_timedec.network.reading.matrices import read, sense
from pypsa_timedec.network.reading.recipe import Recipe, build_model


class Referee:
    def __init__(
        self, n: pypsa.Network, snapshots: pd.Index, security: Security, recipe: Recipe
    ) -> None:
        contingencies = resolve(n, snapshots, security)
        self._model = build_model(n, snapshots, recipe)
        self._criteria = [criterion for _, criterion in criteria(n, snapshots, contingencies)]
        self._program, self._labels, _ = read(self._model)

    def judge(self, windows: list[Window]) -> tuple[float, float]:
        """Return the cost and the worst violation, with later windows overwriting earlier ones."""
        values, program = np.zeros(label_count(self._model.variables)), self._program
        for solutions in windows:
            for name in solutions.keys() & set(self._model.variables):
                labels = self._model.variables[name].labels
                labels = labels.sel(
                    {
                        dim: solutions[name].indexes[dim].tolist()
                        for dim in labels.dims
                        if dim in solutions[name].indexes and dim != "snapshot"
                    }
                )
                if "snapshot" in labels.dims:
                    labels = labels.isel(
                        snapshot=labels.indexes["snapshot"].get_indexer(
                            solutions[name].indexes["snapshot"]
                        )
                    )
                present = labels.to_numpy() >= 0
                values[labels.to_numpy()[present]] = np.nan_to_num(
                    solutions[name].transpose(*labels.dims).to_numpy()[present]
                )
        x = np.zeros(program.n_columns)
        x[: len(self._labels)] = values[self._labels]
        if helpers := program.n_columns - len(self._labels):
            x[-helpers:] = (program.matrix @ x)[-helpers:]
        # Per unit of each row's largest coefficient, since PyPSA scales the voltage law freely.
        size = np.maximum(abs(program.matrix).max(axis=1).toarray(), 1.0)
        violations = [program.excess(x) / size, program.lower - x, x - program.upper]
        worst = max(float(part.max(initial=0.0)) for part in violations)
        return sense(self._model) * program.objective(x), max(
            [worst, *(c.shortfall(values) for c in self._criteria)]
        )
