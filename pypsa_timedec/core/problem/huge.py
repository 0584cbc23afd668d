"""Numbers that are far from all others, such as a store of 1e12 MWh, kept away from solvers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, structural_rank
from scipy.sparse.linalg import splu

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of, rows_touching
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import HUGE

SIDES = ("lower", "upper", "row_lower", "row_upper")


@dataclass(frozen=True)
class HugeBounds:
    """Bounds that were made infinite: for each of `SIDES`, their places and values."""

    places: tuple[Ints, ...]
    values: tuple[Floats, ...]

    @classmethod
    def taken_from(cls, program: Program) -> HugeBounds:
        places, values = [], []
        for side, sign in zip(SIDES, [-1, 1, -1, 1], strict=True):
            bound = getattr(program, side)
            other = getattr(program, SIDES[SIDES.index(side) ^ 1])
            far = np.flatnonzero((sign * bound > HUGE) & np.isfinite(bound) & (bound != other))
            places.append(far)
            values.append(bound[far])
            bound[far] = sign * np.inf
        return cls(tuple(places), tuple(values))

    def __bool__(self) -> bool:
        return any(map(len, self.places))

    def hold_at(self, program: Program, x: Floats) -> bool:
        if not self:
            return True
        activity = program.matrix @ x
        return all(
            (sign * (level[places] - values) <= 0).all()
            for level, sign, places, values in zip(
                [x, x, activity, activity], [-1, 1, -1, 1], self.places, self.values, strict=True
            )
        )

    def put_into(self, program: Program) -> Program:
        bounds = {side: getattr(program, side).copy() for side in SIDES}
        for side, places, values in zip(SIDES, self.places, self.values, strict=True):
            bounds[side][places] = values
        return replace(program, **bounds)


def find_origin(program: Program, balances: Ints, far: Floats) -> Floats:
    """Return the huge part of each value, such as the level of a huge store that is half full.

    Measured from there, a change of one MWh is no longer lost in rounding. `far` is by column.
    """
    origin = np.clip(0.0, program.lower, program.upper)
    levels = ~mask_of(program.matrix[balances].indices, program.n_columns)
    origin[~levels | (np.abs(origin) < far)] = 0.0
    levels &= program.upper - program.lower > far
    if levels.any():
        columns, values = _carried_levels(program, levels, origin, float(far[levels].min()))
        origin[columns] += values
    return origin


def measured_from(program: Program, origin: Floats) -> Program:
    shift = program.matrix @ origin
    return replace(
        program,
        cost=program.cost + program.curvature * origin,
        lower=program.lower - origin,
        upper=program.upper - origin,
        row_lower=program.row_lower - shift,
        row_upper=program.row_upper - shift,
    )


def _carried_levels(
    program: Program, levels: Mask, origin: Floats, far: float
) -> tuple[Ints, Floats]:
    """Follow each huge right-hand side through the storage balances that carry it on."""
    is_equality = program.row_lower == program.row_upper
    rows = np.flatnonzero(is_equality & rows_touching(program.matrix, levels))
    rest = program.row_lower[rows] - program.matrix[rows] @ origin
    nothing = np.empty(0, dtype=int), np.empty(0)
    if not (np.abs(rest) > far).any():
        return nothing
    links = program.matrix[rows][:, np.flatnonzero(levels)]
    store = connected_components(abs(links) @ abs(links).T, directed=False)[1]
    huge = np.isin(store, store[np.abs(rest) > far])
    columns = np.unique(links[huge].indices)
    square = sp.csc_array(links[huge][:, columns])
    if square.shape[0] != square.shape[1] or structural_rank(square) < len(columns):
        return nothing
    try:
        values = splu(square).solve(np.where(np.abs(rest) > far, rest, 0.0)[huge])
    except RuntimeError:  # A cycle without losses fixes no level.
        return nothing
    return np.flatnonzero(levels)[columns], values
