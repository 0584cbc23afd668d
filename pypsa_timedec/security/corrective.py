"""Corrective N-1: generators may move after an outage.

The moves cost nothing, so they need no variables in the dispatch problem. A small
program per (state, outage) looks for them, and where there are none its duals give a
Benders feasibility cut.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.arrays import Floats, Ints, Mask, Sparse, reduce_rows
from pypsa_timedec.problem.cuts import Cuts, make_tags
from pypsa_timedec.security.exposure import Exposure
from pypsa_timedec.security.factors import BLOCK
from pypsa_timedec.security.preventive import post_outage_rows
from pypsa_timedec.security.relief import Emergencies, Relief, relieve
from pypsa_timedec.security.units import Reserves, UnitOutages

PAIRS_PER_PROGRAM = 150


class Pairs(NamedTuple):
    """States with one outage each: of a branch or of a unit, and -1 for the other."""

    state: Ints
    branch_outage: Ints
    unit_outage: Ints

    def take(self, chosen: Ints | slice) -> Pairs:
        return Pairs(*(field[chosen] for field in self))


class Moves(NamedTuple):
    """Changes of output after outages, one to an entry."""

    snapshot: Ints
    scenario: Ints
    outage: Ints
    generator: Ints
    change: Floats


@dataclass(frozen=True)
class Corrective:
    exposure: Exposure
    reserves: Reserves
    units: UnitOutages

    def cuts(self, x: Floats, snapshots: Mask, tolerance: float, margin: float) -> Cuts:
        """Return one cut for each outage that no move can make safe."""
        parts = []
        for pairs, _, relief in self._relieve(x, snapshots[self.exposure.snapshot], tolerance):
            unsafe = np.flatnonzero(relief.shortfall > tolerance)
            if unsafe.size:
                parts.append(self._cuts(x, pairs.take(unsafe), Relief(*(f[unsafe] for f in relief))))
        return Cuts.join(parts, len(x))

    def moves(self, x: Floats, tolerance: float) -> Iterator[Moves]:
        """Yield, in parts, the least moves that make a secure dispatch survive each outage."""
        exposure, reserves = self.exposure, self.reserves
        for pairs, cases, relief in self._relieve(x, np.ones(len(exposure.snapshot), bool), tolerance):
            # A bus's generators share its move in proportion to their room.
            room = np.where(relief.moves > 0, cases.rise, cases.fall)
            used = np.divide(relief.moves, room, out=np.zeros_like(room), where=room > 0)[:, reserves.bus]
            down, up = self._room(x, pairs)
            change = np.abs(used) * np.where(used * reserves.sign > 0, up, -down)
            pair, generator = np.nonzero(np.abs(change * reserves.sign) > tolerance)
            state = pairs.state[pair]
            yield Moves(
                exposure.snapshot[state],
                exposure.scenario[state],
                self._outage_ids(pairs)[pair],
                reserves.ids[generator],
                change[pair, generator],
            )

    def moved(self, snapshots: Ints, columns: Ints) -> Corrective:
        kept = snapshots[self.exposure.snapshot] >= 0
        return Corrective(
            self.exposure.moved(snapshots, columns),
            self.reserves.subset(kept, columns),
            self.units.subset(kept, columns),
        )

    def __len__(self) -> int:
        return len(self.exposure.snapshot)

    def _relieve(
        self, x: Floats, states: Mask, tolerance: float
    ) -> Iterator[tuple[Pairs, Emergencies, Relief]]:
        pairs = self._pairs_at_risk(x, np.flatnonzero(states), tolerance)
        width = len(self.exposure.branch_ids) + self.exposure.outages.topology.n_buses
        step = int(np.clip(BLOCK // width, 1, PAIRS_PER_PROGRAM))
        for start in range(0, len(pairs.state), step):
            part = pairs.take(slice(start, start + step))
            cases = self._emergencies(x, part)
            yield part, cases, relieve(cases, tolerance)

    def _pairs_at_risk(self, x: Floats, states: Ints, tolerance: float) -> Pairs:
        """Return the pairs that are not safe as they stand."""
        exposure = self.exposure
        overloaded = exposure.worst(x, states, tolerance, by="outage")
        # An emergency rating below the normal one can be exceeded with nothing lost.
        strained = (np.abs(x[exposure.flows[states]]) > exposure.room(x, states) + tolerance).any(axis=1)
        row, unit = np.nonzero((x[self.units.output[states]] != 0) | strained[:, None])
        return Pairs(
            np.concatenate([overloaded.state, states[row]]),
            np.concatenate([overloaded.outage, np.full(len(unit), -1)]),
            np.concatenate([np.full(len(overloaded.state), -1), unit]),
        )

    def _outage_ids(self, pairs: Pairs) -> Ints:
        ids = np.concatenate([self.exposure.outage_ids, self.units.ids])
        of_unit = len(self.exposure.outage_ids) + pairs.unit_outage
        return ids[np.where(pairs.unit_outage >= 0, of_unit, pairs.branch_outage)]

    def _survivors(self, pairs: Pairs) -> Mask:
        """Return, by pair and reserve, whether the generator is still there."""
        failed = np.append(self.units.reserve, -1)[pairs.unit_outage]
        return np.asarray(failed[:, None] != np.arange(len(self.reserves.ids)))

    def _room(self, x: Floats, pairs: Pairs) -> tuple[Floats, Floats]:
        """Return how far each generator can lower, and raise, its output."""
        reach = self.reserves.reach[pairs.state] * self._survivors(pairs)
        above, below = self.reserves.distances(x, pairs.state)
        return np.clip(above, 0.0, reach), np.clip(below, 0.0, reach)

    def _emergencies(self, x: Floats, pairs: Pairs) -> Emergencies:
        exposure, reserves, units = self.exposure, self.reserves, self.units
        topology = exposure.outages.topology
        flows = exposure.outages.redistribute(x[exposure.flows[pairs.state]], pairs.branch_outage)
        imbalance = np.zeros((len(flows), topology.area.max() + 1))
        hit = np.flatnonzero(pairs.unit_outage >= 0)
        if hit.size:
            state, unit = pairs.state[hit], pairs.unit_outage[hit]
            lost = -units.gain[state, unit] * x[units.output[state, unit], None]
            injections = np.zeros((len(hit), topology.n_buses))
            np.add.at(injections, (np.arange(len(hit))[:, None], units.bus[unit]), lost)
            flows[hit] += topology.flows(injections)
            np.add.at(imbalance, (hit[:, None], topology.area[units.bus[unit]]), lost)
        at_bus = sp.csr_array(
            (np.abs(reserves.sign), (np.arange(len(reserves.bus)), reserves.bus)),
            shape=(len(reserves.bus), topology.n_buses),
        )
        down, up = self._room(x, pairs)
        return Emergencies(
            exposure.outages,
            pairs.branch_outage,
            flows,
            exposure.room(x, pairs.state),
            imbalance,
            rise=np.where(reserves.sign > 0, up, down) @ at_bus,
            fall=np.where(reserves.sign > 0, down, up) @ at_bus,
        )

    def _cuts(self, x: Floats, pairs: Pairs, relief: Relief) -> Cuts:
        """Require that the priced flows, less the most that moves can relieve, fit the limits."""
        exposure, units, count = self.exposure, self.units, len(pairs.state)
        pair, branch = np.nonzero(relief.branch_prices)
        price, state = relief.branch_prices[pair, branch], pairs.state[pair]
        outage = pairs.branch_outage[pair]
        weigh = sp.csr_array((np.abs(price), (pair, np.arange(len(pair)))), shape=(count, len(pair)))
        matrix = weigh @ post_outage_rows(exposure, state, outage, branch, np.sign(price), len(x))
        limit = weigh @ exposure.limits[state, branch]

        bus_prices = weigh @ (np.sign(price)[:, None] * exposure.outages.sensitivities(outage, branch))
        bus_prices += relief.area_prices[:, exposure.outages.topology.area]
        hit = np.flatnonzero(pairs.unit_outage >= 0)
        state, unit = pairs.state[hit], pairs.unit_outage[hit]
        lost = -(bus_prices[hit[:, None], units.bus[unit]] * units.gain[state, unit]).sum(axis=1)
        relief_terms, relief_constant = self._best_relief(x, pairs, bus_prices)
        matrix += sp.csr_array((lost, (hit, units.output[state, unit])), shape=matrix.shape) - relief_terms
        limit += relief_constant

        fingerprint = np.stack([limit, reduce_rows(np.add, matrix, matrix.data**2)], axis=1)
        leading = np.append(exposure.branch_ids, -1)[
            np.argmax(np.column_stack([np.abs(relief.branch_prices), np.full(count, 1e-9)]), axis=1)
        ]
        tags = make_tags(
            exposure.snapshot[pairs.state],
            exposure.scenario[pairs.state],
            self._outage_ids(pairs),
            leading,
            fingerprint.astype(np.float32).view(np.int64).ravel(),
        )
        return Cuts(matrix, limit, tags, np.zeros(count))

    def _best_relief(self, x: Floats, pairs: Pairs, bus_prices: Floats) -> tuple[Sparse, Floats]:
        """Return what all moves can relieve, as terms and a constant that are exact at `x`.

        Each generator moves its full reach, or only to its limit where that is nearer.
        """
        reserves, states = self.reserves, pairs.state
        effect = bus_prices[:, reserves.bus] * reserves.sign * self._survivors(pairs)
        effect[np.abs(effect) < 1e-10 * np.abs(reserves.sign)] = 0.0
        above, below = reserves.distances(x, states)
        limited = (np.where(effect > 0, above, below) < reserves.reach[states]) & (effect != 0)
        constant = np.where(limited, 0.0, np.abs(effect) * reserves.reach[states]).sum(axis=1)

        pair, generator = np.nonzero(limited)
        at, weight = (states[pair], generator), effect[pair, generator]
        on_status = -weight * np.where(weight > 0, reserves.low[at], reserves.high[at])
        status = reserves.status[at]
        varies = status >= 0
        constant += np.bincount(pair[~varies], on_status[~varies], len(states))
        terms = sp.csr_array(
            (
                np.concatenate([weight, on_status[varies]]),
                (np.concatenate([pair, pair[varies]]), np.concatenate([reserves.output[at], status[varies]])),
            ),
            shape=(len(states), len(x)),
        )
        return terms, constant
