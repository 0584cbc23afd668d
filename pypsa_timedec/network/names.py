"""Resolve the names, Series and DataFrames by which an argument refers to components."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core.arrays import Floats, Ints
from pypsa_timedec.network.tables import (
    PASSIVE,
    asset_index,
    assets_of,
    static,
)

logger = logging.getLogger(__name__)


def find(n: pypsa.Network, components: tuple[str, ...], names: Any, argument: str) -> pd.MultiIndex:
    """Resolve names or (component, name) pairs; a bare name goes to the first that has it."""
    return asset_index(list(dict.fromkeys(_pairs(n, components, names, argument))))


def _pairs(
    n: pypsa.Network, components: tuple[str, ...], names: Any, argument: str
) -> list[tuple[str, str]]:
    known = {component: static(n, component).index for component in components}
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, Iterable) or isinstance(names, pd.DataFrame):
        raise TypeError(
            f"`{argument}` takes names or (component, name) pairs, not {type(names).__name__}."
        )
    pairs, ambiguous = [], []
    for item in names:
        is_pair = _is_pair(n, item, argument)
        wanted, name = ((item[0],), str(item[1])) if is_pair else (components, str(item))
        component = next((c for c in wanted if name in known.get(c, ())), None)
        if component is None:
            nearest = difflib.get_close_matches(
                name, [x for index in known.values() for x in index], cutoff=0.4
            )
            hint = f" The nearest names are {nearest}." if nearest else ""
            if wanted[0] in ("Generator", "Link") and argument == "branch_outages":
                hint = f" Pass it in `{wanted[0].lower()}_outages`."
            raise ValueError(
                f"`{argument}` names {item!r}, which is no {' or '.join(components)}.{hint}"
            )
        pairs.append((component, name))
        # A Series by name alone has always been one of generators, where those are a choice.
        if (
            len(also := [c for c in wanted if name in known.get(c, ())]) > 1
            and wanted[0] != "Generator"
        ):
            ambiguous.append((name, also))
    if ambiguous:
        name, (chosen, other, *_) = ambiguous[0]
        logger.warning(
            "%d names in `%s` are ambiguous. For example, %r is taken as the %s, and there is also "
            "a %s of that name. Write pairs such as %r to choose.",
            len(ambiguous), argument, name, chosen, other, (other, name),
        )  # fmt: skip
    return pairs


def _is_pair(n: pypsa.Network, item: Any, argument: str) -> bool:
    """Tell a (component, name) pair from a name, and refuse any other group."""
    if not pd.api.types.is_list_like(item):
        return False
    components = [c.name for c in n.components.values()]
    if isinstance(item, tuple | list) and len(item) == 2 and item[0] in components:
        return True
    reason = (
        "Each outage is of one component; those that fail together go in `outage_groups`. "
        if argument.endswith("_outages")
        else ""
    )
    raise ValueError(
        f"`{argument}` holds the group {item!r}. {reason}Pass a flat list of names, or of "
        "(component, name) pairs such as ('Line', 'a')."
    )


def per_asset(
    n: pypsa.Network, components: tuple[str, ...], given: Any, argument: str, default: float
) -> pd.Series:
    """Spread a number, or a Series with `default` for those left out, over all assets."""
    values = pd.Series(default, index=assets_of(n, components), dtype=float)
    if isinstance(given, dict):
        numbers = pd.array(list(given.values()), "Float64").to_numpy(float, na_value=np.nan)
        if given:
            values.iloc[values.index.get_indexer(_pairs(n, components, given, argument))] = numbers
    elif isinstance(given, Real) and not isinstance(given, bool):
        numbers = np.array([given], dtype=float)
        values[:] = float(given)
    else:
        raise TypeError(f"`{argument}` takes a number or a Series, not {given!r}.")
    if not (numbers >= 0).all():
        raise ValueError(
            f"`{argument}` must not be negative or NaN, but holds {numbers[~(numbers >= 0)][0]}."
        )
    return values


def by_snapshot(
    n: pypsa.Network, horizon: pd.Index, table: Any, argument: str
) -> tuple[pd.MultiIndex, Floats]:
    """Return the branches that a DataFrame's columns name, and its values in the `horizon`."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"`{argument}` takes a DataFrame of snapshots by branches, not {type(table).__name__}."
        )
    branches = asset_index(_pairs(n, PASSIVE, table.columns, argument))
    for labels in (branches, table.index):
        if labels.has_duplicates:
            raise ValueError(
                f"`{argument}` holds {labels[labels.duplicated()][0]!r} more than once."
            )
    rows = table.index.to_flat_index().get_indexer(horizon.to_flat_index())
    if (rows < 0).any():
        raise ValueError(
            f"`{argument}` has no row for the snapshot {horizon[rows < 0][0]!r}. Give it "
            "`n.snapshots` as its index."
        )
    if (missing := table.iloc[rows].isna().any().to_numpy()).any():
        raise ValueError(
            f"`{argument}` is NaN for {branches[missing].tolist()[:10]}. Fill in those values."
        )
    if not all(map(pd.api.types.is_numeric_dtype, table.iloc[rows].infer_objects().dtypes)):
        raise TypeError(f"`{argument}` holds text or other objects. Give it numbers or booleans.")
    return branches, table.iloc[rows].to_numpy(dtype=float)


def places_of(wanted: pd.MultiIndex, among: pd.MultiIndex) -> Ints:
    """Return where each asset is among the others, or -1. pandas fails on an empty index."""
    return among.get_indexer(wanted) if len(wanted) and len(among) else np.full(len(wanted), -1)
