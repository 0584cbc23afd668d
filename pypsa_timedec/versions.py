"""All that differs between PyPSA 1.1 to 1.4, and between linopy 0.6 to 0.10."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import linopy
import netCDF4
import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
import xarray as xr
from linopy.constants import Result, Solution, Status

from pypsa_timedec.core.arrays import Floats, Ints, Sparse, positions_of, renumber

HAS_SPARSE_MODELS = hasattr(linopy.Model, "sparse")
_HAS_MATRICES = hasattr(linopy.Model, "assign_result")
_HAS_PROCESSES = hasattr(pypsa.components, "Processes")


def known(*components: str) -> tuple[str, ...]:
    """Return those of the components that this PyPSA has."""
    return tuple(c for c in components if c != "Process" or _HAS_PROCESSES)


def ports(n: pypsa.Network, component: str) -> list[str]:
    """Return a branch's ports, from "0" on."""
    c = n.components[component]
    return list(c.ports) if hasattr(c, "ports") else ["0", "1", *getattr(c, "additional_ports", [])]


def check_consistency(n: pypsa.Network) -> None:
    """Be as strict as `n.optimize()` is."""
    has_later = "maintainable" in n.c.generators.defaults.index
    later = ["maintenance", "phase_shift_bounds"] if has_later else []
    n.consistency_check(strict=["unknown_buses", *later])


def has_phase_shifts(n: pypsa.Network) -> bool:
    """Before version 1.3, PyPSA's model ignores them."""
    return "phase_shift_min" in n.c.transformers.defaults.index


def optimize_option(name: str) -> Any:
    return getattr(pypsa.options.params.optimize, name, None)


def is_sparse(model: linopy.Model) -> bool:
    return HAS_SPARSE_MODELS and bool(model.sparse)


@contextmanager
def any_semantics() -> Iterator[None]:
    """Hide linopy's notice of how it will label snapshots in future, which is PyPSA's choice."""
    with warnings.catch_warnings():
        if notice := getattr(linopy.config, "LinopySemanticsWarning", None):
            warnings.simplefilter("ignore", notice)
        yield


def drop_open_branches(model: linopy.Model) -> None:
    """An open branch has terms of 0 * inf in cycles and losses, which linopy 0.6 keeps."""
    if _HAS_MATRICES:
        return
    for name in model.constraints:
        if name == "Kirchhoff-Voltage-Law" or "-loss_" in name:
            rows: Any = model.constraints[name]
            rows.coeffs = rows.coeffs.fillna(0.0)


def label_count(items: linopy.Variables | linopy.Constraints) -> int:
    return max((int(item.range[1]) for item in items.data.values()), default=0)


def column_labels(model: linopy.Model) -> Ints:
    """Return the labels of the variables that are not masked, in the order of the columns."""
    if _HAS_MATRICES:
        return np.asarray(model.variables.label_index.vlabels)
    labels = np.concatenate([v.labels.to_numpy().ravel() for v in model.variables.data.values()])
    return np.asarray(labels[labels >= 0])


def constraint_rows(constraint: Any, columns: Ints) -> tuple[Sparse, Ints, Floats, np.ndarray]:
    """Return a constraint's matrix on the `column_labels`, its labels, limits and senses."""
    if _HAS_MATRICES:
        index = constraint.model.variables.label_index
        return constraint.to_matrix_with_rhs(index)
    sizes, data = dict(constraint.labels.sizes), constraint.data
    labels = constraint.labels.to_numpy().ravel()
    limit, sense = (np.asarray(data[k].variable.set_dims(sizes)).ravel() for k in ("rhs", "sign"))
    terms = sizes | {"_term": data.sizes["_term"]}
    variables, coefficients = (
        np.asarray(data[k].variable.set_dims(terms)).reshape(len(labels), terms["_term"])
        for k in ("vars", "coeffs")
    )
    present = (variables >= 0) & (coefficients != 0) & (labels >= 0)[:, None]
    rows, count = (
        (labels >= 0) & (variables >= 0).any(axis=1),
        label_count(constraint.model.variables),
    )
    start = np.append(0, np.cumsum(present.sum(axis=1)[rows]))
    by_label = sp.csr_array((coefficients[present], variables[present], start), (rows.sum(), count))
    matrix = renumber(by_label, positions_of(columns, count), len(columns))
    return matrix, labels[rows], limit[rows].astype(float), sense[rows].astype("<U1")


def matrices(model: linopy.Model) -> Any:
    """Return `model.matrices`. That of linopy 0.6 would take several times the solve's memory."""
    if _HAS_MATRICES:
        return model.matrices
    columns, count = column_labels(model), label_count(model.variables)
    parts = [constraint_rows(rows, columns) for rows in model.constraints.data.values()]
    matrix, labels, limit, sense = zip(*parts, strict=True)
    bounds = np.empty((2, count))
    for variable in model.variables.data.values():
        bounds[:, slice(*variable.range)] = [np.ravel(variable.lower), np.ravel(variable.upper)]
    return SimpleNamespace(
        A=sp.vstack(matrix, format="csr"),
        b=np.concatenate(limit),
        sense=np.concatenate(sense),
        c=np.bincount(*linear_terms(model), count)[columns],
        lb=bounds[0, columns],
        ub=bounds[1, columns],
        vlabels=columns,
        clabels=np.concatenate(labels),
    )


