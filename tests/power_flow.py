"""PyPSA's own linear power flow after an outage, with the elements really removed."""

import numpy as np
import pandas as pd
import pytest

#: The time series that holds each kind of unit's result.
RESULTS = {"Generator": "p", "StorageUnit": "p", "Link": "p0"}


def flows_after(n, members, weights=None, moves=None):
    """Return snapshots by branches, for a grid that stays connected and has lossless links."""
    n.model.solver_model = None
    m, lost = n.copy(), 0.0
    for component, attribute in RESULTS.items():
        if len(n.components[component].static):
            m.components[component].dynamic["p_set"] = (
                n.components[component].dynamic[attribute].copy()
            )
    shifts = n.get_switchable_as_dense("Transformer", "phase_shift")
    if "phase_shift_opt" in n.transformers_t:
        shifts.update(n.transformers_t["phase_shift_opt"])
    for move in [] if moves is None else moves.itertuples():
        is_shift = move.component == "Transformer"
        table = shifts if is_shift else m.components[move.component].dynamic["p_set"]
        table.loc[move.snapshot, move.name] += move.change
    for component, name in members:
        if component in ("Generator", "StorageUnit", "Load"):
            own = n.components[component]
            lost += own.dynamic["p"][name] * own.static.at[name, "sign"]
        m.remove(component, name)
    if weights is not None:
        left = weights[weights.index.isin(m.generators.index)]
        m.generators_t.p_set[left.index] += np.outer(
            lost * np.ones(len(n.snapshots)), left / left.sum()
        )
    planned = m.generators_t.p_set.copy()
    # PyPSA's power flow reads only the static phase shift.
    for snapshot in m.snapshots if len(shifts.columns) else [None]:
        if snapshot is not None:
            m.transformers["phase_shift"] = shifts.loc[snapshot]
        m.lpf(snapshot)
    slack = (m.generators_t.p - planned).abs().max().max()
    assert slack == pytest.approx(0, abs=1e-2), "the slack generator had to restore the balance"
    return pd.concat({"Line": m.lines_t.p0, "Transformer": m.transformers_t.p0}, axis=1)


def assert_audit_has(audit, outage, flows):
    rows = audit[(audit["outage"] == outage) & audit["branch"].notna()]
    assert len(rows) > flows.size / 2
    expected = [
        flows.at[row.snapshot, (row.branch_component, row.branch)] for row in rows.itertuples()
    ]
    assert rows["flow"].tolist() == pytest.approx(expected, abs=1e-3)
