"""Values that stand in while PyPSA builds its model, and give the right rows in less time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.network.grid import has_no_circuit
from pypsa_timedec.network.tables import COMMITTABLE, PASSIVE


@contextmanager
def stand_ins(n: pypsa.Network, horizon: pd.Index) -> Iterator[None]:
    """Use the stand-ins for a while. The dependent values must have been calculated."""
    changes = {c: _impedances(n.components[c].static) for c in PASSIVE}
    if horizon[0] == n.snapshots[0]:  # A later start reads the earlier statuses.
        changes |= {c: _minimum_times(n.components[c].static, len(horizon)) for c in COMMITTABLE}
    changes = {c: new for c, new in changes.items() if not new.empty}
    before = {c: n.components[c].static.loc[new.index, new.columns] for c, new in changes.items()}
    try:
        _assign(n, changes)
        yield
    finally:
        _assign(n, before)


def _minimum_times(units: pd.DataFrame, count: int) -> pd.DataFrame:
    """PyPSA adds a term for each step of the longest time, even beyond the `count` snapshots."""
    units = units[units["committable"].astype(bool)]
    shorter = pd.DataFrame(index=units.index)
    for way in ("up", "down"):
        least, before = units[f"min_{way}_time"], units[f"{way}_time_before"]
        excess = (least - count - 1).clip(lower=0)
        shorter[least.name] = least - excess
        shorter[before.name] = (before - excess).clip(lower=before.clip(upper=1))
    return shorter[(shorter != units[shorter.columns]).any(axis=1)]


def _impedances(branches: pd.DataFrame) -> pd.DataFrame:
    """PyPSA reads a reactance of 0/0 as zero, and an infinite resistance spoils its losses.

    It also leaves the flow on a self-loop to chance, unless that has an impedance.
    Version 1.3 keeps an inactive branch in its cycles, where it acts as a short circuit.
    """
    is_open = has_no_circuit(branches) | ~branches["active"].to_numpy(dtype=bool)
    loose = (branches["bus0"] == branches["bus1"]) & (is_open | (branches["x"] == 0))
    resistance = branches["r"].where(np.isfinite(branches["r"]), 0.0)
    table = pd.DataFrame({"type": "", "x": np.inf, "r": resistance})
    table.loc[loose, ["x", "r"]] = 1.0
    return table[is_open | loose]


def _assign(n: pypsa.Network, values: dict[str, pd.DataFrame]) -> None:
    for component, table in values.items():
        for column in table:
            n.components[component].static.loc[table.index, column] = table[column]
    if values.keys() & set(PASSIVE):
        n.calculate_dependent_values()
