"""PyPSA's sub-networks and Kirchhoff's voltage law on a large grid, from sparse matrices.

PyPSA itself uses dense tables of buses by buses and of branches by cycles: 7 GB at 30,000 buses.
"""

from __future__ import annotations

from collections import deque

import linopy
import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.csgraph import connected_components

from pypsa_timedec import versions
from pypsa_timedec.core.arrays import Floats, Ints, Sparse, placed
from pypsa_timedec.network.tables import PASSIVE, States, static

VOLTAGE_LAW = "Kirchhoff-Voltage-Law"
#: PyPSA's scaling of that constraint.
VOLTAGE_LAW_SCALE = 1e5
#: From this many buses, PyPSA's dense matrices take longer than our sparse ones.
MANY_BUSES = 400


def is_large_grid(n: pypsa.Network) -> bool:
    """Periods are left to PyPSA, and so are the carriers that it warns of."""
    carrier = static(n, "Bus")["carrier"]
    if len(carrier) < MANY_BUSES or n.has_periods:
        return False
    ends = pd.concat([static(n, c)[["bus0", "bus1"]] for c in PASSIVE])
    first, second = (ends[end].map(carrier) for end in ends)
    return len(ends) > 0 and bool((first.isin(["AC", "DC"]) & (first == second)).all())


def determine_topology(n: pypsa.Network) -> tuple[pd.DataFrame, Sparse]:
    """Do what `n.determine_network_topology(skip_isolated_buses=True)` does.

    Return the passive branches, and the matrix of these by cycles.
    """
    buses, branches = static(n, "Bus"), n.passive_branches()
    if n.has_scenarios:
        branches = branches.xs(n.scenarios[0], level="scenario")
    bus0, bus1 = (buses.index.get_indexer(branches[end]) for end in ("bus0", "bus1"))
    active = branches["active"].to_numpy(dtype=bool)
    adjacency = placed(bus0[active], bus1[active], len(buses), len(buses))
    area = connected_components(adjacency, directed=False)[1]
    closed = np.flatnonzero(active & ~np.isinf(branches["x_pu"].to_numpy(dtype=float)))
    cycles = cycle_basis(len(buses), bus0, bus1, closed)

    name_of = pd.Series(area, buses.index).astype(str)
    table = n.c.buses.static
    table["sub_network"] = name_of[table.index.get_level_values("name")].array
    for table in (n.components[c].static for c in PASSIVE):
        table["sub_network"] = table["bus0"].map(name_of)
    _, first_bus, size = np.unique(area, return_index=True, return_counts=True)
    first_bus = first_bus[size > 1]
    n.c.sub_networks.static = n.c.sub_networks.static.iloc[:0].copy()
    for name, carrier in zip(
        name_of.iloc[first_bus], buses["carrier"].iloc[first_bus], strict=True
    ):
        n.add("SubNetwork", name, carrier=carrier)
    subs = [pypsa.SubNetwork(n, name) for name in n.c.sub_networks.static.index]
    n.c.sub_networks.static["obj"] = subs
    for sub in subs:
        name = sub.name[-1] if n.has_scenarios else sub.name
        own = cycles[np.flatnonzero(area[bus0] == int(name))]
        sub.C = sp.dok_matrix(own[:, np.unique(own.indices)])
        sub.find_bus_controls()
    return branches, cycles


