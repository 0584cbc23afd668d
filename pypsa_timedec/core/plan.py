"""The user's settings that affect the choice of method."""

from __future__ import annotations

from dataclasses import dataclass, field

from pypsa_timedec.core.app.consensus import AppSettings
from pypsa_timedec.core.app.partition import Partition


@dataclass(frozen=True)
class Plan:
    partition: Partition
    #: Whether the user chose the sub-horizons, and so wants them even on a small model.
    has_own_horizon: bool = False
    app: AppSettings = field(default_factory=AppSettings)
    #: Whether the user set a gap or a time limit, and so accepts a long mixed-integer search.
    allows_long_search: bool = False
    #: Whether the user wants to know where an infeasible problem fails.
    explain: bool = False
    #: For a caller that needs only good duals: the length of the first windows, which may double.
    window: int | None = None
