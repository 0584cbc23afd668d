"""Generators, storage units and links that can move after an outage, and those that can fail."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse, entry_rows
from pypsa_timedec.core.security.outages import BranchOutages


@dataclass(frozen=True)
class Affine:
    """A table of `constant` plus terms: coefficients times columns, of which -1 is absent."""

    constant: Floats
    terms: tuple[tuple[Floats, Ints], ...] = ()

    @classmethod
    def of(cls, coefficients: Floats | float, columns: Ints) -> Affine:
        columns = np.where(np.equal(coefficients, 0), -1, columns)
        present = columns >= 0
        terms = ((np.where(present, coefficients, 0.0), columns),) if present.any() else ()
        return cls(np.zeros(columns.shape), terms)

    def __add__(self, other: Affine) -> Affine:
        return Affine(self.constant + other.constant, self.terms + other.terms)

    def __sub__(self, other: Affine) -> Affine:
        return self + other * -1.0

    def __mul__(self, factor: Floats | float) -> Affine:
        terms = tuple((coefficients * factor, columns) for coefficients, columns in self.terms)
        return Affine(self.constant * factor, terms)

    @classmethod
    def side_by_side(cls, parts: Sequence[Affine]) -> Affine:
        absent = [(np.zeros(p.constant.shape), np.full(p.constant.shape, -1)) for p in parts]
        layers = zip_longest(*(part.terms for part in parts))
        terms = (
            [term or none for term, none in zip(layer, absent, strict=True)] for layer in layers
        )
        joined = ((np.hstack([c for c, _ in t]), np.hstack([k for _, k in t])) for t in terms)
        return cls(np.hstack([part.constant for part in parts]), tuple(joined))

    def only(self, where: Mask) -> Affine:
        """Return a limit that is infinite elsewhere."""
        return Affine(np.where(where, self.constant, np.inf), self.terms)

    def at(self, x: Floats, states: Ints) -> Floats:
        values = self.constant[states]
        for coefficients, columns in self.terms:
            values += coefficients[states] * np.where(columns[states] >= 0, x[columns[states]], 0.0)
        return values

    def entries(self, x: Floats, states: Ints, units: Ints) -> Floats:
        """Return one value for each pair of a state and a unit."""
        distinct, slot = np.unique(states, return_inverse=True)
        return np.asarray(self.at(x, distinct)[slot, units])

    def subset(self, states: Mask, position: Ints) -> Affine:
        terms = tuple((values[states], position[columns[states]]) for values, columns in self.terms)
        return Affine(self.constant[states], terms)


@dataclass(frozen=True)
class Headroom:
    """How far units can move one way: no further than `reach`, nor than any of `limits`.

    `columns` are the variables that are bounded by this headroom, or -1 where there is none.
    """

    reach: Floats
    limits: dict[str, Affine]
    columns: Ints

    @classmethod
    def side_by_side(cls, parts: Sequence[Headroom]) -> Headroom:
        none = [Affine(np.full(part.reach.shape, np.inf)) for part in parts]
        limits = {
            name: Affine.side_by_side(
                [p.limits.get(name, n) for p, n in zip(parts, none, strict=True)]
            )
            for name in dict.fromkeys(name for part in parts for name in part.limits)
        }
        return cls(
            np.hstack([p.reach for p in parts]), limits, np.hstack([p.columns for p in parts])
        )

    def at(self, x: Floats, states: Ints) -> Floats:
        limits = [self.reach[states], *(limit.at(x, states) for limit in self.limits.values())]
        return np.asarray(np.maximum(np.min(limits, axis=0), 0.0))

    def subset(self, states: Mask, position: Ints) -> Headroom:
        limits = {name: limit.subset(states, position) for name, limit in self.limits.items()}
        return Headroom(self.reach[states], limits, position[self.columns[states]])


@dataclass(frozen=True)
class Ports:
    """`bus` is units by ports, and `gain`, the injection per unit of output, has states first."""

    bus: Ints
    gain: Floats

    def injections(self, state: Ints, unit: Ints, n_buses: int) -> Floats:
        """Return by bus the injection per MW of each unit's output."""
        by_bus = np.zeros((len(unit), n_buses))
        np.add.at(by_bus, (np.arange(len(unit))[:, None], self.bus[unit]), self.gain[state, unit])
        return by_bus

    def subset(self, states: Mask) -> Ports:
        return Ports(self.bus, self.gain[states])


@dataclass(frozen=True)
class Reserves:
    """Units that can move: first those on one `bus`, and then those with several ports, `links`.

    A move of 1 injects `sign` MW at the bus, or that times each port's gain. A phase shifter is a
    link between the ends of its branch, and takes the same amount off that `shifted` branch, which
    is -1 for other links. The tables of their headroom are states by units.
    """

    ids: Ints
    bus: Ints
    sign: Floats
    links: Ports
    shifted: Ints
    down: Headroom
    up: Headroom

    def subset(self, states: Mask, position: Ints) -> Reserves:
        down, up = (way.subset(states, position) for way in (self.down, self.up))
        return replace(self, links=self.links.subset(states), down=down, up=up)


@dataclass(frozen=True)
class FailingUnits:
    """The generators, links, storage units and loads that stop in each outage.

    `members` is outages by units, and their `output` is states by units. `reserves` is outages by
    reserves, and marks those that an outage takes or cuts off.
    """

    members: Sparse
    ports: Ports
    output: Affine
    reserves: Sparse

    def changes(
        self, outages: BranchOutages, state: Ints, outage: Ints
    ) -> tuple[Ints, Ints, Floats]:
        """For each unit that fails in each case, return that case's place and the unit.

        Also return by bus how the injections change for each MW of its output, with the slack's.
        """
        members = self.members[outage]
        case, unit = entry_rows(members), members.indices
        lost = -self.ports.injections(state[case], unit, outages.topology.n_buses)
        return case, unit, outages.with_slack_response(lost, outage[case])

    def subset(self, states: Mask, position: Ints) -> FailingUnits:
        output, ports = self.output.subset(states, position), self.ports.subset(states)
        return replace(self, output=output, ports=ports)
