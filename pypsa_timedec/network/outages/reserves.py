"""Each generator's room to move after an outage, in terms of the model's variables."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_timedec.network.grid import Grid, active_assets
from pypsa_timedec.network.tables import States, static_column, times
from timedec_core.arrays import Floats, Ints
from timedec_core.security.units import Affine, Reserves, Room


def reserves_of(
    states: States, grid: Grid, generators: pd.MultiIndex, limit: pd.Series
) -> Reserves:
    """`limit` is how far each generator may move, per unit of its capacity."""
    names = generators.get_level_values("name")
    fleet = _Fleet(states, grid, generators)
    down, up = fleet.room(limit[names].to_numpy())
    bus = grid.bus_positions(static_column(states.n, generators, "bus"))
    return Reserves(limit.index.get_indexer(names), bus, fleet.sign, down, up)


def outputs(states: States, units: pd.MultiIndex) -> Ints:
    labels = states.labels(units, "p")
    if (absent := (labels < 0).any(axis=0)).any():
        raise ValueError(
            f"The model has no variable `p` for {units[absent].tolist()[:10]}, so they can "
            "neither fail nor move. Leave them out of the outages and of `redispatch_limit`."
        )
    return labels


class _Fleet:
    """Generators with the limits that PyPSA gives them. Tables are states by generators.

    Output lies between `low` and `high` times what is running. That is a number of units
    or modules where the model counts them, and else the extendable capacity, or 1.
    """

    def __init__(self, states: States, grid: Grid, generators: pd.MultiIndex) -> None:
        self._states, self._grid, self._generators = states, grid, generators
        self.sign = static_column(states.n, generators, "sign").astype(float)
        self._status, self._capacity = self._labels("status"), self._labels("p_nom")
        self._committable, self._extendable = self._status >= 0, self._capacity >= 0
        self._modular = self._committable & (self._values("p_nom_mod") > 0)
        #: PyPSA switches these with a big-M, since status times capacity is not linear.
        self._switched = self._committable & self._extendable & ~self._modular
        self._min_pu, self._max_pu = self._values("p_min_pu"), self._values("p_max_pu")

    def room(self, share: Floats) -> tuple[Room, Room]:
        """Return the room to move down, and up."""
        output, running = Affine.of(1.0, outputs(self._states, self._generators)), self._running()
        low, high = self._output_range()
        down, up = {"limit": output - running * low}, {"limit": running * high - output}
        span = np.maximum(self._max_pu - self._min_pu, 0.0)
        share = np.minimum(share, span)
        both = {"reach": Affine.of(share, self._capacity).only(self._extendable)}
        if self._switched.any():
            big_m = self._big_m(span)
            on = Affine.of(big_m, self._status)
            down["limit"] += Affine(big_m) - on
            both["status"] = on.only(self._switched)
        both = {name: limit for name, limit in both.items() if np.isfinite(limit.constant).any()}
        fixed = np.where(self._modular, np.inf, np.maximum(high - low, 0.0))
        fixed = np.minimum(times(self._values("p_nom"), share), fixed)
        reach = np.where(self._extendable, times(self._values("p_nom_max"), share), fixed)
        none = np.full(reach.shape, -1)
        return Room(reach, down | both, none), Room(reach, up | both, none)

    def _running(self) -> Affine:
        """Return what is switched on, less what is out for maintenance."""
        counted = self._committable & ~self._switched
        kinds = [counted, self._extendable]
        present = np.select(kinds, [self._status, self._capacity], -1)
        in_maintenance = np.select(
            kinds,
            [self._labels("maintenance_status"), self._labels("maintenance_capacity")],
            self._labels("maintenance"),
        )
        lost = Affine.of(self._values("maintenance_pu"), in_maintenance)
        return Affine(np.where(present < 0, 1.0, 0.0)) + Affine.of(1.0, present) - lost

    def _output_range(self) -> tuple[Floats, Floats]:
        """Return `low` and `high`, which are finite even where `p_nom` is not."""
        size = np.select(
            [self._modular, self._extendable],
            [self._values("p_nom_mod"), 1.0],
            self._values("p_nom"),
        )
        low, high = times(self._min_pu, size), times(self._max_pu, size)
        # No move is ever larger than the whole system's load and rated output.
        loads = active_assets(self._states.n, ("Load",), self._grid.period)
        load = np.abs(self._states.values(loads, "p_set")).sum(axis=1).max()
        most = 100 * (np.abs(high[np.isfinite(high)]).max(initial=0.0) + load) / np.abs(self.sign)
        return np.where(np.isinf(low), -most, low), np.where(np.isinf(high), most, high)

    def _big_m(self, span: Floats) -> Floats:
        """Return more than any move or minimum output; zero for the units that need none."""
        c, names = self._states.n.components["Generator"], self._generators.get_level_values("name")
        size = c.get_committable_big_m_values(names, xr.DataArray(np.ones(len(names)), [names]))
        per_unit = np.maximum(span, self._max_pu.max(axis=0))
        sizes = self._states.flatten(size, self._states.positions)
        return np.where(self._switched, times(sizes, per_unit), 0.0)

    def _values(self, attribute: str) -> Floats:
        return self._states.values(self._generators, attribute)

    def _labels(self, variable: str) -> Ints:
        return self._states.labels(self._generators, variable)
