"""Each solver's names for the options that are in units of time, cost or power."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple


class OptionNames(NamedTuple):
    """Each field lists the names of one option, the usual one first."""

    time_limit: tuple[str, ...] = ()
    relative_gap: tuple[str, ...] = ()
    absolute_gap: tuple[str, ...] = ()
    primal_tolerance: tuple[str, ...] = ()
    dual_tolerance: tuple[str, ...] = ()
    #: Values of the whole objective, such as a cutoff, which mean nothing to a part of the model.
    objective_values: tuple[str, ...] = ()


_NAMES = {
    "highs": (
        "time_limit", "mip_rel_gap", "mip_abs_gap",
        "primal_feasibility_tolerance", "dual_feasibility_tolerance",
        "objective_bound objective_target",
    ),
    "gurobi": (
        "TimeLimit", "MIPGap", "MIPGapAbs", "FeasibilityTol", "OptimalityTol",
        "Cutoff BestObjStop BestBdStop",
    ),
    "cplex": (
        "timelimit", "mip.tolerances.mipgap", "mip.tolerances.absmipgap",
        "simplex.tolerances.feasibility", "simplex.tolerances.optimality",
        "mip.tolerances.uppercutoff mip.tolerances.lowercutoff mip.tolerances.objdifference",
    ),
    "xpress": (
        "timelimit", "miprelstop", "mipabsstop", "feastol", "optimalitytol",
        "mipabscutoff mipaddcutoff",
    ),
    "copt": ("TimeLimit", "RelGap", "AbsGap", "FeasTol", "DualTol"),
    "mosek": (
        "MSK_DPAR_OPTIMIZER_MAX_TIME", "MSK_DPAR_MIO_TOL_REL_GAP", "MSK_DPAR_MIO_TOL_ABS_GAP",
        "", "", "MSK_DPAR_UPPER_OBJ_CUT MSK_DPAR_LOWER_OBJ_CUT",
    ),
    "scip": (
        "limits/time", "limits/gap", "limits/absgap", "numerics/feastol", "numerics/dualfeastol",
        "limits/primal limits/dual",
    ),
    "cbc": (
        "sec seconds", "ratio ratioGap", "allow allowableGap",
        "primalT primalTolerance", "dualT dualTolerance", "cuto cutoff inc increment",
    ),
    "glpk": ("tmlim", "mipgap"),
}  # fmt: skip


def vocabulary(solver: str) -> OptionNames:
    return OptionNames(*(tuple(names.split()) for names in _NAMES.get(solver, ())))


def given(options: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, float]:
    """Return the options that go by any of these names. Gurobi ignores case and underscores."""

    def plain(name: str) -> str:
        return name.lower().replace("_", "")

    known = set(map(plain, names))
    return {name: float(value) for name, value in options.items() if plain(name) in known}
