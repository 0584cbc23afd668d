"""Corrective N-1: generators, storage units, links and phase shifters may move after an outage.

The moves cost nothing, so the dispatch problem holds only each unit's room to move,
which all outages share. A small program per (state, outage) looks for moves, and where
there are none its duals give a Benders feasibility cut on flows and room.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Mask, placed, rank_within, sums
from pypsa_timedec.core.failures import SolverError
from pypsa_timedec.core.problem.cuts import Cuts, make_tags
from pypsa_timedec.core.security.monitored import Excesses, MonitoredFlows
from pypsa_timedec.core.security.outages import BLOCK
from pypsa_timedec.core.security.preventive import post_outage_rows
from pypsa_timedec.core.security.redispatch import PostOutageCases, Redispatch, find_redispatch
from pypsa_timedec.core.security.units import FailingUnits, Ports, Reserves

PAIRS_PER_PROGRAM = 150
FIRST_BATCH = 8
ROUNDING = 1e-7


class Pairs(NamedTuple):
    """States with one outage each."""

    state: Ints
    outage: Ints

    def take(self, chosen: Ints | slice) -> Pairs:
        return Pairs(*(field[chosen] for field in self))


class Moves(NamedTuple):
    """Changes of output after outages, one to an entry."""

    snapshot: Ints
    scenario: Ints
    outage: Ints
    unit: Ints
    change: Floats


@dataclass(frozen=True)
class Corrective:
    monitored: MonitoredFlows
    reserves: Reserves
    units: FailingUnits
    #: It tells apart the tags of two criteria on the same outages.
    stage: int = 1

    def cuts(self, x: Floats, snapshots: Mask, tolerance: float, margin: float) -> Cuts:
        """Return one cut for each outage that no move can make safe."""
        states, parts = np.flatnonzero(snapshots[self.monitored.snapshot]), []
        at_risk = self._pairs_at_risk(x, states, tolerance)
        for pairs, redispatch in self._find_redispatch(x, *at_risk, tolerance, until_failure=True):
            if (unsafe := np.flatnonzero(redispatch.violation > tolerance)).size:
                parts.append(
                    self._cuts(x, pairs.take(unsafe), Redispatch(*(f[unsafe] for f in redispatch)))
                )
        return Cuts.join(parts, len(x))

    def cuts_tagged(self, tags: np.ndarray, width: int) -> Cuts:
        """A tag holds only a hash of a cut's duals, so the cut cannot be rebuilt from it."""
        return Cuts.join([], width)

    def responses(self, x: Floats, tolerance: float) -> Iterator[tuple[Moves, Excesses]]:
        """Yield, in parts, moves that make a secure dispatch survive, and the overloads left."""
        strict = replace(self, monitored=self.monitored.strict())
        at_risk = strict._pairs_at_risk(x, np.arange(len(self)), tolerance)
        for pairs, redispatch in self._find_redispatch(x, *at_risk, tolerance):
            if (worst := redispatch.violation.max()) > tolerance:
                raise SolverError(f"a violation of {worst:.3g} MW remains after redispatch")
            cases = self._post_outage_cases(x, pairs)
            flows = cases.flows_after(redispatch.moves, np.arange(len(pairs.state)))
            yield (
                self._moves(x, pairs, cases, redispatch, tolerance),
                strict._excesses(x, pairs, flows, tolerance),
            )

    def max_violation(self, x: Floats) -> float:
        """Return the worst overload that no move can relieve."""
        found = self._find_redispatch(
            x, *self._pairs_at_risk(x, np.arange(len(self)), ROUNDING), ROUNDING
        )
        return max((float(redispatch.violation.max()) for _, redispatch in found), default=0.0)

    def moved(self, snapshots: Ints, columns: Ints) -> Corrective:
        kept = snapshots[self.monitored.snapshot] >= 0
        return replace(
            self,
            monitored=self.monitored.moved(snapshots, columns),
            reserves=self.reserves.subset(kept, columns),
            units=self.units.subset(kept, columns),
        )

    def columns(self) -> list[Ints]:
        ways = self.reserves.down, self.reserves.up
        limiting = [c for way in ways for limit in way.limits.values() for _, c in limit.terms]
        moving = [way.columns for way in ways]
        failing = [columns for _, columns in self.units.output.terms]
        return [*self.monitored.columns(), *failing, *moving, *limiting]

    def __len__(self) -> int:
        return len(self.monitored.snapshot)

    def _moves(
        self,
        x: Floats,
        pairs: Pairs,
        cases: PostOutageCases,
        redispatch: Redispatch,
        tolerance: float,
    ) -> Moves:
        """A bus's units share its move in proportion to their room."""
        reserves, (mover, sign) = self.reserves, self._movers()
        room = np.where(redispatch.moves > 0, cases.rise, cases.fall)
        used = np.divide(redispatch.moves, room, out=np.zeros_like(room), where=room > 0)[:, mover]
        down, up = self._room(x, pairs)
        change = np.abs(used) * np.where(used * sign > 0, up, -down)
        # The moves that are left out must not add up to more than the tolerance.
        pair, unit = np.nonzero(np.abs(change * sign) > tolerance / max(len(reserves.ids), 1))
        return Moves(*self._cases(pairs.take(pair)), reserves.ids[unit], change[pair, unit])

    def _excesses(self, x: Floats, pairs: Pairs, flows: Floats, tolerance: float) -> Excesses:
        excess = np.abs(flows) - self.monitored.room(x, pairs.state)
        excess *= self.monitored.circuits_left(pairs.outage)
        pair, branch = np.nonzero(excess > tolerance)
        ids = self.monitored.branch_ids[branch]
        return Excesses(*self._cases(pairs.take(pair)), ids, excess[pair, branch])

    def _find_redispatch(
        self,
        x: Floats,
        pairs: Pairs,
        severity: Floats,
        tolerance: float,
        until_failure: bool = False,
    ) -> Iterator[tuple[Pairs, Redispatch]]:
        """Solve each state's worst outages first: their moves often secure milder ones too.

        With `until_failure`, skip the other outages of a state that is clearly insecure, since
        its dispatch will change, and yield only the pairs for which a program was solved.
        """
        width = len(self.monitored.branch_ids) + self.monitored.outages.topology.n_buses
        step = int(np.clip(BLOCK // width, 1, PAIRS_PER_PROGRAM))
        is_open, batch = np.ones(len(severity), dtype=bool), FIRST_BATCH
        while (waiting := np.flatnonzero(is_open)).size:
            due = waiting[rank_within(pairs.state[waiting], -severity[waiting]) < batch]
            is_open[due], batch = False, 2 * batch
            for chosen in np.split(due, range(step, len(due), step)):
                part = pairs.take(chosen)
                redispatch = find_redispatch(cases := self._post_outage_cases(x, part), tolerance)
                yield part, redispatch
                if until_failure:
                    is_open &= ~np.isin(
                        pairs.state, part.state[redispatch.violation > 100 * tolerance]
                    )
                served, by = self._also_served(
                    x, pairs, is_open, part, cases, redispatch, tolerance
                )
                is_open[served] = False
                for first in range(0, 0 if until_failure else len(served), step):
                    some = slice(first, first + step)
                    yield (
                        pairs.take(served[some]),
                        Redispatch(*(field[by[some]] for field in redispatch)),
                    )

    def _also_served(
        self, x: Floats, pairs: Pairs, is_open: Mask, solved: Pairs, cases: PostOutageCases,
        redispatch: Redispatch, tolerance: float,
    ) -> tuple[Ints, Ints]:  # fmt: skip
        """Return the open pairs that the moves of a `solved` pair secure, and that pair."""
        monitored, outages = self.monitored, self.monitored.outages
        # An outage that takes a reserve or changes the injections needs moves of its own.
        is_plain = np.diff(outages.islands.indptr) + np.diff(self.units.reserves.indptr) == 0
        is_plain &= (is_searched := np.arange(len(outages)) < len(monitored.search.outages))
        waiting = np.flatnonzero(is_open & is_plain[pairs.outage])
        is_useful = (redispatch.violation <= tolerance) & is_searched[solved.outage]
        tried = np.flatnonzero(is_useful & np.isin(solved.state, pairs.state[waiting]))
        tried = tried[np.argsort(solved.state[tried], kind="stable")]
        if not tried.size:
            return tried, tried
        state, shift = solved.state[tried], cases.flows_of(redispatch.moves, tried)
        is_safe = np.ones((len(tried), len(outages)), dtype=bool)
        limits = monitored.room(x, state) + tolerance
        for found in monitored.search.overloads(x[monitored.flows[state]] + shift, limits):
            is_safe[found.state, found.outage] = False
        serves = is_safe[:, pairs.outage[waiting]] & (state[:, None] == pairs.state[waiting])
        is_served = serves.any(axis=0)
        return waiting[is_served], tried[serves.argmax(axis=0)[is_served]]

    def _pairs_at_risk(self, x: Floats, states: Ints, tolerance: float) -> tuple[Pairs, Floats]:
        """Return the pairs that are not secure without moves, and their severity in MW."""
        monitored = self.monitored
        overloaded = monitored.worst(x, states, tolerance, by="outage")
        # An emergency rating below the normal one can be exceeded with nothing lost.
        excess = np.abs(x[monitored.flows[states]]) - monitored.room(x, states)
        is_overloaded = excess.max(axis=1, initial=0.0, keepdims=True) > tolerance
        with_units = np.arange(len(monitored.search.outages), len(monitored.outages))
        lost = np.abs(self.units.output.at(x, states)) @ self.units.members[with_units].T
        has_branches = monitored.outages.size[with_units] > 0
        row, k = np.nonzero((lost > 0) | has_branches | is_overloaded)
        pairs = Pairs(
            np.append(overloaded.state, states[row]), np.append(overloaded.outage, with_units[k])
        )
        return pairs, np.append(overloaded.excess, lost[row, k])

    def _cases(self, pairs: Pairs) -> tuple[Ints, Ints, Ints]:
        """Return each pair's snapshot, scenario and outage, as all grids number them."""
        monitored, (state, outage) = self.monitored, pairs
        return monitored.snapshot[state], monitored.scenario[state], monitored.outage_ids[outage]

    def survivors(self, outage: Ints) -> Mask:
        """Return, by outage and reserve, whether the unit is still there, and still on the grid."""
        return np.asarray(self.units.reserves[outage].toarray() == 0)

    def _movers(self) -> tuple[Ints, Floats]:
        """Return each reserve's place among the buses and then the links, and its sign there."""
        reserves, n_buses = self.reserves, self.monitored.outages.topology.n_buses
        links = np.arange(len(reserves.links.bus))
        return np.append(reserves.bus, n_buses + links), reserves.sign

    def _room(self, x: Floats, pairs: Pairs) -> tuple[Floats, Floats]:
        """Return how far each unit can lower, and raise, its output."""
        states, slot = np.unique(pairs.state, return_inverse=True)
        down, up = (way.at(x, states)[slot] for way in (self.reserves.down, self.reserves.up))
        survivors = self.survivors(pairs.outage)
        return down * survivors, up * survivors

    def _post_outage_cases(self, x: Floats, pairs: Pairs) -> PostOutageCases:
        monitored, reserves, units = self.monitored, self.reserves, self.units
        topology = monitored.outages.topology
        flows = x[monitored.flows[pairs.state]]
        imbalance = np.zeros((len(flows), topology.area.max() + 1))
        case, unit, per_unit = units.changes(monitored.outages, *pairs)
        if case.size:
            per_unit *= units.output.entries(x, pairs.state[case], unit)[:, None]
            changes = placed(case, np.arange(len(case)), len(flows), len(case)) @ per_unit
            flows, imbalance = flows + topology.flows(changes), changes @ topology.members
        flows = monitored.outages.redistribute(flows, pairs.outage)
        mover, sign = self._movers()
        at_bus = sp.csr_array(
            (np.abs(sign), (np.arange(len(mover)), mover)),
            shape=(len(mover), topology.n_buses + len(reserves.links.bus)),
        )
        down, up = self._room(x, pairs)
        beyond = monitored.paid(x, pairs.state) * (1 / monitored.circuits_left(pairs.outage) - 1)
        return PostOutageCases(
            monitored.outages,
            pairs.outage,
            flows,
            monitored.room(x, pairs.state) + beyond,
            imbalance,
            rise=np.where(sign > 0, up, down) @ at_bus,
            fall=np.where(sign > 0, down, up) @ at_bus,
            links=Ports(reserves.links.bus, reserves.links.gain[pairs.state]),
            shifted=reserves.shifted,
        )

    def _cuts(self, x: Floats, pairs: Pairs, redispatch: Redispatch) -> Cuts:
        """Limit the dual-weighted flows, less the largest reduction that moves can achieve."""
        monitored, reserves, units = self.monitored, self.reserves, self.units
        count = len(pairs.state)
        pair, branch = np.nonzero(redispatch.branch_prices)
        price, state = redispatch.branch_prices[pair, branch], pairs.state[pair]
        outage = pairs.outage[pair]
        weigh = sp.csr_array(
            (np.abs(price), (pair, np.arange(len(pair)))), shape=(count, len(pair))
        )
        factors = monitored.outages.factors_on(outage, branch)
        rows = post_outage_rows(monitored, state, outage, branch, np.sign(price), factors, len(x))
        matrix = weigh @ rows
        limit = weigh @ monitored.fixed_limits(state, branch)

        sensitivities = monitored.outages.sensitivities(outage, branch)
        bus_prices = weigh @ (np.sign(price)[:, None] * sensitivities)
        bus_prices += redispatch.area_prices[:, monitored.outages.topology.area]
        case, unit, per_unit = units.changes(monitored.outages, *pairs)
        at, worth = (pairs.state[case], unit), (bus_prices[case] * per_unit).sum(axis=1)
        limit -= sums(case, worth * units.output.constant[at], count)
        for coefficients, columns in units.output.terms:
            entries = worth * coefficients[at], (case, columns[at].clip(min=0))
            matrix += sp.csr_array(entries, shape=matrix.shape)

        # Each unit moves as far as it can, in the direction that relieves.
        of_links = (bus_prices[:, reserves.links.bus] * reserves.links.gain[pairs.state]).sum(2)
        of_links -= np.pad(redispatch.branch_prices, [(0, 0), (0, 1)])[:, reserves.shifted]
        effect = np.hstack([bus_prices[:, reserves.bus], of_links]) * reserves.sign
        effect *= self.survivors(pairs.outage)
        column = np.where(
            effect > 0, reserves.down.columns[pairs.state], reserves.up.columns[pairs.state]
        )
        helps = (np.abs(effect) > 1e-10 * np.abs(reserves.sign)) & (column >= 0)
        matrix -= sp.csr_array(
            (np.abs(effect[helps]), (np.nonzero(helps)[0], column[helps])), shape=matrix.shape
        )
        return Cuts(matrix, limit, self._tags(pairs, redispatch), np.zeros(count))

    def _tags(self, pairs: Pairs, redispatch: Redispatch) -> np.ndarray:
        """The duals determine a cut, so a hash of them tells known cuts from new ones."""
        prices = np.round(np.hstack([redispatch.branch_prices, redispatch.area_prices]) * 1e10)
        mixing = np.random.default_rng(0).integers(2**62, size=prices.shape[1])
        weights = np.pad(np.abs(redispatch.branch_prices), [(0, 0), (0, 1)], constant_values=1e-9)
        leading = np.append(self.monitored.branch_ids, -1)[np.argmax(weights, axis=1)]
        return make_tags(
            *self._cases(pairs), leading, prices.astype(np.int64) @ mixing + self.stage
        )
