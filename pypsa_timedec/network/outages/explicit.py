"""Write the N-1 constraints out in full: the centralised reference."""

from __future__ import annotations

from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of, sums
from pypsa_timedec.core.security import Corrective, MonitoredFlows, Reserves, rounded
from pypsa_timedec.core.workers import available_bytes
from pypsa_timedec.network.checks import as_horizon
from pypsa_timedec.network.grid import Grid
from pypsa_timedec.network.outages.arguments import Groups, Names, Ratings, Security
from pypsa_timedec.network.outages.contingencies import Contingencies, resolve
from pypsa_timedec.network.outages.criteria import SHORT_TERM, criteria
from pypsa_timedec.network.outages.existing_model import horizon_of
from pypsa_timedec.network.outages.overloads import add_overloads
from pypsa_timedec.network.outages.physics import check_flow_variables, check_voltage_rows
from pypsa_timedec.network.outages.planned import take_out
from pypsa_timedec.network.outages.rows import Term, add_rows, add_variables
from pypsa_timedec.network.redispatch.market import Market
from pypsa_timedec.network.redispatch.moves import add_moves, has_moves
from pypsa_timedec.network.tables import States, full_names, unit_names

#: The peak memory of building and solving, measured with HiGHS on the RTS week.
BYTES_PER_ROW = 1200


def add_contingency_constraints(
    n: pypsa.Network,
    snapshots: Any = None,
    branch_outages: Names = None,
    *,
    generator_outages: Names = None,
    link_outages: Names = None,
    redispatch_limit: float | pd.Series = 0.0,
    emergency_rating: Ratings = 1.0,
    monitored_branches: Names = None,
    single_circuit: bool = False,
    outage_groups: Groups = None,
    overload_cost: float | pd.Series | None = None,
    slack_weights: pd.Series | str | None = None,
    short_term_rating: Ratings | None = None,
    planned_outages: pd.DataFrame | None = None,
    market_dispatch: pypsa.Network | None = None,
    redispatch_cost: float | pd.Series = 0.0,
) -> None:
    """Add every N-1 constraint to `n.model`; usable as `extra_functionality`.

    Parameters
    ----------
    n : pypsa.Network
        A network with a model. Assets may be extendable or committable.
    snapshots : list-like, optional
        The model's snapshots to secure; all by default.
    branch_outages, generator_outages, link_outages, redispatch_limit, emergency_rating, monitored_branches, single_circuit, outage_groups, overload_cost, slack_weights, short_term_rating, planned_outages
        As in `optimize_timedec`.
    market_dispatch, redispatch_cost
        Add the moves from a market result and their cost, in all of the model's snapshots. Among
        equally cheap dispatches, your solver may then return any.

    Raises
    ------
    MemoryError
        If the constraints would not fit in memory.

    Examples
    --------
    >>> n.optimize(extra_functionality=add_contingency_constraints)  # doctest: +SKIP

    """  # noqa: E501
    security = Security.among(locals())
    horizon = horizon_of(n)
    positions = horizon.get_indexer(horizon if snapshots is None else as_horizon(n, snapshots))
    if (positions < 0).any():
        raise ValueError(
            "Some of the `snapshots` are not in `n.model`. Build the model for them first."
        )
    contingencies, among = resolve(n, horizon, security), mask_of(positions, len(horizon))
    market = Market.of(n, horizon, market_dispatch, redispatch_cost)
    if market is not None and has_moves(n.model):
        raise ValueError("The model has moves from a market already. Pass `market_dispatch` once.")
    _check_size(n, horizon, among, contingencies)
    for part in contingencies.grids_with_outages:
        if len(states := part.grid.states(n, horizon, among)):
            check_flow_variables(states, part.grid)
            check_voltage_rows(states, part.grid)
    take_out(n, horizon, [part.grid for part in contingencies.grids])
    add_overloads(n, horizon, contingencies, among)
    if market is not None:
        add_moves(n, horizon, market)
    for grid, criterion in criteria(n, horizon, contingencies, among):
        states, monitored = grid.states(n, horizon, among), criterion.monitored
        outages, moves = full_names(contingencies.outages[monitored.outage_ids]), []
        suffix = "-short_term" * (criterion.stage == SHORT_TERM) + grid.suffix
        if isinstance(criterion, Corrective):
            movable = contingencies.redispatch.index
            moves = _add_redispatch(states, grid, suffix, criterion, outages, movable)
        if len(grid.branches):
            _add_limits(states, grid, suffix, monitored, outages, moves)


