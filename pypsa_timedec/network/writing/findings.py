"""A run's security findings as tables, in the network's own names."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core import Cuts
from pypsa_timedec.core.arrays import Floats, Ints
from pypsa_timedec.core.security import Excesses, Moves
from pypsa_timedec.network.auditing.results import injections
from pypsa_timedec.network.grid import active_assets
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.tables import MULTIPORTS, ONE_PORTS

INFEASIBILITY_COLUMNS = ["constraint", "snapshot", "name", "outage", "amount"]
Entries = TypeVar("Entries", Moves, Excesses)


@dataclass(frozen=True)
class Findings:
    n: pypsa.Network
    horizon: pd.Index
    contingencies: Contingencies

    def cases(
        self, snapshot: Ints, scenario: Ints, outage: Ints, branch: Ints | None = None
    ) -> pd.DataFrame:
        """Name each case. The branch -1 stands for an area's power balance."""
        table = pd.DataFrame({"snapshot": self.horizon.to_flat_index()[snapshot]})
        if self.n.has_scenarios:
            table["scenario"] = self.n.scenarios[scenario]
        for column, assets, ids in [
            ("outage", self.contingencies.outages, outage),
            ("branch", self.contingencies.branches, branch),
        ]:
            if ids is not None:
                for label, level in [(f"{column}_component", "component"), (column, "name")]:
                    table[label] = np.array([*assets.get_level_values(level), None])[ids]
        return table

    def tag_axes(self) -> list[pd.Index]:
        """Return the snapshots, scenarios, outages and branches that tags count."""
        scenarios = self.n.scenarios if self.n.has_scenarios else pd.RangeIndex(1)
        return [self.horizon, scenarios, self.contingencies.outages, self.contingencies.branches]

    def cuts(self, tags: np.ndarray, duals: Floats) -> pd.DataFrame:
        table = self.cases(tags["snapshot"], tags["scenario"], tags["outage"], tags["branch"])
        return table.assign(mu=duals).rename_axis("contingency")

    def security_rows(self, cuts: Cuts, flows: Floats, limits: Floats) -> pd.DataFrame:
        table = self.cuts(cuts.tags, cuts.dual)
        return table.assign(flow=flows, limit=limits, rent=np.abs(cuts.dual) * limits)

    def moves(self, parts: Iterable[Moves]) -> pd.DataFrame:
        moves = _joined(Moves, parts)
        order = np.lexsort((moves.outage, moves.scenario, moves.snapshot))
        moves = Moves._make(field[order] for field in moves)
        units = self.contingencies.redispatch.index[moves.unit]
        component, name = (units.get_level_values(level) for level in (0, 1))
        table = self.cases(*moves[:3]).assign(generator=name, change=moves.change)
        return table.assign(component=component, name=name)

    def islands(self) -> pd.DataFrame:
        """Whatever feeds in counts as generation, and whatever draws power as load."""
        parts = [(*np.empty((3, 0), dtype=int), *np.empty((2, 0)))]
        for part in self.contingencies.grids:
            if len(part.splitting):
                states = part.grid.states(self.n, self.horizon)
                assets = active_assets(self.n, ONE_PORTS + MULTIPORTS, part.grid.period)
                fed = injections(states, part.grid, assets, part.islands.sum(axis=0) > 0)
                within, power = part.islands.T.tocsr()[fed.bus], np.nan_to_num(fed.power)
                state, outage = np.indices((len(states), len(part.splitting))).reshape(2, -1)
                case = states.snapshot[state], states.scenario[state], part.splitting[outage]
                parts.append(
                    (*case, *(((way * power).clip(min=0) @ within).ravel() for way in (-1, 1)))
                )
        snapshot, scenario, outage, load, generation = map(np.concatenate, zip(*parts, strict=True))
        return self.cases(snapshot, scenario, outage).assign(load=load, generation=generation)

    def overloads(self, parts: Iterable[Excesses]) -> pd.DataFrame:
        """Keep each branch's worst outage in each state, and list the largest amount first."""
        table = pd.DataFrame(_joined(Excesses, parts)._asdict())
        table = table.sort_values("amount", ascending=False, kind="stable")
        worst = table.drop_duplicates(["snapshot", "scenario", "branch"])
        *case, amount = (worst[column].to_numpy() for column in worst)
        return self.cases(*case).assign(amount=amount)

    def infeasibilities(
        self,
        rows: list[tuple[str, dict[str, Any]]],
        amounts: Floats,
        tags: np.ndarray,
        cut_amounts: Floats,
    ) -> pd.DataFrame:
        """List the failing rows, then the failing cuts, each with the largest amount first."""
        records = [
            _named(*rows[k]) | {"amount": abs(amounts[k])}
            for k in np.argsort(-np.abs(amounts), kind="stable")
        ]
        cuts = self.cuts(tags, cut_amounts).sort_values("mu", ascending=False)
        for cut in cuts.drop_duplicates(cuts.columns.drop("mu")).to_dict("records"):
            kind = "balance" if pd.isna(cut["branch"]) else f"limit of {cut['branch_component']}"
            cut |= {"constraint": f"post-outage {kind}", "name": cut["branch"], "amount": cut["mu"]}
            records.append(cut | {"outage": f"{cut['outage_component']} {cut['outage']}"})
        columns = INFEASIBILITY_COLUMNS + ["scenario"] * self.n.has_scenarios + ["coordinates"]
        return pd.DataFrame([[row.get(c) for c in columns] for row in records], columns=columns)


def overload_energy(n: pypsa.Network, overloads: pd.DataFrame) -> float:
    """Return the sum of the overloads in MWh; with scenarios, its expected value."""
    snapshots = pd.Index(list(overloads["snapshot"]), tupleize_cols=False)
    hours = n.snapshot_weightings["generators"].to_numpy(float)
    hours = hours[n.snapshots.to_flat_index().get_indexer(snapshots)]
    if n.has_scenarios:
        hours = hours * n.scenario_weightings["weight"][overloads["scenario"]].to_numpy(float)
    return float(hours @ overloads["amount"].to_numpy(float))


def _joined(kind: type[Entries], parts: Iterable[Entries]) -> Entries:
    """Both kinds have four ids and an amount."""
    none = (*np.empty((4, 0), dtype=np.int64), np.empty(0))
    return kind(*map(np.concatenate, zip(none, *parts, strict=True)))


def _named(constraint: str, place: dict[str, Any]) -> dict[str, Any]:
    """Dimensions without a column, as of the user's own constraints, are listed as text."""
    others = [
        f"{dim}={at}" for dim, at in place.items() if dim not in ("snapshot", "name", "scenario")
    ]
    known = {dim: at for dim, at in place.items() if dim in ("snapshot", "name", "scenario")}
    return known | {"constraint": constraint, "coordinates": ", ".join(others) or None}
