"""N-1 secure dispatch for PyPSA by time decomposition.

Importing this package adds `optimize_timedec` and `timedec` to `pypsa.Network`, and the
name "timedec" to the solvers that PyPSA's routines take.
"""

import pypsa

from pypsa_timedec import examples, hooks  # noqa: F401
from pypsa_timedec.comparison.compare import compare
from pypsa_timedec.network.auditing.audit import audit_contingencies
from pypsa_timedec.network.outages.explicit import add_contingency_constraints
from pypsa_timedec.network.split import subhorizons
from pypsa_timedec.optimize import optimize_timedec
from pypsa_timedec.report.persistence import SAVED, report_of, restore, saved
from pypsa_timedec.report.report import Report

__version__ = "0.5.0"
__all__ = [
    "Report",
    "add_contingency_constraints",
    "audit_contingencies",
    "compare",
    "examples",
    "optimize_timedec",
    "subhorizons",
]

pypsa.Network.optimize_timedec = optimize_timedec  # type: ignore[attr-defined]
pypsa.Network.timedec = property(  # type: ignore[attr-defined]
    report_of, doc="The `Report` of the last `optimize_timedec` call, or None."
)
setattr(pypsa.Network, SAVED, property(saved, restore, doc="The report, as PyPSA's files hold it."))
