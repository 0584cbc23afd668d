"""Copies of a network on some of its snapshots."""

from __future__ import annotations

import copy

import pandas as pd
import pypsa

from pypsa_timedec.network.private import forget_model, notes, restore_references


def subnetwork(n: pypsa.Network, snapshots: pd.Index) -> pypsa.Network:
    """Return an independent network without a model.

    `n.copy(snapshots=...)` adds every component anew, and refuses stochastic networks
    and those that hold a solver. Seeding `deepcopy` with the sliced tables does neither.
    """
    rows = n.snapshots.get_indexer(snapshots)
    source = copy.copy(n)
    forget_model(source)
    memo: dict[int, object] = {id(v): None for k, v in notes(n).items() if k.startswith("timedec")}
    for c in n.components.values():
        for table in c.dynamic.values():
            memo[id(table)] = (
                table.iloc[rows].copy() if len(table) == len(n.snapshots) else table.copy()
            )
    part = memo[id(n)] = type(n).__new__(type(n))
    vars(part).update(copy.deepcopy(vars(source), memo))
    restore_references(part)
    part.c.sub_networks.static = part.c.sub_networks.static.iloc[:0]
    part.set_snapshots(snapshots)
    for name in [name for name in notes(part) if name.startswith("timedec")]:
        del notes(part)[name]
    return part
