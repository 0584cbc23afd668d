"""Decide whether to build in stretches, and where they start."""

from __future__ import annotations

import logging
from typing import Literal

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core import Partition
from pypsa_timedec.core.arrays import Ints
from pypsa_timedec.core.workers import available_bytes
from pypsa_timedec.network.reading.recipe import Recipe
from pypsa_timedec.network.split import Length, starts, variables_per_snapshot
from pypsa_timedec.network.tables import COMMITTABLE

logger = logging.getLogger(__name__)

#: A run's peak memory with one model, measured on the benchmark networks.
BYTES_PER_VARIABLE = 1400
STRETCH_VARIABLES = 250_000


def stretch_starts(
    n: pypsa.Network,
    horizon: pd.Index,
    split: Partition,
    stretch: Length | Literal[False] | None,
    recipe: Recipe,
) -> Ints:
    """Return each stretch's first position; a single stretch is the whole model."""
    size, whole = variables_per_snapshot(n), np.zeros(1, dtype=int)
    obstacle = _obstacle(n, recipe)
    if stretch is False:
        return whole
    if stretch is None:
        needed, available = size * len(horizon) * BYTES_PER_VARIABLE, available_bytes()
        if needed <= available:
            return whole
        message = (
            f"One model needs about {needed / 1e9:.1f} GB, and {available / 1e9:.1f} GB are free."
        )
        if obstacle:
            raise MemoryError(
                f"{message} It cannot be built in stretches: {obstacle} "
                "Solve fewer `snapshots`, or pass `stretch=False` to try anyway."
            )
        logger.info("%s Building it in stretches.", message)
        stretch = max(STRETCH_VARIABLES // size, 1)
    found = np.unique(split.starts[split.owner[starts(horizon, stretch, "stretch")]])
    if obstacle and len(found) > 1:
        raise NotImplementedError(
            f"The model cannot be built in stretches: {obstacle} Pass `stretch=False`."
        )
    return found


def _obstacle(n: pypsa.Network, recipe: Recipe) -> str:
    if recipe.extra_functionality is not None:
        return "`extra_functionality` is called once for all snapshots, and may span stretches."
    if n.has_risk_preference:
        return "a risk preference has variables that span stretches."
    if recipe.arguments["transmission_losses"] and any(
        not n.components[c].dynamic["s_max_pu"].empty for c in ("Line", "Transformer")
    ):
        return "with a time-varying `s_max_pu`, the loss segments depend on all snapshots."
    if names := _big_m_varies(n, recipe):
        return (
            f"the big-M of the extendable committable {names[:5]} depends on all snapshots. It "
            "does not with a constant `p_max_pu`, and a `p_nom_max` or `committable_big_m`."
        )
    return ""


def _big_m_varies(n: pypsa.Network, recipe: Recipe) -> list[tuple[str, str]]:
    """PyPSA takes it from the largest `p_max_pu` and, for an unlimited size, the peak load."""
    inferred, found = recipe.arguments.get("committable_big_m") is None, []
    for component in COMMITTABLE:
        c = n.components[component]
        names = c.committables.intersection(c.extendables).intersection(c.active_assets)
        unlimited = c.static.index[np.isinf(c.static["p_nom_max"]) & inferred].unique("name")
        varying = c.dynamic["p_max_pu"].columns.get_level_values(-1)
        found += [
            (component, name)
            for name in names.difference(c.modulars)
            if name in unlimited or name in varying
        ]
    return found
