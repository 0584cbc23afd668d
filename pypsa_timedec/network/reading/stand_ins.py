"""Impedances that let PyPSA build the right rows for branches that join nothing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.network.grid import has_no_circuit
from pypsa_timedec.network.tables import PASSIVE

CHANGED = ["type", "x", "r"]


@contextmanager
def stand_in_impedances(n: pypsa.Network) -> Iterator[None]:
    """Use the stand-ins for a while. The dependent values must have been calculated."""
    changes = {c: new for c in PASSIVE if not (new := _stand_ins(n.components[c].static)).empty}
    originals = {c: n.components[c].static.loc[new.index, CHANGED] for c, new in changes.items()}
    try:
        _assign(n, changes)
        yield
    finally:
        _assign(n, originals)


def _stand_ins(branches: pd.DataFrame) -> pd.DataFrame:
    """PyPSA reads a reactance of 0/0 as zero, and an infinite resistance spoils its losses.

    It also leaves the flow on a self-loop to chance, unless that has an impedance.
    """
    is_open = has_no_circuit(branches)
    loose = (branches["bus0"] == branches["bus1"]) & (is_open | (branches["x"] == 0))
    resistance = branches["r"].where(np.isfinite(branches["r"]), 0.0)
    stand_ins = pd.DataFrame({"type": "", "x": np.inf, "r": resistance})
    stand_ins.loc[loose, ["x", "r"]] = 1.0
    return stand_ins[is_open | loose]


def _assign(n: pypsa.Network, values: dict[str, pd.DataFrame]) -> None:
    for component, table in values.items():
        for column in CHANGED:
            n.components[component].static.loc[table.index, column] = table[column]
    if values:
        n.calculate_dependent_values()
