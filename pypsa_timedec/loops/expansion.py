"""Keep ratings and the report right through PyPSA's iterative transmission expansion."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.optimize import optimize_with
from pypsa_timedec.report.persistence import keep_report, report_of
from pypsa_timedec.report.report import Report


class IterativeExpansion:
    """PyPSA's last solve has the optimised capacities in `s_nom`, which it then sets back."""

    def __init__(self, n: pypsa.Network) -> None:
        lines = n.lines
        self._n = n
        self._original = lines["s_nom"].where(lines["s_nom_extendable"] & (lines["s_nom"] > 0))
        self._report: Report | None = None

    def solve(self, arguments: dict[str, Any]) -> tuple[str, str]:
        growth = (self._n.lines["s_nom"] / self._original).dropna()
        ratings = arguments.get("emergency_rating"), arguments.get("short_term_rating")
        # These two columns have grown already.
        names = {name for name in ratings if isinstance(name, str)} - {"s_nom", "s_nom_opt"}
        with contextlib.ExitStack() as stack:
            for name in names if (growth != 1).any() else ():
                stack.enter_context(_scaled(self._n, name, growth))
            outcome = optimize_with(self._n, arguments)
        self._report = report_of(self._n)
        return outcome

    def finish(self) -> None:
        """PyPSA has added the branches' capital cost to `n.objective`. No other result changed."""
        if self._report is not None:
            keep_report(self._n, self._report)


@contextlib.contextmanager
def _scaled(n: pypsa.Network, name: str, growth: pd.Series) -> Iterator[None]:
    """Multiply the lines' column and time series of this name by `growth`, for one solve."""
    column, series = n.lines.get(name), n.lines_t.get(name)
    try:
        if column is not None:
            column = column.copy()
            n.lines[name] = _times(column, growth.reindex(column.index, fill_value=1.0))
        if series is not None:
            n.lines_t[name] = _times(series, growth.reindex(series.columns, fill_value=1.0))
        yield
    finally:
        if column is not None:
            n.lines[name] = column
        if series is not None:
            n.lines_t[name] = series


def _times(rating: Any, growth: pd.Series) -> Any:
    """An infinite rating stays so, even if the line is not built."""
    rating = rating.astype(float)
    return rating.where(np.isinf(rating), rating * growth)
