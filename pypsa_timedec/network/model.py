"""Where a problem comes from and its solution goes: one PyPSA model of the whole horizon."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec import versions
from pypsa_timedec.core import Outcome, Unscaled
from pypsa_timedec.core.arrays import Ints
from pypsa_timedec.core.security import Preventive
from pypsa_timedec.network.infeasible import remember_infeasible
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.outages.criteria import criteria
from pypsa_timedec.network.outages.physics import check_written_flows
from pypsa_timedec.network.outages.planned import check_taken_out, take_out
from pypsa_timedec.network.private import end_sparse_mode
from pypsa_timedec.network.reading.extract import extract
from pypsa_timedec.network.reading.keys import ModelKeys, model_keys
from pypsa_timedec.network.reading.labels import Labels
from pypsa_timedec.network.reading.matrices import sense
from pypsa_timedec.network.reading.recipe import Recipe, build_model
from pypsa_timedec.network.tables import model_snapshots
from pypsa_timedec.network.verification import StretchScope, Verification, Verifier
from pypsa_timedec.network.writing.angles import post_process
from pypsa_timedec.network.writing.solution import Solved, values_by_label, write_solution

#: The name of a constraint or a variable, and the coordinates of one of its entries.
Description = tuple[str, dict[str, Any]]


class Source(Protocol):
    """Where a problem comes from, and where its solution goes."""

    #: -1 if the user's model maximises, and else 1.
    sense: float

    def build(self) -> Unscaled: ...

    def model_keys(self) -> ModelKeys:
        """Return the keys of the columns and rows that were built, if the recipe needs them."""

    def write(self, solved: Solved, tolerance: float) -> Verification:
        """Write the solution if it passes verification; otherwise raise and write nothing."""

    def note_failure(self, outcome: Outcome) -> None:
        """Record the violated constraints on the model, if there is one."""

    def describe(self, rows: Ints) -> list[Description]:
        """Describe each row's constraint."""

    def describe_column(self, column: int, side: int | None = None) -> Description:
        """Describe a column's variable, or the constraint that bounds it on a `side`, if any."""


class WholeModel:
    """With `own`, only some snapshots' rows count: the model is that of a stretch."""

    def __init__(
        self,
        n: pypsa.Network,
        horizon: pd.Index,
        contingencies: Contingencies,
        recipe: Recipe,
        own: np.ndarray | None = None,
    ) -> None:
        self._n, self._horizon, self._own = n, horizon, own
        self._contingencies, self._recipe = contingencies, recipe
        self.labels: Labels
        self.sense = 1.0
        self._had_sos = False

    def build(self) -> Unscaled:
        try:
            model = self._build_model()
        except ValueError:
            if not self._recipe.sparse:
                raise
            # PyPSA cannot build everything under v1, such as losses beside inactive lines.
            self._recipe = replace(self._recipe, sparse=False)
            model = self._build_model()
        self.sense = sense(model)
        with self._recipe.semantics():
            unscaled, self.labels = extract(self._n, self._horizon, self._contingencies, self._own)
        return unscaled

    def model_keys(self) -> ModelKeys:
        with self._recipe.semantics():
            return model_keys(self._n.model, self.labels)

    def _build_model(self) -> linopy.Model:
        """Special ordered sets become binary variables until the solution is written."""
        n, horizon, recipe = self._n, self._horizon, self._recipe
        grids = [part.grid for part in self._contingencies.grids]
        with recipe.semantics():
            # The user's code comes last, so that its changes to the Kirchhoff rows stay.
            model = build_model(n, horizon, replace(recipe, extra_functionality=None))
            take_out(n, horizon, grids)
            if recipe.extra_functionality is not None:
                recipe.extra_functionality(n, model_snapshots(model))
                check_taken_out(n, horizon, grids)
            self._had_sos = versions.reformulate_sos(model)
        return model

    def write(self, solved: Solved, tolerance: float) -> Verification:
        verification = self.verify(solved)
        verification.confirm(solved.cost * self.sense, tolerance)
        self.assign(solved)
        return verification

    def verify(self, solved: Solved, scope: StretchScope | None = None) -> Verification:
        """Corrective security is verified by the search for moves, which tries every outage."""
        n, contingencies, outages = self._n, self._contingencies, []
        with self._recipe.semantics():
            if not contingencies.corrective or contingencies.short_term is not None:
                found = criteria(n, self._horizon, contingencies, self._own)
                outages = [part for _, part in found if isinstance(part, Preventive)]
            values = values_by_label(n.model, self.labels, solved.x)
            return Verifier(n.model, outages, scope).verify(values)

    def assign(self, solved: Solved) -> None:
        with self._recipe.semantics():
            write_solution(self._n, self.labels, solved, self._recipe.assign_all_duals)
            post_process(self._n, [part.grid for part in self._contingencies.grids])
            if self._had_sos:
                self._n.model.undo_sos_reformulation()
        end_sparse_mode(self._n.model)
        self._check_flows()

    def _check_flows(self) -> None:
        """The user's code may have changed the Kirchhoff rows, and periods may share one set."""
        if not (self._recipe.is_edited or self._n.has_periods or self._contingencies.has_planned):
            return
        for part in self._contingencies.grids_with_outages:
            check_written_flows(
                part.grid.states(self._n, self._horizon, self._own),
                part.grid,
                "Keep the model's Kirchhoff rows in `extra_functionality`, and pass "
                "`multi_investment_periods=True` if the grid changes by period; or give no "
                "outages (`branch_outages=[]`).",
            )

    def note_failure(self, outcome: Outcome) -> None:
        remember_infeasible(self._n.model, self.labels, outcome)

    def describe(self, rows: Ints) -> list[Description]:
        find: Callable[[int], Any] = self._n.model.constraints.get_label_position
        labels = map(self.labels.of_row, rows.tolist())
        return [find(label) if label >= 0 else ("objective", {}) for label in labels]

    def describe_column(self, column: int, side: int | None = None) -> Description:
        model, labels = self._n.model, self.labels.columns
        find: Callable[[int], Any] = model.variables.get_label_position
        if side is not None and self.labels.folded.rows[side, column] >= 0:
            find, labels = model.constraints.get_label_position, self.labels.folded.rows[side]
        return find(int(labels[column])) if column < len(labels) else ("objective", {})
