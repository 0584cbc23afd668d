"""What the log says about a network that has no optimum."""

from typing import Any

import pandas as pd


def unbounded_advice(variable: tuple[str, dict[str, Any]] | None) -> str:
    """Say what runs away, given the name and the coordinates of its variable."""
    if variable is None:
        return "The cost is unbounded. Look for unlimited capacities that earn money."
    name, where = variable
    asset = f" of '{where['name']}'" if "name" in where else ""
    return (
        f"The cost is unbounded: {name}{asset} earns money without limit. "
        "Give it a maximum size, or a higher cost."
    )


def advice(infeasibilities: pd.DataFrame) -> str:
    """Say where an infeasible network fails, and what to try."""
    if infeasibilities.empty:
        return (
            "The network is infeasible. Try `n.optimize.add_load_shedding()`, and with committable "
            "units check their minimum outputs, times and initial states."
        )
    lines = ["The network is infeasible; `n.timedec.infeasibilities` lists where."]
    for row in infeasibilities.head(3).itertuples():
        parts = [row.constraint, pd.notna(row.name) and f"'{row.name}'"]
        parts += [
            pd.notna(row.outage) and f"after the loss of {row.outage}",
            pd.notna(row.snapshot) and f"at {row.snapshot}",
        ]
        lines.append(f"  {' '.join(part for part in parts if part)} is missed by {row.amount:.4g}")
    remedies = "`n.optimize.add_load_shedding()`"
    if infeasibilities["outage"].notna().any():
        remedies += ", a higher `emergency_rating` or `redispatch_limit`, or fewer outages"
    else:
        remedies += ", or relaxing these constraints"
    return "\n".join(
        [*lines, f"Amounts are in MW, or in the constraint's own unit. Try {remedies}."]
    )
