"""64-bit keys that identify columns, rows and outages across models, by names and coordinates.

Start files hold these keys, so a change to how they are computed needs a new format version.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import linopy
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pypsa_timedec.core.arrays import Ints
from pypsa_timedec.network.reading.labels import Labels
from pypsa_timedec.versions import label_count

Keys: TypeAlias = NDArray[np.uint64]


class ModelKeys(NamedTuple):
    columns: Keys
    rows: Keys


def model_keys(model: linopy.Model, labels: Labels) -> ModelKeys:
    """Helper columns and rows go by their position, and a flow's limit by that flow."""
    columns = _keys_of(model.variables, labels.columns, len(labels.integer))
    rows = _keys_of(model.constraints, labels.rows, len(labels.timeless) - len(labels.limited))
    return ModelKeys(columns, np.append(rows, _mixed(columns[labels.limited])))


def index_keys(index: pd.Index) -> Keys:
    """The keys depend on neither the string dtype nor the resolution of times."""
    if index.dtype == object and not isinstance(index, pd.MultiIndex):
        index = pd.Index(index.tolist())  # linopy may hold a MultiIndex as tuples.
    if isinstance(index, pd.MultiIndex):
        keys = np.zeros(len(index), np.uint64)
        for level in range(index.nlevels):
            keys = _mixed(keys + index_keys(index.get_level_values(level)))
        return keys
    if isinstance(index, pd.DatetimeIndex):
        return _mixed(index.to_numpy("datetime64[us]").view(np.uint64))
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu":
        return _mixed(index.to_numpy().astype(np.uint64))
    return _text_keys([str(value) for value in index.tolist()])


def _keys_of(items: linopy.Variables | linopy.Constraints, labels: Ints, count: int) -> Keys:
    """A key is a sum over the dimensions, so their order does not matter."""
    by_label = np.zeros(label_count(items), np.uint64)
    for name, item in items.data.items():
        table = item.labels
        salts = _text_keys([name, *map(str, table.dims)])
        axes = [
            _mixed(salt + index_keys(table.get_index(dim)))
            for salt, dim in zip(salts[1:], table.dims, strict=True)
        ]
        keys = sum(np.meshgrid(*axes, indexing="ij", sparse=True), salts[:1])
        by_label[slice(*item.range)] = keys.ravel()
    return np.append(by_label[labels], np.arange(count - len(labels), dtype=np.uint64))


def _text_keys(texts: Sequence[str]) -> Keys:
    keys = np.zeros(len(texts), np.uint64)
    for letters in np.array(texts, dtype=str)[:, None].view(np.uint32).T:
        keys = np.where(letters > 0, _mixed(keys + letters), keys)
    return keys


def _mixed(keys: Keys) -> Keys:
    """One step of the generator SplitMix64."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))
