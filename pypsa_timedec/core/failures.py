"""The ways in which a solve fails. The `Result` of a method keeps the one that ended it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from pypsa_timedec.core.problem.dispatch import Point


class SolveError(Exception):
    #: The termination condition as linopy names it, or "error".
    status: ClassVar[str]


class InfeasibleError(SolveError):
    """No point satisfies the constraints; `snapshots` says where to look, if known.

    A Farkas `ray` proves it: weighted with its duals, any point's violations sum to at least 1.
    """

    status = "infeasible"

    def __init__(self, snapshots: Sequence[int] = (), ray: Point | None = None) -> None:
        super().__init__(snapshots)
        self.snapshots, self.ray = snapshots, ray


class UnboundedError(SolveError):
    """The cost has no lower limit; `column` is one that grows without limit, if known."""

    status = "unbounded"

    def __init__(self, column: int | None = None) -> None:
        super().__init__(column)
        self.column = column


class TimeLimitError(SolveError):
    """The deadline has passed."""

    status = "time_limit"


class SolverError(SolveError):
    """A solver stopped without an answer that can be trusted."""

    status = "error"
