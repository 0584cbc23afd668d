"""Generators that can move after an outage, and generators and links that can fail."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from timedec_core.arrays import Floats, Ints, Mask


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
class Room:
    """How far generators can move one way: no further than `reach`, nor than any of `limits`.

    The `columns` are at most that room, or -1 where there are none.
    """

    reach: Floats
    limits: dict[str, Affine]
    columns: Ints

    def at(self, x: Floats, states: Ints) -> Floats:
        limits = [self.reach[states], *(limit.at(x, states) for limit in self.limits.values())]
        return np.asarray(np.maximum(np.min(limits, axis=0), 0.0))

    def subset(self, states: Mask, position: Ints) -> Room:
        limits = {name: limit.subset(states, position) for name, limit in self.limits.items()}
        return Room(self.reach[states], limits, position[self.columns[states]])


@dataclass(frozen=True)
class Reserves:
    """Movable generators. The tables of their room are states by generators."""

    ids: Ints
    bus: Ints
    sign: Floats
    down: Room
    up: Room

    def subset(self, states: Mask, position: Ints) -> Reserves:
        return replace(
            self, down=self.down.subset(states, position), up=self.up.subset(states, position)
        )


@dataclass(frozen=True)
class UnitOutages:
    """Outages of generators and links, each of which ends injections at its ports.

    `output` (columns) is states by outages, `bus` is outages by ports, and `gain`, the
    injection per unit of output, is states by outages by ports. `reserve` is the failed
    unit's place among the reserves, or -1.
    """

    ids: Ints
    reserve: Ints
    bus: Ints
    output: Ints
    gain: Floats

    def subset(self, states: Mask, position: Ints) -> UnitOutages:
        return replace(self, output=position[self.output[states]], gain=self.gain[states])
