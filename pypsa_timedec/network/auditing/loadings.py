"""The loadings of one grid after each outage."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.security import BLOCK, STATES_PER_PASS
from pypsa_timedec.network.auditing.results import injections, read_results
from pypsa_timedec.network.auditing.worst import ROW, Worst, WorstByBranch
from pypsa_timedec.network.names import places_of
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.outages.criteria import SHORT_TERM, check_response, lost_units
from pypsa_timedec.network.outages.physics import NOISE
from pypsa_timedec.network.outages.placing import GridOutages
from pypsa_timedec.network.outages.reserves import links_of
from pypsa_timedec.network.outages.units import buffered_buses, ports_of
from pypsa_timedec.network.tables import States, asset_index, times

#: The stage of a row about the intact grid.
INTACT = 0
#: Cases, a bus or a branch for each, and the amounts.
Changes = tuple[Ints, Ints, Floats]


class GridAudit:
    """A case is a state with one outage, and has the number `state * n_outages + outage`.

    At the `stage` of the short-term rating, no move has been made yet.
    """

    def __init__(
        self, states: States, contingencies: Contingencies, part: GridOutages,
        moves: pd.DataFrame | None, stage: int,
    ) -> None:  # fmt: skip
        grid, rating = (
            part.grid,
            contingencies.short_term if stage == SHORT_TERM else contingencies.emergency,
        )
        assert rating is not None
        self._states, self._part, self._grid, self._stage = states, part, grid, stage
        self._outages, self._search = part.outages, part.search
        self._results = read_results(states, grid)
        self._limits = rating.limits(states, grid, self._results.nominal)
        self._names = contingencies.outages[part.ids]
        self._branch_ids = places_of(grid.branches, contingencies.branches)
        self._lost_share = part.outages.lost(np.arange(len(part.outages)))
        if contingencies.slack_weights is not None or stage == SHORT_TERM:
            ports = ports_of(states, grid, part.units, buffered_buses(states.n, grid))
            check_response(part, contingencies, ports, stage)
        self._find_changes(None if stage == SHORT_TERM else moves)

    def intact(self) -> np.ndarray:
        """Return the loadings before any outage, against the normal limits."""
        results, per_unit = self._results, self._states.values(self._grid.branches, "s_max_pu")
        state, branch = np.indices(results.flows.shape).reshape(2, -1)
        limit = times(results.nominal, per_unit).ravel()
        loading = _loading(np.abs(results.flows.ravel()) + results.losses.ravel(), limit)
        case = self._states.snapshot[state], self._states.scenario[state], -1
        return _table(
            *case, self._branch_ids[branch], INTACT, results.flows.ravel(), limit, loading
        )

    def loadings(self, worst: Worst | WorstByBranch) -> Iterator[np.ndarray]:
        """Yield rows in parts, skipping some that cannot exceed the worst so far."""
        yield from self._with_same_injections(worst)
        step = max(1, BLOCK // len(self._grid.buses))
        for first in range(0, len(self._cases), step):
            yield from self._with_changes(slice(first, first + step))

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

    def _with_changes(self, block: slice) -> Iterator[np.ndarray]:
        topology, (state, outage) = (
            self._grid.topology,
            np.divmod(self._cases[block], len(self._names)),
        )
        changes = self._outages.with_slack_response(self._lost[block].toarray(), outage)
        changes += self._moved[block].toarray()
        surplus = changes @ topology.members
        unbalanced: Mask = (np.abs(surplus) > NOISE) & (outage >= len(self._search.outages))[
            :, None
        ]
        case, area = np.nonzero(unbalanced)
        yield self._rows(state[case], outage[case], -1, surplus[case, area], 0.0, np.inf)

        flows = self._results.flows[state] + topology.flows(changes) - self._shifts[block].toarray()
        flows = self._outages.redistribute(flows, outage)
        # An unbalanced area has no flows: they would depend on the choice of a slack bus.
        defined = ~unbalanced[:, topology.area[topology.bus0]]
        case, branch = np.nonzero(np.isfinite(self._limits[state]) & defined)
        yield self._branch_rows(state[case], outage[case], branch, flows[case, branch])

    def _branch_rows(self, state: Ints, outage: Ints, branch: Ints, flow: Floats) -> np.ndarray:
        left = 1 - self._lost_share[outage, branch] if len(outage) else np.empty(0)
        limit = self._limits[state, branch]
        loading = _loading(np.abs(flow) + self._results.losses[state, branch], limit)
        rows = self._rows(
            state, outage, self._branch_ids[branch], flow * left, limit * left, loading
        )
        return rows[left > 0]

    def _rows(
        self, state: Ints, outage: Ints, branch: Ints | int, *sizes: Floats | float
    ) -> np.ndarray:
        case = self._states.snapshot[state], self._states.scenario[state], self._part.ids[outage]
        return _table(*case, branch, self._stage, *sizes)

    def _find_changes(self, moves: pd.DataFrame | None) -> None:
        """Note the cases in which units fail or move, and by bus and branch what changes."""
        none = (np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0))
        parts = [
            self._of_failures(),
            *([none] * 2 if moves is None or moves.empty else self._of_moves(moves)),
        ]
        self._cases = np.unique(np.concatenate([case for case, _, _ in parts]))
        widths = len(self._grid.buses), len(self._grid.buses), len(self._grid.branches)
        self._lost, self._moved, self._shifts = (
            sp.csr_array(
                (change, (np.searchsorted(self._cases, case), place)), (len(self._cases), width)
            )
            for (case, place, change), width in zip(parts, widths, strict=True)
        )

    def _of_failures(self) -> Changes:
        """Return the case, the bus and the change of each injection that an outage ends."""
        n, units = self._states.n, self._part.units
        lost = injections(self._states, self._grid, units)
        tables = [
            n.components[c].dynamic["p0" if c == "Link" else "p"] for c in units.unique("component")
        ]
        if any(table.empty for table in tables) or np.isnan(lost.power).any():
            raise ValueError("The network has no dispatch to audit. Solve it first.")
        outage, port = self._part.members[:, lost.asset].nonzero()
        case = np.arange(len(self._states))[:, None] * len(self._names) + outage
        change = -lost.power[:, port] * ~buffered_buses(n, self._grid)[lost.bus[port]]
        return case.ravel(), np.tile(lost.bus[port], len(case)), change.ravel()

    def _of_moves(self, moves: pd.DataFrame) -> list[Changes]:
        """Return the changes by bus, and the phase shifts by branch. A lost unit cannot move."""
        states, n = self._states, self._states.n
        snapshots = states.horizon[states.positions].to_flat_index()
        snapshot = snapshots.get_indexer(pd.Index(list(moves["snapshot"]), tupleize_cols=False))
        scenario = n.scenarios.get_indexer(moves["scenario"]) if n.has_scenarios else 0
        outage = places_of(
            pd.MultiIndex.from_frame(moves[["outage_component", "outage"]]), self._names
        )
        component = moves.get("component", pd.Series("Generator", moves.index))
        movers = asset_index(
            list(zip(component, moves.get("name", moves.get("generator")), strict=True))
        )
        here = (snapshot >= 0) & (outage >= 0)
        state, outage = (snapshot * states.n_scenarios + scenario)[here], outage[here]
        unit, names = movers[here].factorize()
        units = asset_index(list(names))
        ports, per_move, shifted = links_of(states, self._grid, units)
        amount = moves["change"].to_numpy(float)[here] * per_move[unit]
        if len(unit):
            amount *= lost_units(n, self._part, units)[outage, unit] == 0
        case, is_shift = state * len(self._names) + outage, shifted[unit] >= 0
        change = amount[:, None] * ports.gain[state, unit]
        return [
            (np.repeat(case, ports.bus.shape[1]), ports.bus[unit].ravel(), change.ravel()),
            (case[is_shift], shifted[unit][is_shift], amount[is_shift]),
        ]


def _loading(load: Floats, limit: Floats) -> Floats:
    return np.divide(load, limit, out=np.where(load > NOISE, np.inf, 0.0), where=limit != 0)


def _table(*fields: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.rec.fromarrays(np.broadcast_arrays(*fields), dtype=ROW))
