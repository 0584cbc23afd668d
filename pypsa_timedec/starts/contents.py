"""A `Start` as named arrays in the network's units, and back in the terms of another model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured
from numpy.typing import NDArray

from pypsa_timedec.core import TAG, Cuts, Iterate, Point, Scaled, Start
from pypsa_timedec.core.arrays import Floats, Ints
from pypsa_timedec.network.reading.keys import Keys, ModelKeys, index_keys

Arrays: TypeAlias = Mapping[str, NDArray[Any]]

#: The keys of what the first four fields of a security constraint's tag count.
TAG_AXES = ("snapshots", "scenarios", "outages", "branches")
ITERATES = ("iterate0", "iterate1")
#: A file that has less than this share of the model's variables is unrelated.
LEAST_SHARE = 0.2
#: No solve leaves a larger number, in scaled units.
LARGEST = 1e12


def all_keys(model: ModelKeys, *tag_axes: pd.Index) -> Arrays:
    """A model without outages needs no `tag_axes`."""
    axes = map(index_keys, tag_axes or [pd.RangeIndex(0)] * len(TAG_AXES))
    return model._asdict() | dict(zip(TAG_AXES, axes, strict=True))


def to_arrays(start: Start, scaled: Scaled, keys: Arrays) -> Arrays:
    scaling, arrays = scaled.scaling, {**keys, "binding": structured_to_unstructured(start.binding)}
    parts: dict[str, Point | Iterate | None] = {"point": start.point}
    for name, part in (parts | dict(zip(ITERATES, start.iterates, strict=False))).items():
        if part is not None:
            arrays[f"{name}_x"] = scaled.values(part.x)
            arrays[f"{name}_y"] = part.y * scaling.money / scaling.rows
        if isinstance(part, Iterate):
            arrays[f"{name}_tags"] = structured_to_unstructured(part.tags)
            arrays[f"{name}_cut_duals"] = part.cut_duals * scaling.money / scaling.power
            arrays[f"{name}_mu"] = np.array(part.mu * scaling.money)
            arrays[f"{name}_checksum"] = np.array(part.checksum, dtype=np.int64)
    return arrays


class StoredStart:
    """A file's arrays, matched to a model. Content that is of no use raises a `ValueError`."""

    def __init__(self, arrays: Arrays, scaled: Scaled, keys: Arrays) -> None:
        self._arrays, self._scaled = arrays, scaled
        stored = {name: arrays[name].astype(np.uint64, casting="equiv") for name in keys}
        self._sizes = {name: len(part) for name, part in stored.items()}
        self._in_file = {name: _places(stored[name], keys[name]) for name in ModelKeys._fields}
        self._in_model = [_places(keys[name], stored[name]) for name in TAG_AXES]
        #: The share of the model's variables that the file has.
        self.share = float((self._in_file["columns"] >= 0).mean())

    def start(self) -> Start:
        if self.share < LEAST_SHARE:
            raise ValueError(f"it has only {self.share:.0%} of this model's variables")
        return Start(
            self._point() if "point_x" in self._arrays else None,
            self._tags("binding")[0],
            tuple(self._iterate(name) for name in ITERATES if f"{name}_x" in self._arrays),
        )

    def _point(self) -> Point:
        program = self._scaled.problem.program
        x, y = map(np.nan_to_num, self._values("point"))
        no_cuts = Cuts.join([], program.n_columns)
        return Point(x.clip(program.lower, program.upper), program.valid_duals(y), no_cuts)

    def _iterate(self, name: str) -> Iterate:
        arrays, scaling = self._arrays, self._scaled.scaling
        tags, kept = self._tags(f"{name}_tags")
        duals = self._floats(f"{name}_cut_duals", len(arrays[f"{name}_tags"]))[kept]
        duals = _plausible(np.nan_to_num(duals) * scaling.power / scaling.money)
        mu, checksum = float(arrays[f"{name}_mu"]) / scaling.money, int(arrays[f"{name}_checksum"])
        if not (0 <= mu < LARGEST and 0 <= checksum < 2**32):
            raise ValueError(f"`{name}` has an absurd barrier parameter or checksum")
        return Iterate(*self._values(name), tags, duals, mu, checksum)

    def _values(self, name: str) -> tuple[Floats, Floats]:
        """Return the values and the duals in scaled units, with NaN for those the file lacks."""
        x, y = (
            np.append(self._floats(f"{name}_{part}", self._sizes[on]), np.nan)[self._in_file[on]]
            for part, on in [("x", "columns"), ("y", "rows")]
        )
        origin, scaling = self._scaled.origin, self._scaled.scaling
        x, y = (x - origin) / scaling.columns, y * scaling.rows / scaling.money
        return _plausible(x), _plausible(y)

    def _floats(self, name: str, size: int) -> Floats:
        values = self._arrays[name]
        if values.shape != (size,) or values.dtype.kind != "f":
            raise ValueError(f"`{name}` has the wrong size or type")
        return values

    def _tags(self, name: str) -> tuple[np.ndarray, Ints]:
        """Return the tags whose names the model has, each once, and their places in the file."""
        table = self._arrays[name].astype(np.int64, casting="equiv")
        for field, places in enumerate(self._in_model):
            table[:, field] = np.append(places, -1)[table[:, field].clip(-1, len(places))]
        known = np.flatnonzero((table[:, : len(TAG_AXES)] >= 0).all(axis=1))
        kept = known[np.sort(np.unique(table[known], axis=0, return_index=True)[1])]
        return unstructured_to_structured(table[kept], TAG), kept


def _plausible(values: Floats) -> Floats:
    if (np.abs(values) > LARGEST).any():
        raise ValueError("it holds infinite or absurdly large numbers")
    return values


def _places(keys: Keys, wanted: Keys) -> Ints:
    """Return the place in `keys` of each of `wanted`, or -1."""
    if np.array_equal(keys, wanted):
        return np.arange(len(keys))
    places = np.full(len(wanted), -1)
    if len(keys):
        # A search for sorted keys stays in the processor's cache.
        order, asked = np.argsort(keys), np.argsort(wanted)
        places[asked] = order[np.searchsorted(keys[order], wanted[asked]).clip(max=len(keys) - 1)]
        places[keys[places] != wanted] = -1
    return places
