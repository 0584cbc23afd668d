"""A sparse DC power flow and an N-1 feasibility check that share no code with the package.

They take one connected grid of lines, generators and loads. Flows are unknowns beside the angles,
so a reactance may be zero.
"""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import splu


def equations(n, lines):
    """Each line's voltage law, then each bus's balance, in flows and all angles but the first."""
    count, at = len(lines), n.buses.index.get_indexer
    ends = np.tile(np.arange(count), 2), np.r_[at(lines.bus0), at(lines.bus1)]
    incidence = sp.csc_array((np.repeat([1.0, -1.0], count), ends), (count, len(n.buses)))
    reactance = sp.diags_array((lines.x / lines.x.abs().median()).to_numpy())
    return sp.block_array([[reactance, -incidence[:, 1:]], [incidence.T, None]], format="csr")


def flow_solver(n, lines):
    """Return the flows as a function of the right-hand side. The first bus is the slack."""
    matrix, count = equations(n, lines), len(lines)
    rows = np.delete(np.arange(matrix.shape[0]), count)
    factors = splu(matrix[rows].tocsc())
    return lambda right: factors.solve(right[rows])[:count]


def by_bus(n, values, buses):
    return values.groupby(buses).sum().reindex(n.buses.index, fill_value=0.0).to_numpy()


def flow_without(n, snapshot, outage, branch):
    """The flow on `branch` under the written dispatch, in a grid that lacks the line `outage`."""
    lines = n.lines.drop(outage)
    injection = by_bus(n, n.generators_t.p.loc[snapshot], n.generators.bus)
    injection = injection - by_bus(n, n.loads_t.p_set.loc[snapshot], n.loads.bus)
    assert abs(injection.sum()) < 1e-2
    flows = flow_solver(n, lines)(np.r_[np.zeros(len(lines)), injection])
    return flows[lines.index.get_loc(branch)]


def is_bridge(n):
    ends = list(zip(n.lines.bus0, n.lines.bus1, strict=True))
    bridges = set(map(frozenset, nx.bridges(nx.MultiGraph(ends))))
    return np.array([frozenset(pair) in bridges for pair in ends])


def violated_rows(n, flows):
    """For each line that some outage overloads, the row that gives its flow after the worst one."""
    count, solve = len(flows), flow_solver(n, n.lines)
    lines, outages = np.arange(count), np.flatnonzero(~is_bridge(n))
    worst, culprit, factor = np.zeros(count), np.zeros(count, int), np.zeros(count)
    for block in np.array_split(outages, len(outages) // 64 + 1):
        # An outage is like a voltage source in the line that just cancels its flow.
        own = block, np.arange(len(block))
        sources = np.zeros((count + len(n.buses), len(block)))
        sources[own] = 1.0
        loops = solve(sources)
        factors = -loops / loops[own]
        after = np.abs(flows[:, None] + factors * flows[block])
        pick = after.argmax(axis=1)
        is_worse = after[lines, pick] > worst
        worst[is_worse] = after[lines, pick][is_worse]
        culprit[is_worse], factor[is_worse] = block[pick][is_worse], factors[lines, pick][is_worse]
    rows = sp.eye_array(count) + sp.coo_array((factor, (lines, culprit)), (count, count))
    over = np.flatnonzero(worst > n.lines.s_nom.to_numpy() + 1e-4)
    return rows.tocsr()[over], over


def has_dispatch(n, snapshot, secure):
    """Whether one snapshot, free of ramps, can keep the normal or also the post-outage limits.

    The LP moves as little power as it can, and gains post-outage rows until none is violated.
    """
    count, buses, limit = len(n.lines), len(n.buses), n.lines.s_nom.to_numpy()
    load = by_bus(n, n.loads_t.p_set.loc[snapshot], n.loads.bus)
    capacity = by_bus(n, n.generators.p_nom, n.generators.bus)
    # The variables are flows, angles, and each bus's export and import.
    exports = sp.eye_array(count + buses, buses, k=-count)
    equalities = sp.hstack([equations(n, n.lines), -exports, exports])
    least, most, free = -load, capacity - load, np.full(buses - 1, np.inf)
    lower = np.r_[-limit, -free, least.clip(0), (-most).clip(0)]
    upper = np.r_[limit, free, most.clip(0), (-least).clip(0)]
    cost = np.r_[np.zeros(count + buses - 1), np.ones(2 * buses)]
    rows, limits = sp.csr_array((0, len(cost))), np.zeros(0)
    while True:
        result = linprog(
            cost, rows, limits, equalities, np.zeros(count + buses), np.c_[lower, upper]
        )
        assert result.status in (0, 2), result.message
        if result.status == 2 or not secure:
            return result.status == 0
        new, over = violated_rows(n, result.x[:count])
        if not len(over):
            return True
        new.resize(len(over), len(cost))
        rows, limits = sp.vstack([rows, new, -new]), np.r_[limits, limit[over], limit[over]]
