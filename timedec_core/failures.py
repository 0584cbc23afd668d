"""The ways in which a solve ends without a dispatch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from timedec_core.problem.dispatch import Point


class InfeasibleError(Exception):
    """No point satisfies the constraints; `snapshots` says where to look, if known.

    The duals of a `ray` prove it: weighted with them, any point's violations sum to at least 1.
    """

    def __init__(self, snapshots: Sequence[int] = (), ray: Point | None = None) -> None:
        super().__init__(snapshots)
        self.snapshots, self.ray = snapshots, ray


class UnboundedError(Exception):
    """The cost has no lower limit; `column` is one that runs away, if known."""

    def __init__(self, column: int | None = None) -> None:
        super().__init__(column)
        self.column = column


class TimeLimitError(Exception):
    """The deadline has passed."""


class SolverError(Exception):
    """A solver stopped without an answer that can be trusted."""