def _check_size(
    n: pypsa.Network, horizon: pd.Index, among: np.ndarray, contingencies: Contingencies
) -> None:
    per_outage = (
        2 * int(contingencies.is_monitored.sum()) * (1 + (contingencies.short_term is not None))
    )
    if contingencies.corrective:
        per_outage += 2 * len(contingencies.grids[0].grid.buses)
        per_outage += 3 * int((contingencies.redispatch > 0).sum())
    rows = per_outage * sum(
        len(part.grid.states(n, horizon, among)) * len(part.ids) for part in contingencies.grids
    )
    if rows * BYTES_PER_ROW > (available := available_bytes()):
        raise MemoryError(
            f"Writing out about {rows:,} contingency constraints needs some "
            f"{rows * BYTES_PER_ROW / 1e9:,.0f} GB, and {available / 1e9:.0f} GB are free. "
            "`n.optimize_timedec()` adds only those that matter; or pass fewer outages."
        )


def _left(monitored: MonitoredFlows) -> Floats:
    """Return the share of every branch that each outage leaves."""
    return np.asarray(1 - monitored.outages.lost(np.arange(len(monitored.outages))).toarray())


def _add_limits(
    states: States,
    grid: Grid,
    suffix: str,
    monitored: MonitoredFlows,
    outages: list[str],
    moves: list[Term],
) -> None:
    """Limit each post-outage flow. All arrays are states by outages by branches."""
    like = states.template(outage=outages, branch=full_names(grid.branches))
    row, failing = np.arange(like.size).reshape(len(states), len(outages), -1), monitored.outages
    outage, failures = failing.failures(np.arange(len(failing)))
    factors = rounded(failing.factors(failures))
    flow: list[Term] = [
        (1.0, monitored.flows[:, None, :]),
        (factors, monitored.flows[:, failing.branch, None], row[:, outage]),
        *moves,
    ]

    limits, left = monitored.limits[:, None, :], _left(monitored)
    per_overload = -1 / np.where(left > 0, left, 1.0)
    fixed = np.where(monitored.capacity >= 0, 0.0, limits)
    watched = np.isfinite(limits) & ~monitored.free[:, None, :] & (left > 0)
    for side, sign in [("upper", 1.0), ("lower", -1.0)]:
        terms: list[Term] = [(sign * term[0], *term[1:]) for term in flow]
        terms += [
            (1.0, monitored.losses[:, None, :]),
            (per_overload, monitored.overloads[:, None, :]),
        ]
        terms += [(-limits, monitored.capacity)]
        name = f"Contingency-flow-{side}{suffix}"
        add_rows(states.n.model, name, like, terms, "<=", fixed, watched)


