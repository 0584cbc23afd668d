"""Build the problem from several smaller PyPSA models, each for a stretch of sub-horizons."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core import Cuts, Outcome, Unscaled
from pypsa_timedec.core.arrays import Floats, Ints
from pypsa_timedec.core.workers import Call, Pool, return_freed_memory
from pypsa_timedec.network.context import CallersOptions
from pypsa_timedec.network.model import Description
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.private import adopt_run
from pypsa_timedec.network.reading.cycles import determine_topology, is_large_grid
from pypsa_timedec.network.reading.keys import ModelKeys
from pypsa_timedec.network.reading.recipe import Recipe
from pypsa_timedec.network.stretches.joining import Placement, join, joined_keys, joined_moves
from pypsa_timedec.network.stretches.stretch import Stretch, held_snapshots, row_reach
from pypsa_timedec.network.subnetwork import subnetwork
from pypsa_timedec.network.tables import CAPACITIES
from pypsa_timedec.network.verification import Verification
from pypsa_timedec.network.writing.solution import Solved


class Stretches:
    sense = 1.0

    def __init__(
        self,
        n: pypsa.Network,
        horizon: pd.Index,
        contingencies: Contingencies,
        recipe: Recipe,
        starts: Ints,
        pool: Pool,
    ) -> None:
        self._n, self._horizon, self._pool = n, horizon, pool
        self._contingencies, self._recipe = contingencies, recipe
        self._context = CallersOptions()
        self._bounds = list(zip(starts, [*starts[1:], len(horizon)], strict=True))
        self._reach = row_reach(n, horizon)
        self._placements: list[Placement] = []
        self.move_weights: Floats = np.empty(0)
        self._keys: ModelKeys

    def build(self) -> Unscaled:
        calls = [
            Call(partial(self._stretch, k, quiet=k > 0), "problem")
            for k in range(len(self._bounds))
        ]
        parts = self._pool.run(calls)
        unscaled, self._placements = join(parts, len(self._horizon))
        if self._recipe.market is not None:
            self.move_weights = joined_moves(parts, self._placements)
        if self._recipe.needs_keys:
            self._keys = joined_keys(parts, self._placements, unscaled.program)
        del parts
        return_freed_memory()
        return unscaled

    def model_keys(self) -> ModelKeys:
        return self._keys

    def write(self, solved: Solved, tolerance: float) -> Verification:
        calls = [
            Call(partial(self._stretch, k), "solved", (_part_of(solved, at), k == 0))
            for k, at in enumerate(self._placements)
        ]
        parts, verifications = map(list, zip(*self._pool.run(calls, timed=False), strict=True))
        verification = Verification.joined(verifications)
        verification.confirm(solved.cost, tolerance)
        copy_results(self._n, parts, [self._horizon[start:stop] for start, stop in self._bounds])
        adopt_run(self._n, parts[0], solved.cost)
        return verification

    def note_failure(self, outcome: Outcome) -> None:
        """There is no model of the whole horizon."""

    def describe(self, rows: Ints) -> list[Description]:
        found: dict[int, Description] = {}
        for k, at in enumerate(self._placements):
            local = np.flatnonzero(np.isin(at.rows, [row for row in rows if row not in found]))
            if local.size:
                names = self._pool.run([Call(partial(self._stretch, k), "describe", (local,))])[0]
                found.update(zip(at.rows[local].tolist(), names, strict=True))
        return [found[row] for row in rows.tolist()]

    def describe_column(self, column: int, side: int | None = None) -> Description:
        for k, at in enumerate(self._placements):
            if (local := np.flatnonzero(at.columns == column)).size:
                call = Call(partial(self._stretch, k), "describe_column", (int(local[0]), side))
                found: Description = self._pool.run([call], timed=False)[0]
                return found
        raise IndexError(column)

    def _stretch(self, k: int, quiet: bool = True) -> Stretch:
        n, horizon, reach, (start, stop) = self._n, self._horizon, self._reach, self._bounds[k]
        held = held_snapshots(horizon, start, stop, reach)
        # A horizon that starts late reads the results just before it.
        first = n.snapshots.get_loc(horizon[0])
        earlier = n.snapshots[max(first - reach, 0) : first]
        part = subnetwork(n, earlier[~earlier.isin(horizon[held])].append(horizon[held]))
        _adopt_capital_costs(part, n)
        own = (held >= start) & (held < stop)
        market = self._recipe.market
        return Stretch(
            part,
            part.snapshots[-len(held) :],
            held,
            own,
            self._contingencies,
            replace(self._recipe, market=market and market.on(horizon[held])),
            self._context,
            quiet,
        )


def _adopt_capital_costs(part: pypsa.Network, n: pypsa.Network) -> None:
    """PyPSA spreads an overnight cost over a network's snapshots, of which `part` has fewer."""
    for component, nominal in CAPACITIES.items():
        table = part.components[component].static
        if table[f"{nominal}_extendable"].any() and table["overnight_cost"].notna().any():
            table["capital_cost"] = n.components[component].capital_cost
            table["overnight_cost"] = np.nan


def _part_of(solved: Solved, at: Placement) -> Solved:
    reduced_cost = np.where(at.own | at.timeless, solved.reduced_cost[at.columns], 0.0)
    return solved._replace(
        x=solved.x[at.columns],
        y=solved.y[at.rows],
        reduced_cost=reduced_cost,
        cuts=Cuts.join([], 0),
    )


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
    if is_large_grid(n):
        determine_topology(n)
        return
    period = owned[-1][-1][0] if n.has_periods else None
    n.determine_network_topology(period, skip_isolated_buses=True)
