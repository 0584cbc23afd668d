"""Keep a report with its network in copies and files, and after solves by other solvers.

PyPSA's exports write every attribute of a network that is text, and its imports set it again.
"""

from __future__ import annotations

import logging
import weakref
import zlib

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.network.private import notes
from pypsa_timedec.report.advice import STALE
from pypsa_timedec.report.report import NETWORKS, Report
from pypsa_timedec.report.text import from_text, to_text

logger = logging.getLogger(__name__)

SAVED = "timedec_results"
#: In the network's notes: the last report, and the last one that wrote results.
LAST, WRITTEN = "timedec_report", "timedec_written"
RESULTS = {"Generator": "p", "StorageUnit": "p", "Store": "p", "Link": "p0", "Line": "p0"}
#: Files may hold results with seven digits.
ROUNDING = 3e-7


def keep_report(n: pypsa.Network, report: Report) -> None:
    notes(n)[LAST] = report
    if report.status == "ok":
        report.fingerprint, notes(n)[WRITTEN] = _fingerprint(n), report


def report_of(n: pypsa.Network) -> Report | None:
    if notes(n).get(LAST) is None and isinstance(text := saved(n), str):
        notes(n)[LAST] = from_text(text)
    report: Report | None = notes(n).get(LAST)
    if report is None:
        return None
    NETWORKS[report] = weakref.ref(n)
    was_stale, report.is_stale = report.is_stale, not _describes(report, n)
    if report.is_stale and not was_stale:
        logger.warning(STALE)
    return report


def saved(n: pypsa.Network) -> str | None:
    """A network read before this package was imported has the text as an instance attribute."""
    written = notes(n).get(WRITTEN) or vars(n).get(SAVED) or notes(n).get(LAST)
    if isinstance(written, Report):
        return to_text(written) if written.status == "ok" else None
    return written


def restore(n: pypsa.Network, text: str | None) -> None:
    """The text is parsed only on demand, so that a damaged report cannot break the import."""
    notes(n).update({LAST: None, WRITTEN: text if isinstance(text, str) else None})


def _describes(report: Report, n: pypsa.Network) -> bool:
    if not report.fingerprint:
        return True
    now = _fingerprint(n)
    return all(
        np.allclose(now[name], then, rtol=ROUNDING, atol=1e-9, equal_nan=True)
        for name, then in report.fingerprint.items()
    )


def _fingerprint(n: pypsa.Network) -> dict[str, list[float]]:
    """Sums with uneven weights, which depend neither on the columns' order nor on zero columns."""
    found = {"objective": [float(n.objective or 0.0) if n.is_solved else np.nan]}
    for component, attribute in RESULTS.items():
        table: pd.DataFrame = n.components[component].dynamic[attribute]
        names = (str(name).encode() for name in table.columns)
        by_column = np.array([zlib.crc32(name) / 2**32 for name in names])
        by_row = np.arange(1, len(table) + 1) * np.pi % 1
        sizes = np.abs(np.nan_to_num(table.to_numpy(float)))
        found[component] = [float(by_row @ sizes @ w) for w in (by_column, 1 - by_column)]
    return found
