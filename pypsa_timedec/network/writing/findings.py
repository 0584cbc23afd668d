"""A run's security findings as tables, in the network's own names."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.tables import (
    COMMITTABLE,
    States,
    assets_of,
    flagged,
    static,
    static_column,
)
from timedec_core.arrays import Floats, Ints
from timedec_core.security.corrective import Moves
from timedec_core.security.exposure import Excesses

INFEASIBILITY_COLUMNS = ["constraint", "snapshot", "name", "outage", "amount"]
Found = TypeVar("Found", Moves, Excesses)
LEVELS = {"StorageUnit": "state_of_charge", "Store": "e"}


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

    def cuts(self, tags: np.ndarray, duals: Floats) -> pd.DataFrame:
        table = self.cases(tags["snapshot"], tags["scenario"], tags["outage"], tags["branch"])
        return table.assign(mu=duals).rename_axis("contingency")

    def moves(self, parts: Iterable[Moves]) -> pd.DataFrame:
        moves = _joined(Moves, parts)
        order = np.lexsort((moves.outage, moves.scenario, moves.snapshot))
        moves = Moves._make(field[order] for field in moves)
        generators = self.contingencies.redispatch.index[moves.generator]
        return self.cases(*moves[:3]).assign(generator=generators, change=moves.change)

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

    def generation(self) -> pd.DataFrame:
        """Return the written generation by carrier; with scenarios, its expected value."""
        n, generators = self.n, assets_of(self.n, ("Generator",))
        power = self._expected(generators, "p") * static_column(n, generators, "sign").astype(float)
        carriers = static_column(n, generators, "carrier")
        return pd.DataFrame(power.T, columns=self.horizon).groupby(carriers).sum().T

    def storage(self) -> pd.DataFrame:
        """Return the output and the level of all storage on the grid, or nothing if it has none.

        A store on another bus need not hold energy: it may count CO2.
        """
        n, buses = self.n, static(self.n, "Bus")
        grid = buses.index[buses["carrier"].isin(["AC", "DC"])]
        parts = []
        for component, level in LEVELS.items():
            assets = assets_of(n, (component,))
            assets = assets[pd.Index(static_column(n, assets, "bus")).isin(grid)]
            if len(assets):
                power = self._expected(assets, "p") * static_column(n, assets, "sign").astype(float)
                parts.append(np.nansum([power, self._expected(assets, level)], axis=2).T)
        return pd.DataFrame(sum(parts), self.horizon, ["p", "level"]) if parts else pd.DataFrame()

    def commitment(self) -> pd.DataFrame:
        """Return the written status by committable unit; with scenarios, its expected value."""
        units = flagged(self.n, COMMITTABLE, "committable")
        names = [name if c == "Generator" else f"{c} {name}" for c, name in units]
        return pd.DataFrame(
            self._expected(units, "status"), self.horizon, pd.Index(names, name="unit")
        )

    def _expected(self, assets: pd.MultiIndex, attribute: str) -> Floats:
        n, count = self.n, len(self.horizon)
        values = States(n, self.horizon, np.arange(count)).values(assets, attribute)
        weights = n.scenario_weightings["weight"].to_numpy() if n.has_scenarios else np.ones(1)
        return np.asarray(weights @ values.reshape(count, len(weights), len(assets)))


def _joined(kind: type[Found], parts: Iterable[Found]) -> Found:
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
