"""Generators that can move after an outage, and generators and links that can fail."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Reserves:
    """Movable generators. Tables are states by generators; `output` and `status` are columns.

    Output stays within `reach` of its value, and between `low` and `high` times the
    commitment status, which is 1 where `status` is -1. The columns `down` and `up`
    are at most the room to move that this leaves, or -1 where there is none.
    """

    ids: Ints
    bus: Ints
    sign: Floats
    output: Ints
    status: Ints
    reach: Floats
    low: Floats
    high: Floats
    down: Ints
    up: Ints

    def distances(self, x: Floats, states: Ints) -> tuple[Floats, Floats]:
        """Return how far each output is above its lower limit, and below its upper one."""
        status = self.status[states]
        on, output = np.where(status >= 0, x[status], 1.0), x[self.output[states]]
        return output - self.low[states] * on, self.high[states] * on - output

    def subset(self, states: Mask, position: Ints) -> Reserves:
        return replace(
            self,
            output=position[self.output[states]],
            status=position[self.status[states]],
            down=position[self.down[states]],
            up=position[self.up[states]],
            reach=self.reach[states],
            low=self.low[states],
            high=self.high[states],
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
