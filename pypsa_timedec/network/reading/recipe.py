"""Build PyPSA's model from the user's arguments."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import linopy
import pandas as pd
import pypsa

from pypsa_timedec.network.reading.stand_ins import stand_ins
from pypsa_timedec.network.tables import model_snapshots

SPARSE_FROM = 50_000


@dataclass(frozen=True)
class Recipe:
    """The arguments that shape PyPSA's model and its result tables."""

    arguments: Mapping[str, Any]
    extra_functionality: Callable[..., object] | None
    assign_all_duals: bool
    sparse: bool = False
    #: Take the model that stands in `n.model`, and build none.
    is_standing: bool = False

    @property
    def is_edited(self) -> bool:
        """Whether the user's own code may have changed the model."""
        return self.is_standing or self.extra_functionality is not None

    def for_size(self, n_variables: int) -> Recipe:
        """Prefer linopy's sparse form for a large model: it takes far less time and memory.

        The form needs linopy's v1 semantics, which a user's own code may not expect.
        """
        free = not self.is_edited and not self.arguments.keys() & {"sparse", "chunk"}
        return replace(self, sparse=free and n_variables >= SPARSE_FROM)

    @contextmanager
    def semantics(self) -> Iterator[None]:
        with linopy.options:
            if self.sparse or self.arguments.get("sparse"):
                linopy.options["semantics"] = "v1"
            yield


def build_model(n: pypsa.Network, horizon: pd.Index, recipe: Recipe) -> linopy.Model:
    if recipe.is_standing:
        return n.model
    form: dict[str, Any] = {"sparse": True} if recipe.sparse else {}
    with stand_ins(n, horizon), warnings.catch_warnings():
        # PyPSA's default applies. Its notice of a change would greet every call.
        warnings.filterwarnings("ignore", ".*`include_objective_constant`", FutureWarning)
        model = n.optimize.create_model(
            horizon, **{"consistency_check": False, **form, **recipe.arguments}
        )
    if recipe.extra_functionality is not None:
        recipe.extra_functionality(n, model_snapshots(model))
    return model
