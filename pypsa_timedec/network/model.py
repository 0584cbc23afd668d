"""One PyPSA model of the whole horizon: build it, and write a solution back through it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from linopy.constants import Result, Solution, Status

from pypsa_timedec.arrays import Floats, Ints
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.private import end_sparse_mode
from pypsa_timedec.network.reading.extract import Labels, by_label, extract, sense
from pypsa_timedec.network.tables import model_snapshots
from pypsa_timedec.network.writing.angles import post_process
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.unscaled import Unscaled
from pypsa_timedec.solvers.linopy import rows_as_expression

CUTS = "Contingency-flow"
SPARSE_FROM = 50_000


@dataclass(frozen=True)
class Recipe:
    """The arguments that shape PyPSA's model and its result tables."""

    arguments: Mapping[str, Any]
    extra_functionality: Callable[..., object] | None
    assign_all_duals: bool
    sparse: bool = False

    def for_size(self, n_variables: int) -> Recipe:
        """Prefer linopy's sparse form for a large model: it takes far less time and memory.

        The form needs linopy's v1 semantics, which a user's own code may not expect.
        """
        free = self.extra_functionality is None and not self.arguments.keys() & {"sparse", "chunk"}
        return replace(self, sparse=free and n_variables >= SPARSE_FROM)

    @contextmanager
    def semantics(self) -> Iterator[None]:
        with linopy.options:
            if self.sparse or self.arguments.get("sparse"):
                linopy.options["semantics"] = "v1"
            yield


def build_model(n: pypsa.Network, horizon: pd.Index, recipe: Recipe) -> linopy.Model:
    form: dict[str, Any] = {"sparse": True} if recipe.sparse else {}
    model = n.optimize.create_model(horizon, consistency_check=False, **form, **recipe.arguments)
    if recipe.extra_functionality is not None:
        recipe.extra_functionality(n, model_snapshots(model))
    return model


class Solved(NamedTuple):
    """A solution in the network's units; `slope` holds the reduced costs."""

    x: Floats
    y: Floats
    slope: Floats
    cuts: Cuts
    cost: float
    condition: str


class Source(Protocol):
    """Where a problem comes from, and where its solution goes."""

    #: -1 if the user's model maximises, and else 1.
    sense: float

    def build(self) -> Unscaled: ...

    def write(self, solved: Solved) -> None: ...

    def describe(self, rows: Ints) -> list[tuple[str, dict[str, Any]]]:
        """Return the name and the coordinates of each row's constraint."""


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
        self._n, self._horizon, self._contingencies, self._recipe, self._own = (
            n,
            horizon,
            contingencies,
            recipe,
            own,
        )
        self.labels: Labels
        self.sense = 1.0

    def build(self) -> Unscaled:
        try:
            with self._recipe.semantics():
                model = build_model(self._n, self._horizon, self._recipe)
        except ValueError:
            if not self._recipe.sparse:
                raise
            # PyPSA cannot build everything under v1, such as losses beside inactive lines.
            self._recipe = replace(self._recipe, sparse=False)
            model = build_model(self._n, self._horizon, self._recipe)
        self.sense = sense(model)
        with self._recipe.semantics():
            unscaled, self.labels = extract(self._n, self._horizon, self._contingencies, self._own)
        return unscaled

    def write(self, solved: Solved) -> None:
        with self._recipe.semantics():
            self._write(solved)
        end_sparse_mode(self._n.model)

    def _write(self, solved: Solved) -> None:
        n, model, cuts = self._n, self._n.model, solved.cuts
        if len(cuts):
            rhs = xr.DataArray(cuts.limit, {"contingency": np.arange(len(cuts))})
            rows = cuts.renumbered(self.labels.columns, int(self.labels.columns.max()) + 1).matrix
            model.add_constraints(rows_as_expression(model, rows, rhs), "<=", rhs, name=CUTS)
        primal, dual = by_label(model, self.labels, solved.x, solved.y, solved.slope)
        weight = sense(model) * model.objective.scaling
        if len(cuts):
            dual[slice(*model.constraints[CUTS].range)] = cuts.dual * weight
        status = Status.process("ok", solved.condition)
        model.assign_result(
            Result(status, Solution(primal, dual, solved.cost * weight), solver_name="timedec")
        )
        n.optimize.assign_solution()
        n.optimize.assign_duals(self._recipe.assign_all_duals)
        post_process(n)

    def describe(self, rows: Ints) -> list[tuple[str, dict[str, Any]]]:
        find: Callable[[int], Any] = self._n.model.constraints.get_label_position
        labels = map(self.labels.of_row, rows.tolist())
        return [find(label) if label >= 0 else ("objective", {}) for label in labels]