def linear_terms(model: linopy.Model) -> tuple[Ints, Floats]:
    """Return the objective's labels and coefficients. A missing second factor has the label -1."""
    objective = model.objective
    if hasattr(objective, "linear_terms"):
        return objective.linear_terms()
    labels, coefficients = objective.vars, objective.coeffs.to_numpy()
    if objective.is_quadratic:
        labels = labels.max("_factor").where(labels.min("_factor") < 0, -1)
    present = labels.to_numpy() >= 0
    return labels.to_numpy()[present], coefficients[present]


def objective_scaling(model: linopy.Model) -> float:
    return float(getattr(model.objective, "scaling", 1.0))


def column_scaling(found: Any) -> Floats:
    """Return the column scaling of a result of `matrices`."""
    return np.asarray(getattr(found, "var_scaling", np.ones(len(found.vlabels))))


def assign_result(
    model: linopy.Model, values: Floats, duals: Floats, cost: float, condition: str
) -> None:
    """Hand a solution to the model as a solver would. Values and duals are by label."""
    _assign_values(model, values, cost, condition)
    # linopy's own way transposes the duals of a model with periods from an older version's file.
    for rows in model.constraints.data.values():
        layout = rows.scaling if hasattr(rows, "scaling") else xr.ones_like(rows.labels)
        scaled = duals[slice(*rows.range)].reshape(layout.shape) * layout.to_numpy()
        rows.dual = xr.DataArray(scaled, layout.coords, layout.dims)


def _assign_values(model: linopy.Model, values: Floats, cost: float, condition: str) -> None:
    if _HAS_MATRICES:
        values = values.copy()
        for variable in model.variables.data.values():
            if hasattr(variable, "solver_scaling"):
                values[slice(*variable.range)] *= variable.solver_scaling.to_numpy().ravel()
        solution = Solution(values, np.empty(0), cost * objective_scaling(model))
        model.assign_result(
            Result(Status.process("ok", condition), solution, solver_name="timedec")
        )
        return
    model.matrices.clean_cached_properties()  # type: ignore[attr-defined]
    model.objective.set_value(cost)
    model.status, model.termination_condition = "ok", condition
    model.solver_name, model.solver_model = "timedec", None
    for variable in model.variables.data.values():
        variable.solution = variable.labels.copy(
            data=values[slice(*variable.range)].reshape(variable.shape)
        )


def semi_continuous(model: linopy.Model) -> list[str]:
    return list(getattr(model, "semi_continuous", []))


def indicators(model: linopy.Model) -> list[str]:
    return [
        name for name, rows in model.constraints.items() if getattr(rows, "is_indicator", False)
    ]


def reformulate_sos(model: linopy.Model) -> bool:
    """Turn special ordered sets into binary variables; return whether there were any."""
    if not list(model.variables.sos):
        return False
    if not hasattr(model, "apply_sos_reformulation"):
        raise NotImplementedError(
            "The model has special ordered sets, which this linopy cannot turn into binary "
            "variables. Upgrade linopy, or use another solver."
        )
    model.apply_sos_reformulation()
    return True


def solver_supports(name: str, feature: str) -> bool:
    wanted = getattr(linopy.solvers.SolverFeature, feature, None) if _HAS_MATRICES else None
    if wanted is not None:
        return bool(getattr(linopy.solvers, linopy.solvers.SolverName(name).name).supports(wanted))
    from linopy.solver_capabilities import SolverFeature, solver_supports

    return bool(solver_supports(name, SolverFeature[feature]))


def reported_bound(model: linopy.Model) -> float | None:
    return getattr(getattr(getattr(model, "solver", None), "report", None), "dual_bound", None)


def close_solver(model: linopy.Model) -> None:
    """Garbage collection would not close Gurobi's environment, which holds a licence token."""
    if _HAS_MATRICES and model.solver is not None:
        model.solver.close()
        model.solver = None
    elif not _HAS_MATRICES:
        model.solver_model = None


def attribute_or_zero(n: pypsa.Network, component: str, attribute: str) -> xr.DataArray:
    """Return an attribute by name, which is zero if this PyPSA lacks it."""
    c = n.components[component]
    if attribute in c.static or attribute in c.dynamic:
        return c.da[attribute]
    return xr.DataArray(0.0, [pd.Index(c.static.index.unique("name"), name="name")])


def save_for_any_linopy(model: linopy.Model, path: Path) -> None:
    """Older versions read the levels of a multi-index as a list of names, and not as JSON."""
    model.to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        for name in file.ncattrs():
            if name.endswith("_multiindex") and isinstance(levels := file.getncattr(name), str):
                file.setncattr_string(name, json.loads(levels))
