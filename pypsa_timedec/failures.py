"""The ways in which a solve ends without a dispatch."""

from collections.abc import Sequence


class InfeasibleError(Exception):
    """No point satisfies the constraints; `snapshots` says where to look, if known."""

    def __init__(self, snapshots: Sequence[int] = ()) -> None:
        super().__init__(snapshots)
        self.snapshots = snapshots


class UnboundedError(Exception):
    """The cost has no lower limit; `column` is one that runs away, if known."""

    def __init__(self, column: int | None = None) -> None:
        super().__init__(column)
        self.column = column


class TimeLimitError(Exception):
    """The deadline has passed."""


class SolverError(Exception):
    """A solver stopped without an answer that can be trusted."""
