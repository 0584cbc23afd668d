"""Generators, storage units and links that can move after an outage, and those that can fail."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask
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
    """Units that can move: first those on one `bus`, with their `sign`, and then the `links`.

    The tables of their room are states by units.
    """

    ids: Ints
    bus: Ints
    sign: Floats
    links: Ports
    down: Headroom
    up: Headroom

    def subset(self, states: Mask, position: Ints) -> Reserves:
        down, up = (way.subset(states, position) for way in (self.down, self.up))
        return replace(self, links=self.links.subset(states), down=down, up=up)


@dataclass(frozen=True)
class UnitOutages:
    """Outages of generators and links, each of which ends the injections at its `ports`.

    `output` (columns) is states by outages. `reserve` is the failed unit's place among the
    reserves, or -1. `slack_weight` is its part of the slack weight at its first port.
    """

    ids: Ints
    reserve: Ints
    ports: Ports
    output: Ints
    slack_weight: Floats

    def changes(self, outages: BranchOutages, state: Ints, unit: Ints) -> Floats:
        """Return by bus how injections change per unit of output that is lost, with the slack's."""
        topology = outages.topology
        lost = -self.ports.injections(state, unit, topology.n_buses)
        if not outages.slack_weights.any():
            return lost
        weights = np.tile(outages.slack_weights, (len(unit), 1))
        weights[np.arange(len(unit)), self.ports.bus[unit, 0]] -= self.slack_weight[unit]
        return topology.shared_out(lost, weights)

    def subset(self, states: Mask, position: Ints) -> UnitOutages:
        return replace(self, output=position[self.output[states]], ports=self.ports.subset(states))