def cycle_basis(n_buses: int, bus0: Ints, bus1: Ints, among: Ints) -> Sparse:
    """Return branches by cycles: +1 where a cycle runs from `bus0` to `bus1`, and -1 against.

    The grid grows bus by bus, breadth first. A branch that closes a loop does so by the shortest
    path over the branches before it, which makes the cycles independent, and keeps them short.
    """
    waiting: list[list[tuple[int, int, int]]] = [[] for _ in range(n_buses)]
    for branch, start, end in np.column_stack([among, bus0[among], bus1[among]]).tolist():
        waiting[start].append((end, branch, 1))
        if start != end:
            waiting[end].append((start, branch, -1))
    grown: dict[int, list[tuple[int, int, int]]] = {}
    entries, count = [], 0
    for root in np.argsort([-len(steps) for steps in waiting], kind="stable").tolist():
        queue = deque([root])
        while queue:
            if (bus := queue.popleft()) in grown:
                continue
            grown[bus] = []
            for other, branch, sign in waiting[bus]:
                if other not in grown:
                    queue.append(other)
                    continue
                if grown[bus] or other == bus:
                    steps = [(branch, sign), *_shortest_path(grown, other, bus)]
                    entries += [(*step, count) for step in steps]
                    count += 1
                if other != bus:
                    grown[bus].append((other, branch, sign))
                    grown[other].append((bus, branch, -sign))
    rows, signs, columns = np.array(entries, dtype=np.int32).reshape(-1, 3).T
    return sp.csr_array((signs.astype(float), (rows, columns)), shape=(len(bus0), count))


def _shortest_path(
    steps: dict[int, list[tuple[int, int, int]]], start: int, end: int
) -> list[tuple[int, int]]:
    """Return its branches and their directions. `steps` lists these by bus, after the far bus."""
    came, queue = {start: (start, 0, 0)}, deque([start])
    while end not in came:
        bus = queue.popleft()
        for other, branch, sign in steps[bus]:
            if other not in came:
                came[other] = bus, branch, sign
                queue.append(other)
    path = []
    while end != start:
        end, branch, sign = came[end]
        path.append((branch, sign))
    return path


def phase_shifts(states: States, branches: pd.MultiIndex) -> tuple[Ints, Floats]:
    """Return by state and branch the labels of optimised shifts, and fixed shifts in radians."""
    variables = states.labels(branches, "phase_shift")
    if not versions.has_phase_shifts(states.n):
        return variables, np.zeros(variables.shape)
    fixed = np.where(variables < 0, states.values(branches, "phase_shift"), 0.0)
    return variables, np.deg2rad(np.nan_to_num(fixed))


def add_voltage_law(n: pypsa.Network, horizon: pd.Index) -> None:
    """Add PyPSA's constraint: impedance times flow, plus phase shift, sums to 0 around a cycle."""
    branches, cycles = determine_topology(n)
    if not cycles.nnz:
        return
    states, entries = States(n, horizon, np.arange(len(horizon))), cycles.tocoo()
    is_ac = branches["bus0"].map(static(n, "Bus")["carrier"]) == "AC"
    impedance = branches["x_pu_eff"].where(is_ac, branches["r_pu_eff"]).to_numpy(dtype=float)
    labels = states.labels(branches.index, "s")[:, entries.row]
    coefficients, cycle = entries.data * impedance[entries.row], entries.col
    variables, fixed = phase_shifts(states, branches.index)
    shifts, is_variable = fixed @ cycles, variables[0, entries.row] >= 0
    labels = np.hstack([labels, variables[:, entries.row[is_variable]]])
    coefficients = np.append(coefficients, np.deg2rad(entries.data[is_variable]))
    cycle = np.append(cycle, cycle[is_variable])

    like = states.template(entry=range(len(cycle)))
    terms = {"vars": labels.reshape(like.shape), "coeffs": coefficients * VOLTAGE_LAW_SCALE}
    data = xr.Dataset(
        {name: (like.dims, np.broadcast_to(part, like.shape)) for name, part in terms.items()},
        like.coords,
    )
    by_cycle = xr.DataArray(cycle.astype(int), [like.indexes["entry"]], name="cycle")
    sums = linopy.LinearExpression(data.expand_dims("_term", -1), n.model).groupby(by_cycle).sum()
    rhs = states.template(cycle=range(cycles.shape[1]))
    rhs = rhs.copy(data=-VOLTAGE_LAW_SCALE * shifts.reshape(rhs.shape))
    n.model.add_constraints(sums, "=", rhs, name=VOLTAGE_LAW)
