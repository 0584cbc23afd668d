"""Refuse the grids and models whose flows are not those that the outage factors assume."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core.arrays import Floats, Mask, positions_of
from pypsa_timedec.network.grid import Grid
from pypsa_timedec.network.reading.cycles import VOLTAGE_LAW
from pypsa_timedec.network.reading.matrices import read
from pypsa_timedec.network.tables import States, static_column
from pypsa_timedec.versions import label_count

logger = logging.getLogger(__name__)

ELECTRIC = ("AC", "DC")
#: Written flows may be off by this many MW, and by this share of the largest one.
NOISE, RELATIVE_NOISE = 1e-2, 1e-3


def check_grid(n: pypsa.Network, grid: Grid) -> None:
    """Check what matters with or without outages."""
    rigid = np.isinf(grid.topology.susceptance) & np.isin(grid.carrier, ELECTRIC)
    if (loop := grid.topology.only(rigid).meshed).any():
        raise ValueError(
            "These branches form a loop of zero reactance `x` (resistance `r` in a DC grid), so "
            f"their flows are undetermined: {_named(grid, loop)}. Give one in each loop an "
            "impedance, or merge their buses."
        )
    extendable = static_column(n, grid.branches, "s_nom_extendable").astype(bool)
    if (rated := grid.open & (extendable | (static_column(n, grid.branches, "s_nom") > 0))).any():
        logger.warning(
            "These branches have no circuit but a rating, or may get one: %s. PyPSA's optimisation "
            "uses them like links, and its power flow does not. With outages, their limit is zero. "
            "For an impedance, a transformer needs an `s_nom` and a typed branch a `num_parallel`.",
            _named(grid, rated),
        )


def warn_of_blocking_branches(n: pypsa.Network, horizon: pd.Index, grids: list[Grid]) -> None:
    """A branch in a loop that carries nothing forces the angles at its ends to be equal."""
    unrated, candidates = [], []
    for grid in (grid for grid in grids if grid.topology.meshed.any()):
        states, branches = grid.states(n, horizon), grid.branches[grid.topology.meshed]
        extendable = static_column(n, branches, "s_nom_extendable").astype(bool)
        present, least, most = (
            static_column(n, branches, name) for name in ("s_nom", "s_nom_min", "s_nom_max")
        )
        is_off = (states.values(branches, "s_max_pu") == 0).any(axis=0)
        is_off |= np.where(extendable, most, present) == 0
        unrated += branches[is_off].tolist()
        candidates += branches[extendable & (present == 0) & (least == 0) & ~is_off].tolist()
    if unrated:
        logger.warning(
            "These branches lie in a loop, and have a limit of zero (`s_max_pu` or `s_nom`) in "
            "some snapshot: %s. As in PyPSA, each then ties the voltage angles at its ends "
            "together, which blocks the parallel paths too. To switch a branch off, use "
            "`planned_outages`, or `active=False` for all snapshots.",
            _listed(unrated),
        )
    if candidates:
        logger.warning(
            "These extendable branches lie in a loop, and have no capacity yet: %s. As in PyPSA, "
            "Kirchhoff's voltage law holds for them even if they are not built, so they may be "
            "built only because they would block the parallel paths. Compare with a run in which "
            "they have `active=False`, or model them as links.",
            _listed(candidates),
        )


def check_grid_for_outages(n: pypsa.Network, grid: Grid) -> None:
    """Check that PyPSA's optimisation and its power flow divide flows alike."""
    meshed, direct = grid.topology.meshed, grid.carrier == "DC"
    if (other := meshed & ~np.isin(grid.carrier, ELECTRIC)).any():
        raise ValueError(
            f"These branches form loops among buses of the carrier {grid.carrier[other][0]!r}: "
            f"{_named(grid, other)}. PyPSA's optimisation then divides flows by `r` and its power "
            "flow by `x`, so outages cannot be analysed. Set the carrier of these buses to 'AC' or "
            "'DC', or give no outages (`branch_outages=[]`)."
        )
    resistance = static_column(n, grid.branches, "r_pu_eff").astype(float)
    if (ignored := grid.open & direct & np.isfinite(resistance)).any():
        raise ValueError(
            f"These DC branches have an infinite `x`: {_named(grid, ignored)}. PyPSA's "
            "optimisation then ignores their `r`, and its power flow does not. Set `x` to 0."
        )
    varying = np.where(direct, _varies(n, grid, "r_pu_eff"), _varies(n, grid, "x_pu_eff"))
    varying[grid.bridges] = False
    if varying.any():
        raise NotImplementedError(
            "The per-unit impedance of these branches differs by scenario: "
            f"{_named(grid, varying)}. PyPSA's model uses the first scenario's in all, so outages "
            "cannot be analysed. Make it the same (a transformer's also depends on `s_nom`), or "
            "solve each scenario alone."
        )


