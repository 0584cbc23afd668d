"""Each unit's room to move after an outage, in terms of the model's variables."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_timedec.core.arrays import Floats, Ints
from pypsa_timedec.core.security import Affine, Headroom, Ports, Reserves
from pypsa_timedec.network.grid import Grid, active_assets
from pypsa_timedec.network.names import places_of
from pypsa_timedec.network.outages.units import buffered_buses, outputs, ports_of
from pypsa_timedec.network.tables import States, static_column, times


def reserves_of(states: States, grid: Grid, units: pd.MultiIndex, limit: pd.Series) -> Reserves:
    """`limit` is how far each unit may move, per unit of its capacity.

    Links come after the units on one bus, and phase shifters last.
    """
    component, rooms = units.get_level_values("component"), []
    for name in units.unique("component") if len(units) else ["Generator"]:
        own = units[component == name]
        share = limit.reindex(own).to_numpy()
        if name == "StorageUnit":
            rooms.append(_storage_room(states, own, share))
        elif name == "Transformer":
            rooms.append(_phase_shift_room(states, own, share))
        else:
            rooms.append(_Fleet(states, grid, own).room(share))
    down, up = (Headroom.side_by_side(way) for way in zip(*rooms, strict=True))
    on_a_bus = units[~component.isin(["Link", "Transformer"])]
    links, per_move, shifted = links_of(states, grid, units[len(on_a_bus) :])
    return Reserves(
        places_of(units, limit.index),
        grid.bus_positions(static_column(states.n, on_a_bus, "bus")),
        np.append(static_column(states.n, on_a_bus, "sign").astype(float), per_move),
        links,
        shifted,
        down,
        up,
    )


def links_of(states: States, grid: Grid, units: pd.MultiIndex) -> tuple[Ports, Floats, Ints]:
    """Return the ports of units that move, the MW in a move of 1, and the branch that each shifts.

    A phase shift of one degree acts like a transfer between the ends of its transformer.
    """
    shifted, topology = places_of(units, grid.branches), grid.topology
    is_shifter, branch = shifted >= 0, shifted[shifted >= 0]
    if (unfit := topology.couplers[branch] | grid.open[branch]).any():
        raise ValueError(
            f"{units[is_shifter][unfit].tolist()[:10]} have no reactance or no circuit, so a phase "
            "shift has no defined effect. Leave them out of `redispatch_limit`."
        )
    others = ports_of(
        states, grid, units[~is_shifter], buffered_buses(states.n, grid, for_moves=True)
    )
    width = others.bus.shape[1]
    bus = np.zeros((len(units), max(width, 2)), dtype=np.int64)
    gain, per_move = np.zeros((len(states), *bus.shape)), np.ones(len(units))
    bus[~is_shifter, :width], gain[:, ~is_shifter, :width] = others.bus, others.gain
    bus[is_shifter, :2] = np.column_stack([topology.bus0[branch], topology.bus1[branch]])
    gain[:, is_shifter, :2], per_move[is_shifter] = (
        [1.0, -1.0],
        np.deg2rad(topology.susceptance[branch]),
    )
    return Ports(bus, gain), per_move, shifted


def _phase_shift_room(
    states: States, units: pd.MultiIndex, share: Floats
) -> tuple[Headroom, Headroom]:
    angles = states.labels(units, "phase_shift")
    least, most = (states.values(units, f"phase_shift_{end}") for end in ("min", "max"))
    if (unfit := ((angles < 0) | ~np.isfinite(most - least)).any(axis=0)).any():
        raise ValueError(
            f"{units[unfit].tolist()[:10]} cannot move: they need a finite `phase_shift_min` below "
            "their `phase_shift_max`, and a PyPSA that optimises phase shifts."
        )
    angle, reach, none = (
        Affine.of(1.0, angles),
        np.minimum(share, 1.0) * (most - least),
        np.full(angles.shape, -1),
    )
    return Headroom(reach, {"limit": angle - Affine(least)}, none), Headroom(
        reach, {"limit": Affine(most) - angle}, none
    )


def _storage_room(states: States, units: pd.MultiIndex, share: Floats) -> tuple[Headroom, Headroom]:
    """Its net output stays within its power, and its level allows the move for one snapshot."""
    value, variable = partial(states.values, units), partial(outputs, states, units)
    column, snapshots = states.labels(units, "p_nom"), states.horizon[states.positions]
    extendable = column >= 0

    def capacity(per_unit: Floats) -> Affine:
        fixed = times(np.where(extendable, 0.0, value("p_nom")), per_unit)
        return Affine(fixed) + Affine.of(per_unit, column)

    output = Affine.of(1.0, variable("p_dispatch")) - Affine.of(1.0, variable("p_store"))
    level = Affine.of(1.0, variable("state_of_charge"))
    hours = states.n.snapshot_weightings["stores"].loc[snapshots].to_numpy(float)
    hours = np.repeat(hours, states.n_scenarios)[:, None]
    stored = value("efficiency_store") * hours
    share = np.minimum(share, value("p_max_pu") - value("p_min_pu"))
    both = {"reach": Affine.of(share, column).only(extendable)}
    down = {
        "limit": output - capacity(value("p_min_pu")),
        "energy": ((capacity(value("max_hours")) - level) * _inverse(stored)).only(stored > 0),
    }
    up = {
        "limit": capacity(value("p_max_pu")) - output,
        "energy": (level * (value("efficiency_dispatch") * _inverse(hours))).only(hours > 0),
    }
    reach = times(np.where(extendable, value("p_nom_max"), value("p_nom")), share)
    none = np.full(reach.shape, -1)
    return Headroom(reach, down | both, none), Headroom(reach, up | both, none)


def _inverse(values: Floats) -> Floats:
    return 1 / np.where(values > 0, values, 1.0)


class _Fleet:
    """Generators, or links, with PyPSA's limits. Tables are states by units.

    Output lies between `low` and `high` times what is running. That is a number of units
    or modules where the model counts them, and else the extendable capacity, or 1.
    """

    def __init__(self, states: States, grid: Grid, units: pd.MultiIndex) -> None:
        self._states, self._grid, self._units = states, grid, units
        self._sign = np.nan_to_num(static_column(states.n, units, "sign").astype(float), nan=1)
        self._status, self._capacity = self._labels("status"), self._labels("p_nom")
        self._committable, self._extendable = self._status >= 0, self._capacity >= 0
        self._modular = self._committable & (self._values("p_nom_mod") > 0)
        #: PyPSA switches these with a big-M, since status times capacity is not linear.
        self._switched = self._committable & self._extendable & ~self._modular
        self._min_pu, self._max_pu = self._values("p_min_pu"), self._values("p_max_pu")

    def room(self, share: Floats) -> tuple[Headroom, Headroom]:
        """Return the room to move down, and up."""
        output, running = Affine.of(1.0, outputs(self._states, self._units)), self._running()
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
        return Headroom(reach, down | both, none), Headroom(reach, up | both, none)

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
        most = 100 * (np.abs(high[np.isfinite(high)]).max(initial=0.0) + load) / np.abs(self._sign)
        return np.where(np.isinf(low), -most, low), np.where(np.isinf(high), most, high)

    def _big_m(self, span: Floats) -> Floats:
        """Return more than any move or minimum output; zero for the units that need none."""
        c = self._states.n.components[self._units[0][0]]
        names = self._units.get_level_values("name")
        size = c.get_committable_big_m_values(names, xr.DataArray(np.ones(len(names)), [names]))
        per_unit = np.maximum(span, self._max_pu.max(axis=0))
        sizes = self._states.flatten(size, self._states.positions)
        return np.where(self._switched, times(sizes, per_unit), 0.0)

    def _values(self, attribute: str) -> Floats:
        return self._states.values(self._units, attribute)

    def _labels(self, variable: str) -> Ints:
        return self._states.labels(self._units, variable)
