"""Build PyPSA's model from the user's arguments."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec import versions
from pypsa_timedec.network.grid import has_no_circuit
from pypsa_timedec.network.private import without_cycles
from pypsa_timedec.network.reading.cycles import add_voltage_law, is_large_grid
from pypsa_timedec.network.redispatch.market import Market
from pypsa_timedec.network.redispatch.moves import add_moves, has_moves
from pypsa_timedec.network.tables import COMMITTABLE, PASSIVE, model_snapshots

SPARSE_FROM = 50_000


@dataclass(frozen=True)
class Recipe:
    """The arguments that shape PyPSA's model and its result tables."""

    arguments: Mapping[str, Any]
    extra_functionality: Callable[..., object] | None
    assign_all_duals: bool
    sparse: bool = False
    #: Solve `n.model` as it is, instead of building a model.
    use_existing_model: bool = False
    market: Market | None = None
    #: Whether a start file needs the keys of the columns and rows.
    needs_keys: bool = False

    @property
    def is_edited(self) -> bool:
        """Whether the user's own code may have changed the model."""
        return self.use_existing_model or self.extra_functionality is not None

    def for_size(self, n_variables: int) -> Recipe:
        """Prefer linopy's sparse form for a large model: it takes far less time and memory.

        The form needs linopy's v1 semantics, which a user's own code may not expect.
        """
        free = not self.is_edited and not self.arguments.keys() & {"sparse", "chunk"}
        return replace(
            self, sparse=free and versions.HAS_SPARSE_MODELS and n_variables >= SPARSE_FROM
        )

    @contextmanager
    def semantics(self) -> Iterator[None]:
        with linopy.options:
            if self.sparse or self.arguments.get("sparse"):
                linopy.options["semantics"] = "v1"
            yield


def build_model(n: pypsa.Network, horizon: pd.Index, recipe: Recipe) -> linopy.Model:
    model = n.model if recipe.use_existing_model else _new_model(n, horizon, recipe)
    versions.drop_open_branches(model)
    if recipe.market is not None and not has_moves(model):
        add_moves(n, horizon, recipe.market)
    return model


def _new_model(n: pypsa.Network, horizon: pd.Index, recipe: Recipe) -> linopy.Model:
    form: dict[str, Any] = {"sparse": True} if recipe.sparse else {}
    with temporary_substitutes(n, horizon), warnings.catch_warnings():
        # PyPSA's default applies. Its warning of a future change would appear on every call.
        warnings.filterwarnings("ignore", ".*`include_objective_constant`", FutureWarning)
        arguments = {"consistency_check": False, **form, **recipe.arguments}
        if is_large_grid(n) and "cycle_basis_method" not in arguments:
            with without_cycles(n):
                model = n.optimize.create_model(horizon, **arguments)
            add_voltage_law(n, horizon)
        else:
            model = n.optimize.create_model(horizon, **arguments)
    if recipe.extra_functionality is not None:
        recipe.extra_functionality(n, model_snapshots(model))
    return model


@contextmanager
def temporary_substitutes(n: pypsa.Network, horizon: pd.Index) -> Iterator[None]:
    """Substitute data that PyPSA's build mishandles. Dependent values must be calculated first."""
    changes = {c: _impedances(n.components[c].static) for c in PASSIVE}
    if horizon[0] == n.snapshots[0]:  # A later start reads the earlier statuses.
        changes |= {c: _minimum_times(n.components[c].static, len(horizon)) for c in COMMITTABLE}
    changes = {c: new for c, new in changes.items() if not new.empty}
    before = {c: n.components[c].static.loc[new.index, new.columns] for c, new in changes.items()}
    try:
        _assign(n, changes)
        yield
    finally:
        _assign(n, before)


def _minimum_times(units: pd.DataFrame, count: int) -> pd.DataFrame:
    """PyPSA adds a term for each step of the longest time, even beyond the `count` snapshots."""
    units = units[units["committable"].astype(bool)]
    shorter = pd.DataFrame(index=units.index)
    for way in ("up", "down"):
        least, before = units[f"min_{way}_time"], units[f"{way}_time_before"]
        excess = (least - count - 1).clip(lower=0)
        shorter[least.name] = least - excess
        shorter[before.name] = (before - excess).clip(lower=before.clip(upper=1))
    return shorter[(shorter != units[shorter.columns]).any(axis=1)]


def _impedances(branches: pd.DataFrame) -> pd.DataFrame:
    """PyPSA reads a reactance of 0/0 as zero, and an infinite resistance spoils its losses.

    It also leaves the flow on a self-loop undetermined, unless that has an impedance.
    Up to version 1.3 it keeps an inactive branch in its cycles, where it acts as a short circuit.
    """
    is_open = has_no_circuit(branches) | ~branches["active"].to_numpy(dtype=bool)
    loose = (branches["bus0"] == branches["bus1"]) & (is_open | (branches["x"] == 0))
    resistance = branches["r"].where(np.isfinite(branches["r"]), 0.0)
    table = pd.DataFrame({"type": "", "x": np.inf, "r": resistance})
    table.loc[loose, ["x", "r"]] = 1.0
    return table[is_open | loose]


def _assign(n: pypsa.Network, values: dict[str, pd.DataFrame]) -> None:
    for component, table in values.items():
        for column in table:
            n.components[component].static.loc[table.index, column] = table[column]
    if values.keys() & set(PASSIVE):
        n.calculate_dependent_values()
