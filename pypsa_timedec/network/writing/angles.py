"""PyPSA's post-processing, with our own voltage angles where its own are slow or fail."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse, rank_within
from pypsa_timedec.core.security import Topology
from pypsa_timedec.network.grid import Grid
from pypsa_timedec.network.private import post_process_without_angles
from pypsa_timedec.network.reading.cycles import MANY_BUSES
from pypsa_timedec.network.tables import PASSIVE
from pypsa_timedec.network.writing.lone_buses import add_lone_buses


def post_process(n: pypsa.Network, grids: list[Grid]) -> None:
    large = len(n.c.buses.static) >= MANY_BUSES and not n.has_periods
    is_gridless = all(n.components[c].static.empty for c in PASSIVE) and not n.has_scenarios
    if is_gridless and n.c.sub_networks.static.empty:
        add_lone_buses(n)
    has_planned = any(grid.whole is not None for grid in grids)
    if n.has_scenarios or not (large or is_gridless or has_planned or _pypsa_angles_fail(grids)):
        n.optimize.post_processing()
        return
    post_process_without_angles(n)
    injections = n.c.buses.dynamic["p"]
    is_slack = (n.c.buses.static["control"] == "Slack").to_numpy()
    angles = np.zeros(injections.shape)
    if has_planned:  # The grid of other snapshots is unknown, so their angles stay.
        angles[:] = n.c.buses.dynamic["v_ang"].reindex_like(injections).fillna(0.0)
    for grid in [] if is_gridless else grids:
        rows = grid.states(n, injections.index).positions
        angles[rows] = _angles(grid.topology, injections.to_numpy(float)[rows], is_slack)
    n.c.buses.dynamic["v_ang"] = pd.DataFrame(angles, injections.index, injections.columns)


def _pypsa_angles_fail(grids: list[Grid]) -> bool:
    """PyPSA's pseudo-inverse fails on an infinite or NaN susceptance."""
    return any(np.isinf(grid.topology.susceptance).any() or grid.open.any() for grid in grids)


def _angles(topology: Topology, injections: Floats, is_slack: Mask) -> Floats:
    """As in PyPSA, the slack bus takes an area's losses, and its angles average zero."""
    members = _members(topology.area)
    slack = np.flatnonzero(rank_within(topology.area, ~is_slack) == 0)
    balanced = injections.copy()
    balanced[:, slack] -= (injections @ members)[:, topology.area[slack]]
    # Buses joined by zero reactance share one angle.
    node = topology.only(np.isinf(topology.susceptance)).area
    merged = Topology(
        node.max() + 1, node[topology.bus0], node[topology.bus1], topology.susceptance
    )
    angles = merged.angles(balanced @ _members(node))[:, node]
    return np.asarray(angles - (angles @ members / members.sum(axis=0))[:, topology.area])


def _members(group: Ints) -> Sparse:
    """Return buses by groups, with a 1 where a bus belongs."""
    return sp.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
