"""Record each window of PyPSA's rolling horizon, and leave one report of them all."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
import pypsa

from pypsa_timedec.loops.costs import costs_by_snapshot
from pypsa_timedec.loops.joining import Window, joined
from pypsa_timedec.network.checks import as_horizon
from pypsa_timedec.network.private import notes
from pypsa_timedec.network.redispatch.market import Market
from pypsa_timedec.optimize import MARKET, optimize_with
from pypsa_timedec.report.persistence import keep_report, report_of, restore
from pypsa_timedec.report.redispatch import moves_and_totals

logger = logging.getLogger(__name__)


class RollingHorizon:
    def __init__(self, n: pypsa.Network) -> None:
        self._n = n
        self._windows: list[Window] = []
        self._markets: list[Market] = []

    def solve(self, arguments: dict[str, Any]) -> tuple[str, str]:
        n, outcome = self._n, optimize_with(self._n, arguments)
        report, horizon = report_of(n), as_horizon(n, arguments.get("snapshots"))
        assert report is not None
        costs = None
        if report.status == "ok" and report.stretches == 1:
            costs = costs_by_snapshot(n.model, horizon)
            if not np.isclose(costs[0].sum(), report.cost, rtol=1e-6, atol=1e-6):
                costs = None
        self._windows.append(Window(horizon, report, costs))
        if report.redispatch_totals:
            self._markets.append(notes(n)[MARKET])
        return outcome

    def finish(self) -> None:
        n, windows = self._n, self._windows
        if len(windows) < 2:
            return
        report = joined(n, windows)
        if self._markets:
            _, report.redispatch_totals = moves_and_totals(n, Market.joined(self._markets))
        if any(window.is_solved for window in windows):
            # Otherwise a file would hold the report of one window, and hide a failed one.
            restore(n, None)
            n.meta = n.meta | {"timedec": report.summary()}
        keep_report(n, report)
        if report.status != "ok" or np.isnan(report.cost):
            logger.warning("Solved by %s.", report.approach)
