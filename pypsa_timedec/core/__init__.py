"""The solver. It takes arrays and returns arrays, and imports neither PyPSA nor linopy.

The rest of the package uses only what four modules export: this one, to state a problem and solve
it; `security`, for outages; `workers`, for the worker pool; and `arrays`.
"""

from pypsa_timedec.core.app.consensus import AppSettings
from pypsa_timedec.core.app.partition import Partition
from pypsa_timedec.core.checkpoints import Checkpoints
from pypsa_timedec.core.context import Context, Step
from pypsa_timedec.core.contract import Iterate, Start
from pypsa_timedec.core.driver import solve_and_verify
from pypsa_timedec.core.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.core.outcome import Outcome
from pypsa_timedec.core.plan import Plan
from pypsa_timedec.core.problem.bounds import Folded, bounds_as_rows, fold, implied_rows
from pypsa_timedec.core.problem.coupling import Coupling
from pypsa_timedec.core.problem.cuts import TAG, Cuts
from pypsa_timedec.core.problem.dispatch import Criterion, Dispatch, Point
from pypsa_timedec.core.problem.flows import Flows, Kirchhoff
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.scaled import Scaled
from pypsa_timedec.core.problem.scaling import Scaling, Unscaled
from pypsa_timedec.core.problem.squares import with_quadratic_cost
from pypsa_timedec.core.problem.tidying import netted_duals, without_noise
from pypsa_timedec.core.problem.tolerances import DUAL_NOISE, Tolerances
from pypsa_timedec.core.screening.rows import solve_screened
from pypsa_timedec.core.solvers.base import IntegerProgram, MipSolution, Settings, Solution
from pypsa_timedec.core.solvers.highs import configured, has_option
from pypsa_timedec.core.stopping import stop_request
from pypsa_timedec.core.threads import one_blas_thread

__all__ = [
    "DUAL_NOISE",
    "TAG",
    "AppSettings",
    "Checkpoints",
    "Context",
    "Coupling",
    "Criterion",
    "Cuts",
    "Dispatch",
    "Flows",
    "Folded",
    "InfeasibleError",
    "IntegerProgram",
    "Iterate",
    "Kirchhoff",
    "MipSolution",
    "Outcome",
    "Partition",
    "Plan",
    "Point",
    "Program",
    "Scaled",
    "Scaling",
    "Settings",
    "Solution",
    "SolverError",
    "Start",
    "Step",
    "TimeLimitError",
    "Tolerances",
    "UnboundedError",
    "Unscaled",
    "bounds_as_rows",
    "configured",
    "fold",
    "has_option",
    "implied_rows",
    "netted_duals",
    "one_blas_thread",
    "solve_and_verify",
    "solve_screened",
    "stop_request",
    "with_quadratic_cost",
    "without_noise",
]
