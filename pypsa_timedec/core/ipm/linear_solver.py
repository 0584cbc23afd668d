"""What the interior-point method needs of a linear solver, and the choice of that solver."""

from __future__ import annotations

from typing import Protocol

from pypsa_timedec.core.arrays import Floats, Ints
from pypsa_timedec.core.cholesky.dissection import Pattern
from pypsa_timedec.core.cholesky.factor import Cholesky
from pypsa_timedec.core.threads import Threads


class LinearSolver(Protocol):
    """A direct solver for quasi-definite systems of one pattern, which leaves out the border."""

    #: The number of multiplications in one factorisation.
    work: float

    @property
    def bytes_to_allocate(self) -> int:
        """The memory that the next factorisation will allocate."""

    def factorise(self, weights: Floats, diagonal: Floats) -> Floats:
        """Return the border's Schur complement, without its `diagonal`, as a packed triangle."""

    def forward(self, rhs: Floats) -> Floats:
        """Substitute forward, and return the right-hand side of the border's system."""

    def backward(self, on_border: Floats) -> Floats:
        """Substitute back from the border's solution. The result is valid until the next call."""


def linear_solver(pattern: Pattern, order: Ints, threads: Threads) -> LinearSolver:
    """Return a solver that eliminates the nodes of `pattern` in this `order`."""
    return Cholesky(pattern, order, threads)
