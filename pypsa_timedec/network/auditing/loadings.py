"""The loadings of one grid after each outage."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse
from pypsa_timedec.core.security import BLOCK, STATES_PER_PASS
from pypsa_timedec.network.auditing.results import injections, read_results
from pypsa_timedec.network.outages.contingencies import Contingencies, GridOutages
from pypsa_timedec.network.outages.criteria import post_outage_limits
from pypsa_timedec.network.outages.physics import NOISE
from pypsa_timedec.network.outages.reserves import ports_of
from pypsa_timedec.network.tables import States, asset_index, times

#: An infinite floor would hide the later rows that are infinite too.
LARGEST_FLOOR = 1e38
#: A floor from a trial pass must admit the same rows again, despite rounding.
JUST_BELOW = 1 - 1e-9
ROW = np.dtype(
    [
        *((name, np.int64) for name in ("snapshot", "scenario", "outage", "branch")),
        *((name, float) for name in ("flow", "limit", "loading")),
    ]
)


class Worst:
    """The highest loadings so far. `floor` is what a new one must exceed."""

    def __init__(self, floor: float, top: int | None) -> None:
        self.floor, self._top = floor, top
        self._parts = [np.empty(0, ROW)]

    def floor_of(self, branches: Ints) -> Floats:
        return np.array(self.floor)

    def add(self, rows: np.ndarray) -> None:
        self._parts.append(rows[rows["loading"] > self.floor])
        if self._top is not None:
            self._parts = [self.rows()]
            if len(self._parts[0]) == self._top:
                self.floor = min(float(self._parts[0]["loading"][-1]), LARGEST_FLOOR)

    def raised_by(self, parts: Iterator[np.ndarray]) -> Worst:
        """Return a floor that the worst rows exceed, given some rows that will be added later."""
        trial = Worst(self.floor, self._top)
        for rows in parts if self._top is not None else ():
            trial.add(rows)
        return Worst(max(self.floor, trial.floor * JUST_BELOW), self._top)

    def rows(self) -> np.ndarray:
        rows = np.concatenate(self._parts)
        imbalance = np.where(rows["branch"] < 0, np.abs(rows["flow"]), 0.0)
        return rows[np.lexsort((-imbalance, -rows["loading"]))[: self._top]]


class WorstByBranch:
    def __init__(self, n_branches: int) -> None:
        self.loading = np.zeros(n_branches)

    def floor_of(self, branches: Ints) -> Floats:
        return self.loading[branches].clip(max=LARGEST_FLOOR)

    def add(self, rows: np.ndarray) -> None:
        rows = rows[rows["branch"] >= 0]
        np.maximum.at(self.loading, rows["branch"], rows["loading"])

    def raised_by(self, parts: Iterator[np.ndarray]) -> WorstByBranch:
        for rows in parts:
            self.add(rows)
        return self


class GridAudit:
    """Outages are numbered with the grid's branch outages first, then its generators and links.

    A case is a state with one outage, and has the number `state * n_outages + outage`.
    """

    def __init__(
        self,
        states: States,
        contingencies: Contingencies,
        part: GridOutages,
        moves: pd.DataFrame | None,
    ) -> None:
        grid, units = part.grid, contingencies.units_of(states.n, part.grid)
        self._states, self._grid, self._outages = states, grid, part.outages
        self._search = part.search
        self._results = read_results(states, grid)
        self._limits = post_outage_limits(states, contingencies, grid, self._results.nominal)
        self._names = contingencies.outages[part.ids].append(units)
        self._outage_ids = contingencies.outages.get_indexer(self._names)
        self._branch_ids = contingencies.branches.get_indexer(grid.branches)
        #: Each outage's place among the branch outages, or -1 for that of a unit.
        self._of_branches = np.append(np.arange(len(part.outages)), np.full(len(units), -1))
        self._lost_share = part.outages.lost(self._of_branches)
        if contingencies.slack_weights is not None:
            ports = ports_of(states, grid, units)
            self._failing_weights = (
                ports.bus[:, 0],
                contingencies.own_weights(states.n, grid, units, ports),
            )
        self._cases, self._losses, self._changes = self._changed_injections(units, moves)

    def loadings(self, worst: Worst | WorstByBranch) -> Iterator[np.ndarray]:
        """Yield rows in parts, skipping some that cannot exceed the worst so far."""
        yield from self._with_same_injections(worst)
        step = max(1, BLOCK // len(self._grid.buses))
        for first in range(0, len(self._cases), step):
            block = slice(first, first + step)
            response = self._shared_out(self._cases[block], self._losses[block].toarray())
            yield from self._with_changes(self._cases[block], self._changes[block] + response)

    def _with_same_injections(self, worst: Worst | WorstByBranch) -> Iterator[np.ndarray]:
        n_states = len(self._results.flows)
        for first in range(0, n_states, STATES_PER_PASS):
            states = np.arange(first, min(first + STATES_PER_PASS, n_states))
            # The large factors alone are quick to try, and set a floor for all the others.
            floor = worst.raised_by(self._above(worst, states[:1], is_exact=False))
            yield from self._above(floor, states, is_exact=True)

    def _above(
        self, worst: Worst | WorstByBranch, states: Ints, is_exact: bool
    ) -> Iterator[np.ndarray]:
        limits, floor = self._limits[states], worst.floor_of(self._branch_ids)
        limits = (
            np.where(np.isinf(limits), np.inf, times(limits, floor)) - self._results.losses[states]
        )
        certain = limits if is_exact else np.full_like(limits, np.inf)
        for found in self._search.overloads(self._results.flows[states], limits, certain):
            state = states[found.state]
            same = ~np.isin(state * len(self._names) + found.outage, self._cases)
            yield self._branch_rows(
                state[same], found.outage[same], found.branch[same], found.flow[same]
            )

    def _with_changes(self, cases: Ints, changes: Floats) -> Iterator[np.ndarray]:
        topology = self._grid.topology
        state, outage = np.divmod(cases, len(self._names))
        of_unit = self._of_branches[outage] < 0
        surplus = changes @ topology.members
        unbalanced: Mask = (np.abs(surplus) > NOISE) & of_unit[:, None]
        case, area = np.nonzero(unbalanced)
        yield self._rows(state[case], outage[case], -1, surplus[case, area], 0.0, np.inf)

        flows = self._outages.redistribute(
            self._results.flows[state] + topology.flows(changes), self._of_branches[outage]
        )
        # An unbalanced area has no flows: they would depend on the choice of a slack bus.
        defined = ~unbalanced[:, topology.area[topology.bus0]]
        case, branch = np.nonzero(np.isfinite(self._limits[state]) & defined)
        yield self._branch_rows(state[case], outage[case], branch, flows[case, branch])

    def _branch_rows(self, state: Ints, outage: Ints, branch: Ints, flow: Floats) -> np.ndarray:
        left = 1 - self._lost_share[outage, branch] if len(outage) else np.empty(0)
        limit = self._limits[state, branch]
        load = np.abs(flow) + self._results.losses[state, branch]
        loading = np.divide(load, limit, out=np.where(load > NOISE, np.inf, 0.0), where=limit != 0)
        rows = self._rows(
            state, outage, self._branch_ids[branch], flow * left, limit * left, loading
        )
        return rows[left > 0]

    def _rows(self, state: Ints, outage: Ints, *fields: np.ndarray | float) -> np.ndarray:
        case = self._states.snapshot[state], self._states.scenario[state], self._outage_ids[outage]
        return np.asarray(np.rec.fromarrays(np.broadcast_arrays(*case, *fields), dtype=ROW))

    def _changed_injections(
        self, units: pd.MultiIndex, moves: pd.DataFrame | None
    ) -> tuple[Ints, Sparse, Sparse]:
        """Return the cases in which injections change, and by bus the lost and total changes."""
        parts = [self._lost(units)] + ([] if moves is None or moves.empty else [self._moved(moves)])
        cases = np.unique(np.concatenate([case for case, _, _ in parts]))
        shape = len(cases), len(self._grid.buses)
        lost, *moved = (
            sp.csr_array((change, (np.searchsorted(cases, case), bus)), shape=shape)
            for case, bus, change in parts
        )
        return cases, lost, sum(moved, lost)

    def _lost(self, units: pd.MultiIndex) -> tuple[Ints, Ints, Floats]:
        """Return the case, the bus and the change of each injection that an outage ends."""
        n, lost = self._states.n, injections(self._states, self._grid, units)
        tables = [
            n.components[c].dynamic["p0" if c == "Link" else "p"] for c in units.unique("component")
        ]
        if any(table.empty for table in tables) or np.isnan(lost.power).any():
            raise ValueError("The network has no dispatch to audit. Solve it first.")
        state, terminal = np.indices(lost.power.shape).reshape(2, -1)
        case = state * len(self._names) + len(self._outages) + lost.asset[terminal]
        return case, lost.bus[terminal], -lost.power.ravel()

    def _shared_out(self, case: Ints, changes: Floats) -> Floats:
        """Return the distributed slack's response to the loss of the failed units' injections."""
        weights, unit = self._outages.slack_weights, case % len(self._names) - len(self._outages)
        if not weights.any() or not (hit := np.flatnonzero(unit >= 0)).size:
            return np.zeros_like(changes)
        bus, own = self._failing_weights
        left = np.tile(weights, (len(hit), 1))
        left[np.arange(len(hit)), bus[unit[hit]]] -= own[unit[hit]]
        response = np.zeros_like(changes)
        response[hit] = self._grid.topology.shared_out(changes[hit], left) - changes[hit]
        return response

    def _moved(self, moves: pd.DataFrame) -> tuple[Ints, Ints, Floats]:
        """Return the case, bus and change of each move on this grid. A failed unit cannot move."""
        states, n = self._states, self._states.n
        snapshots = states.horizon[states.positions].to_flat_index()
        snapshot = snapshots.get_indexer(pd.Index(list(moves["snapshot"]), tupleize_cols=False))
        scenario = n.scenarios.get_indexer(moves["scenario"]) if n.has_scenarios else 0
        outages = pd.MultiIndex.from_frame(moves[["outage_component", "outage"]])
        component = moves.get("component", pd.Series("Generator", moves.index))
        movers = asset_index(
            list(zip(component, moves.get("name", moves.get("generator")), strict=True))
        )
        outage = self._names.get_indexer(outages)
        here = (snapshot >= 0) & (outage >= 0) & (outages.to_numpy() != movers.to_numpy())
        state = (snapshot * states.n_scenarios + scenario)[here]
        unit, units = movers[here].factorize()
        ports = ports_of(states, self._grid, asset_index(list(units)))
        case = np.repeat(state * len(self._names) + outage[here], ports.bus.shape[1])
        change = moves["change"].to_numpy()[here, None] * ports.gain[state, unit]
        return case, ports.bus[unit].ravel(), change.ravel()