def check_flow_variables(states: States, grid: Grid) -> None:
    absent = np.asarray((states.labels(grid.branches, "s") < 0).any(axis=0))
    if absent.any():
        raise ValueError(
            f"The model has no flow variables for {_named(grid, absent)}, so outages cannot be "
            "analysed. Keep 'Line-s' and 'Transformer-s', or give no outages (`branch_outages=[]`)."
        )


def check_voltage_rows(states: States, grid: Grid) -> None:
    """Check that some equation of the model, under any name, stops flows from circulating."""
    model, topology = states.n.model, grid.topology
    if VOLTAGE_LAW in model.constraints or not topology.meshed.any():
        return
    program, labels, _ = read(model)
    columns = positions_of(labels, label_count(model.variables))[states.labels(grid.branches, "s")]
    probe = np.zeros(program.n_columns)
    probe[columns] = topology.circulating(np.random.default_rng(0).uniform(1, 2, columns.shape))
    equations = program.matrix[np.flatnonzero(program.row_lower == program.row_upper)]
    if not (np.abs(equations @ probe) > 1e-7 * abs(equations).sum(axis=1)).any():
        raise ValueError(
            f"The model lacks '{VOLTAGE_LAW}', so its flows are not those of a power flow, and "
            "outages cannot be analysed. Keep that constraint."
        )


def check_written_flows(states: States, grid: Grid, remedy: str) -> None:
    """Check the flows in the result tables against Kirchhoff's voltage law."""
    flows = written_flows(states, grid)
    if (
        len(out := grid.out)
        and (used := beyond_noise(written_flows(states, grid, out), flows)).any()
    ):
        raise ValueError(
            f"The results have flows on {_listed(out[used].tolist())} during `planned_outages`. "
            "Solve the network with the same planned outages."
        )
    circulating = grid.topology.only(~_shifts_phase(states, grid)).circulating(flows)
    if (wrong := beyond_noise(circulating, flows)).any():
        raise ValueError(
            f"The flows on {_named(grid, wrong)} are up to {np.abs(circulating).max():.3g} MW off "
            f"Kirchhoff's voltage law, so outages cannot be analysed. {remedy}"
        )


def written_flows(states: States, grid: Grid, branches: pd.MultiIndex | None = None) -> Floats:
    branches = grid.branches if branches is None else branches
    return (states.values(branches, "p0") - states.values(branches, "p1")) / 2


def beyond_noise(errors: Floats, flows: Floats) -> Mask:
    """Return the columns of `errors` that, in some state, rounding does not explain."""
    largest = np.abs(flows).max(axis=1, initial=0.0, keepdims=True)
    return np.asarray((np.abs(errors) > NOISE + RELATIVE_NOISE * largest).any(axis=0))


def _shifts_phase(states: States, grid: Grid) -> Mask:
    shifts = np.array(grid.branches.get_level_values("component") == "Transformer")
    angles = [
        states.values(grid.branches[shifts], name) for name in ("phase_shift", "phase_shift_opt")
    ]
    shifts[shifts] = np.nan_to_num(angles).any(axis=(0, 1))
    return shifts


def _varies(n: pypsa.Network, grid: Grid, column: str) -> Mask:
    varies = np.zeros(len(grid.branches), dtype=bool)
    for component in grid.branches.unique("component") if n.has_scenarios else []:
        values = n.components[component].static[column].unstack("scenario")
        same = np.isclose(values, values.iloc[:, :1], rtol=1e-9, atol=0, equal_nan=True)
        varies |= grid.branches.isin(
            [(component, name) for name in values.index[~same.all(axis=1)]]
        )
    return varies


def _named(grid: Grid, branches: Mask) -> str:
    return _listed(grid.branches[branches].tolist())


def _listed(branches: list[tuple[str, str]]) -> str:
    names = [f"{component} {name!r}" for component, name in dict.fromkeys(branches)]
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
