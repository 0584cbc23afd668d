"""The report's main figures, as text for a console and as a table for a notebook."""

from __future__ import annotations

import math
from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from pypsa_timedec.report.advice import STALE, counted, island_total, most_expensive, overload_total
from pypsa_timedec.report.redispatch import redispatch_lines

if TYPE_CHECKING:
    from pypsa_timedec.report.report import Report


def as_text(report: Report) -> str:
    text = [_title(report), *[f"  {STALE}"] * report.is_stale]
    text += [f"  {name:<13}{value}" for name, value in _lines(report).items()]
    if len(report.infeasibilities):
        text.append(_worst_infeasibilities(report).to_string(index=False))
    return "\n".join(text)


def as_html(report: Report) -> str:
    left = 'style="text-align: left; white-space: pre-line"'
    lines = {"stale": STALE} if report.is_stale else {}
    rows = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{escape(value)}</td></tr>"
        for name, value in (lines | _lines(report)).items()
    )
    html = f'<table><tr><th colspan="2" {left}>{escape(_title(report))}</th></tr>{rows}</table>'
    if len(report.infeasibilities):
        html += _worst_infeasibilities(report).to_html(index=False)
    return html


def _title(report: Report) -> str:
    return f"Time decomposition: {report.status}, {report.condition}"


def _worst_infeasibilities(report: Report) -> pd.DataFrame:
    return report.infeasibilities.head(5).dropna(axis=1, how="all")


def _lines(report: Report) -> dict[str, str]:
    stages = report.history.groupby("stage", sort=False)["solves"].agg(["size", "sum"])
    gap = f"gap {report.gap:.1e}"
    if not math.isnan(report.gap_tolerance):
        gap += f", tolerance {report.gap_tolerance:.1e}"
    spent = [f"{stage} {s:.1f}" for stage, s in report.timings.items() if s >= 0.05]
    lines = {
        "cost": f"{report.cost:,.2f} (lower bound {report.lower_bound:,.2f}, {gap})",
        "of that": f"{report.overload_payments:,.2f} for overloads"
        * (report.overload_payments > 0),
        **redispatch_lines(report.redispatch_totals),
        "approach": report.approach,
        "sub-horizons": f"{len(report.subhorizons)}, on {counted(report.workers, 'worker')}",
        "stages": ", ".join(
            f"{stage} ({counted(passes, 'round')}, {counted(solves, 'solve')})"
            for stage, passes, solves in stages.itertuples()
        ),
        "security": f"{len(report.binding_contingencies)} of {len(report.contingencies)} added "
        f"rows bind; {counted(len(report.skipped_outages), 'outage')} skipped",
        "costliest": most_expensive(report.binding_contingencies),
        "islands": island_total(report.islands),
        "overloads": overload_total(report.overloads, report.overload_energy),
        "seconds": f"{report.timings.sum():.1f} ({', '.join(spent)})",
    }
    if report.status != "ok":
        del lines["cost"], lines["security"]
    return {name: value for name, value in lines.items() if value}
