"""One stretch: the snapshots that it holds, and its model.

A stretch's sub-network also holds the snapshots that its rows can refer to: those just
before it, and both ends of each period, where initial and cyclic conditions apply. It
contributes its own snapshots' rows, and its own snapshots' terms of each global row.
Timeless columns, such as capacities, are in every stretch, and belong to the first.
"""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core import Unscaled
from pypsa_timedec.core.arrays import Ints, Mask
from pypsa_timedec.network.context import CallersOptions
from pypsa_timedec.network.model import Description, WholeModel
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.private import forget_model, restore_references
from pypsa_timedec.network.reading.recipe import Recipe
from pypsa_timedec.network.redispatch.moves import move_weights
from pypsa_timedec.network.stretches.joining import StretchProblem
from pypsa_timedec.network.tables import COMMITTABLE
from pypsa_timedec.network.verification import StretchScope, Verification
from pypsa_timedec.network.writing.solution import Solved
from pypsa_timedec.quiet import quiet_libraries


@dataclass(frozen=True)
class Stretch:
    """A worker's task. `held` are positions in the whole horizon, and `own` is a mask on them."""

    n: pypsa.Network
    horizon: pd.Index
    held: Ints
    own: Mask
    contingencies: Contingencies
    recipe: Recipe
    context: CallersOptions
    quiet: bool

    def problem(self) -> StretchProblem:
        with self._model() as (model, unscaled):
            keys = [
                (name, repr(where))
                for name, where in model.describe(np.flatnonzero(model.labels.timeless))
            ]
            moves = move_weights(self.n, self.horizon, model.labels) if self.recipe.market else None
            model_keys = model.model_keys() if self.recipe.needs_keys else None
        timeless = model.labels.timeless
        return StretchProblem(unscaled, self.held, self.own, timeless, keys, moves, model_keys)

    def solved(self, solved: Solved, is_first: bool) -> tuple[pypsa.Network, Verification]:
        """Return the sub-network with the solution, and the verification of this stretch."""
        with self._model() as (model, _):
            verification = model.verify(solved, StretchScope(self.horizon, self.own, is_first))
            model.assign(solved)
        # Nobody reads these, and an older PyPSA cannot pickle them.
        self.n.c.sub_networks.static = self.n.c.sub_networks.static.iloc[:0]
        return self.n, verification

    def describe(self, rows: Ints) -> list[Description]:
        with self._model() as (model, _):
            return model.describe(rows)

    def describe_column(self, column: int, side: int | None = None) -> Description:
        with self._model() as (model, _):
            return model.describe_column(column, side)

    @contextlib.contextmanager
    def _model(self) -> Iterator[tuple[WholeModel, Unscaled]]:
        """Build the model, and free it again. Only one stretch passes on PyPSA's messages."""
        restore_references(self.n)
        try:
            with (
                self.context.applied(),
                quiet_libraries(logging.WARNING if self.quiet else logging.INFO),
                warnings.catch_warnings(action="ignore" if self.quiet else None),
            ):
                model = WholeModel(self.n, self.horizon, self.contingencies, self.recipe, self.own)
                yield model, model.build()
        finally:
            forget_model(self.n)


def held_snapshots(horizon: pd.Index, start: int, stop: int, reach: int) -> Ints:
    """Return the positions from `start` to `stop`, and all that their rows can refer to."""
    edges = [0, len(horizon)]
    if isinstance(horizon, pd.MultiIndex):
        edges += list(np.flatnonzero(np.diff(horizon.codes[0])) + 1)
    around_edges = [np.arange(edge - reach, edge + reach) for edge in edges]
    held = np.unique(np.concatenate([np.arange(start - reach, stop + reach), *around_edges]))
    return held[(held >= 0) & (held < len(horizon))]


def row_reach(n: pypsa.Network, horizon: pd.Index) -> int:
    """Return how many snapshots away any of PyPSA's rows can look."""
    weights = n.snapshot_weightings["generators"].loc[horizon].to_numpy(float)
    shortest = weights[weights > 0].min(initial=np.inf)
    counts = [1.0]
    for component in COMMITTABLE:
        table = n.components[component].static
        times = table.loc[table["committable"].astype(bool), ["min_up_time", "min_down_time"]]
        delays = table.filter(regex=r"^delay\d*$")
        maintenance = table.filter(["maintenance_duration"]).mul(
            table.get("maintainable", 0), axis=0
        )
        duration = max(_largest(delays), _largest(maintenance))
        counts += [_largest(times), duration / shortest + (duration > 0) * (weights == 0).sum()]
    return int(np.ceil(max(counts))) + 1


def _largest(values: pd.DataFrame | pd.Series) -> float:
    return float(np.nan_to_num(values.to_numpy(float)).max(initial=0))