def _add_redispatch(
    states: States,
    grid: Grid,
    suffix: str,
    criterion: Corrective,
    outages: list[str],
    movable: pd.MultiIndex,
) -> list[Term]:
    """Add the moves and the change in angles that they cause; return the change in flows."""
    model, topology = states.n.model, grid.topology
    reserves, units = criterion.reserves, criterion.units
    by_bus = states.template(outage=outages, bus=grid.buses)
    row = np.arange(by_bus.size).reshape(len(states), len(outages), -1)
    state, outage = np.indices(row.shape[:2]).reshape(2, -1)
    case, unit, changes = units.changes(criterion.monitored.outages, state, outage)
    at, at_buses = (state[case], unit), row[state[case], outage[case]]
    balance: list[Term] = [
        (-changes * coefficients[at][:, None], labels[at][:, None], at_buses)
        for coefficients, labels in units.output.terms
    ]
    known = sums(at_buses.ravel(), (changes * units.output.constant[at][:, None]).ravel(), row.size)

    shifts: list[Term] = []
    if len(reserves.ids):
        like = states.template(outage=outages, generator=unit_names(movable[reserves.ids]))
        change = _add_moves(
            model, suffix, like, reserves, criterion.survivors(np.arange(len(outages)))
        )
        (on_a_bus, links), (sign, per_move) = (
            np.split(a, [len(reserves.bus)], -1) for a in (change, reserves.sign)
        )
        gain = reserves.links.gain[:, None] * per_move[:, None]
        balance.append((-sign, on_a_bus, row[:, :, reserves.bus]))
        balance.append((-gain, links[..., None], row[:, :, reserves.links.bus]))
        by_branch = np.arange(row[..., 0].size * len(grid.branches)).reshape(*row.shape[:2], -1)
        is_shifter = reserves.shifted >= 0
        shifted = by_branch[:, :, reserves.shifted[is_shifter]]
        shifts.append((-per_move[is_shifter], links[..., is_shifter], shifted))

    flow: list[Term] = []
    if topology.conducting.any():
        left = _left(criterion.monitored)
        flow = _add_flow_changes(states, grid, suffix, outages, left)
        for end, outward in [(topology.bus0, 1.0), (topology.bus1, -1.0)]:
            balance += [(outward * left * term[0], term[1], row[:, :, end]) for term in flow]
    name, everywhere = f"Contingency-balance{suffix}", np.ones(row.shape, dtype=bool)
    add_rows(model, name, by_bus, balance, "=", known.reshape(row.shape), everywhere)
    return flow + shifts


def _add_moves(
    model: linopy.Model, suffix: str, like: xr.DataArray, reserves: Reserves, survives: Mask
) -> Ints:
    """Add each unit's move within its room. Arrays are states by outages by units."""
    down, up = reserves.down.reach[:, None, :], reserves.up.reach[:, None, :]
    moves = (down + up > 0) & survives
    change = add_variables(model, f"Contingency-redispatch{suffix}", like, -down, up, moves)
    for side, room, sense, way in [
        ("lower", reserves.down, ">=", -1.0),
        ("upper", reserves.up, "<=", 1.0),
    ]:
        for kind, limit in room.limits.items():
            name = f"Contingency-{'p' if kind == 'limit' else kind}-{side}{suffix}"
            terms: list[Term] = [(1.0, change)]
            terms += [(-way * values[:, None], labels[:, None]) for values, labels in limit.terms]
            bound = way * limit.constant[:, None]
            add_rows(model, name, like, terms, sense, bound, moves & np.isfinite(bound))
    return change


def _add_flow_changes(
    states: States, grid: Grid, suffix: str, outages: list[str], left: Floats
) -> list[Term]:
    """Add the changes in angles and in the couplers' flows; return the change in every flow."""
    model, topology = states.n.model, grid.topology
    by_bus, buses = states.template(outage=outages, bus=grid.buses), topology.n_buses
    turns = np.broadcast_to(mask_of(topology.non_slack, buses), (len(states), len(outages), buses))
    angle = add_variables(model, f"Contingency-angle{suffix}", by_bus, -np.inf, np.inf, turns)
    start, end = angle[:, :, topology.bus0], angle[:, :, topology.bus1]
    # Angles are in units that make a typical susceptance 1.
    ordinary = topology.conducting & ~topology.couplers
    typical = np.median(np.abs(topology.susceptance[ordinary])) if ordinary.any() else 1.0
    susceptance = np.where(ordinary, topology.susceptance / typical, 0.0)
    flow: list[Term] = [(susceptance, start), (-susceptance, end)]
    if topology.couplers.any():
        like = states.template(outage=outages, branch=full_names(grid.branches))
        closed = np.broadcast_to(topology.couplers & (left > 0), start.shape)
        name = f"Contingency-coupler{suffix}"
        change = add_variables(model, name, like, -np.inf, np.inf, closed)
        reactance = typical / np.where(topology.couplers, topology.susceptance, np.inf)
        drop: list[Term] = [(1.0, start), (-1.0, end), (-reactance, change)]
        add_rows(model, f"{name}-angle", like, drop, "=", 0.0, closed)
        flow.append((1.0, change))
    return flow
