"""Join the reports of a rolling horizon's windows.

A snapshot counts once, from the last window that wrote its dispatch.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core.arrays import Floats, Mask
from pypsa_timedec.network.tables import CAPACITIES, flagged
from pypsa_timedec.network.writing.findings import overload_energy
from pypsa_timedec.report.report import Report

#: The tables that are not by snapshot, or that a failed window fills.
JOINED_SEPARATELY = ("history", "timings", "subhorizons", "infeasibilities")


@dataclass(frozen=True)
class Window:
    horizon: pd.Index
    report: Report
    #: The cost and the overload payments by snapshot, if the cost can be split so.
    costs: tuple[Floats, Floats] | None

    @property
    def is_solved(self) -> bool:
        return self.report.status == "ok"


def joined(n: pypsa.Network, windows: list[Window]) -> Report:
    reports, kept = [window.report for window in windows], _kept(n, windows)
    solved = [(w, mask) for w, mask in zip(windows, kept, strict=True) if w.is_solved]
    failed = [window.report for window in windows if not window.is_solved]
    written = [window.report for window, _ in solved]
    worst = (failed or [r for r in reports if r.condition != "optimal"] or reports)[0]
    tables: dict[str, Any] = {
        name: _by_snapshot(name, solved) if solved else getattr(worst, name)
        for name in (spec.name for spec in fields(Report) if spec.name not in JOINED_SEPARATELY)
        if any(isinstance(getattr(r, name), pd.DataFrame | pd.Series) for r in reports)
    }
    skipped = [report.skipped_outages for report in reports]
    count = len({snapshot for window in windows for snapshot in window.horizon})
    # The lower bound and the gap stay NaN: no window's bound holds for the whole horizon.
    report = Report(
        status=worst.status,
        condition=worst.condition,
        violation=max((r.violation for r in written), default=math.nan),
        history=_history(reports),
        timings=pd.concat([r.timings for r in reports]).groupby(level=0, sort=False).sum(),
        subhorizons=_subhorizons(windows, kept),
        infeasibilities=_stacked([r.infeasibilities for r in reports]).reset_index(drop=True),
        skipped_outages=skipped[0].append(skipped[1:]).unique(),
        security=written[-1].security if written else None,
        colors=written[-1].colors if written else {},
        solvers=dict(sum((Counter(r.solvers) for r in reports), Counter())),
        workers=max(r.workers for r in reports),
        stretches=sum(r.stretches for r in reports),
        polish_share=max(w.report.polish_share * len(w.horizon) / count for w in windows),
        **tables,
    )
    report.contingencies = report.contingencies.rename_axis("contingency")
    report.overloads = report.overloads.sort_values(
        "amount", ascending=False, kind="stable", ignore_index=True
    )
    if solved:
        report.overload_energy = overload_energy(n, report.overloads)
    if not failed:
        cost, report.overload_payments = np.sum([_cost(*pair) for pair in solved], axis=0).tolist()
        report.cost = math.nan if _has_extendables(n) else cost
        report.dispatch_cost = report.cost - report.overload_payments
    report.approach = _approach(n, windows, report)
    return report


def _kept(n: pypsa.Network, windows: list[Window]) -> list[Mask]:
    """Return, for each window, the snapshots whose dispatch stayed."""
    rows = [n.snapshots.get_indexer(window.horizon) for window in windows]
    owner = np.full(len(n.snapshots), -1)
    for k, window in enumerate(windows):
        if window.is_solved:
            owner[rows[k]] = k
    return [owner[own] == k for k, own in enumerate(rows)]


def _by_snapshot(name: str, solved: list[tuple[Window, Mask]]) -> Any:
    """Join a table that has its snapshots in a column, or as its index."""
    parts, has_column = [], False
    for window, kept in solved:
        table = getattr(window.report, name)
        has_column = isinstance(table, pd.DataFrame) and "snapshot" in list(table.columns)
        labels = table["snapshot"] if has_column else table.index
        parts.append(table.loc[_flat(labels).isin(_flat(window.horizon[kept]))])
    table = _stacked(parts)
    if has_column:
        return table.reset_index(drop=True)
    if isinstance(table, pd.DataFrame):
        # A column that a window lacks is zero there.
        table = _stacked([part.reindex(columns=table.columns, fill_value=0.0) for part in parts])
    if len(table):
        table.index.name = "snapshot"
    return table


def _flat(snapshots: Any) -> pd.Index:
    return pd.Index(list(snapshots), dtype=object, tupleize_cols=False)


def _stacked(tables: list[Any]) -> Any:
    """Tables without rows would change the columns' types."""
    return pd.concat([table for table in tables if len(table)] or tables[:1])


def _history(reports: list[Report]) -> pd.DataFrame:
    before = np.cumsum([0, *(report.iterations for report in reports)])
    parts = [
        report.history.assign(iteration=report.history["iteration"] + before[k], window=k)
        for k, report in enumerate(reports)
    ]
    return _stacked(parts).reset_index(drop=True)


def _subhorizons(windows: list[Window], kept: list[Mask]) -> pd.DataFrame:
    """Cut each window's split to the snapshots that stayed, which are its first ones."""
    parts = []
    for k, (window, mask) in enumerate(zip(windows, kept, strict=True)):
        table = window.report.subhorizons
        stops = table["snapshots"].cumsum().to_numpy()
        starts, cut = stops - table["snapshots"].to_numpy(), stops.clip(max=mask.sum())
        table = table.assign(
            last=list(window.horizon[cut - 1]),
            snapshots=cut - starts,
            overlap=table["overlap"] + stops - cut,
            window=k,
            gap=window.report.gap,
        )
        parts.append(table[cut > starts])
    return _stacked(parts).reset_index(drop=True).rename_axis("subhorizon")


def _cost(window: Window, kept: Mask) -> tuple[float, float]:
    """Return the cost and the overload payments of the snapshots that stayed."""
    if kept.all():
        return window.report.cost, window.report.overload_payments
    if window.costs is None:
        return math.nan, math.nan if window.report.overload_payments else 0.0
    return window.costs[0][kept].sum(), window.costs[1][kept].sum()


def _has_extendables(n: pypsa.Network) -> bool:
    return any(len(flagged(n, (c,), f"{name}_extendable")) for c, name in CAPACITIES.items())


def _approach(n: pypsa.Network, windows: list[Window], report: Report) -> str:
    parts = [f"a rolling horizon of {len(windows)} windows"]
    if failed := [window for window in windows if not window.is_solved]:
        first = failed[0]
        parts.append(
            f"{len(failed)} of them wrote no dispatch, first the one from {first.horizon[0]} to "
            f"{first.horizon[-1]} ({first.report.condition})"
        )
    else:
        parts.append(f"the largest gap within one is {max(w.report.gap for w in windows):.1e}")
    if _has_extendables(n):
        parts.append(
            "each chose its own capacities and the network holds only the last, so there is no "
            "total cost, and earlier snapshots may exceed their limits"
        )
    elif not failed and math.isnan(report.cost):
        parts.append("their costs cannot be split by snapshot, so there is no total cost")
    return "; ".join(parts)
