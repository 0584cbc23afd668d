"""Gather the results of several stretches in one network."""

from __future__ import annotations

import pandas as pd
import pypsa


def copy_results(n: pypsa.Network, parts: list[pypsa.Network], owned: list[pd.Index]) -> None:
    """Put each part's results on its own snapshots into `n`."""
    for c in n.components.values():
        if c.name == "SubNetwork":
            continue
        inputs = c.defaults.index[c.defaults["status"].str.startswith("Input")]
        solved = [part.components[c.name] for part in parts]
        for column in solved[0].static.columns.difference(inputs):
            c.static[column] = solved[0].static[column]
        for name in dict.fromkeys(
            name for part in solved for name in part.dynamic if name not in inputs
        ):
            tables = [
                part.dynamic[name].loc[own]
                for part, own in zip(solved, owned, strict=True)
                if name in part.dynamic and not part.dynamic[name].empty
            ]
            if tables:
                new, old = pd.concat(tables), c.dynamic.get(name, pd.DataFrame())
                merged = new if old.empty else new.combine_first(old)[new.columns]
                c.dynamic[name] = merged.reindex(n.snapshots).fillna(0.0)
    period = owned[-1][-1][0] if n.has_periods else None
    n.determine_network_topology(period, skip_isolated_buses=True)
