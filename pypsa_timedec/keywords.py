"""Sort the further keywords that `n.optimize()` takes: for the model, linopy or the solver."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle
import linopy
import pypsa

from pypsa_timedec.arguments import check_choice, nearest, unknown_argument
from pypsa_timedec.core import has_option
from pypsa_timedec.solvers.linopy import check_solver
from pypsa_timedec.starts.files import StartFiles

logger = logging.getLogger(__name__)

#: Our name among PyPSA's solvers.
OUR_NAME = "timedec"
LINOPY = inspect.signature(linopy.Model.solve).parameters.keys() - {"self", "solver_options"}
#: Of linopy's arguments, these apply to each program that goes through it.
PASSED_ON = {"io_api", "env"}
#: These need a single solve of the whole model. The rest only tune linopy's export.
WITHOUT_EFFECT = {"problem_fn", "solution_fn", "keep_files", "remote", "mock_solve"}
#: A keyword that is this similar to one of our arguments may be a typo.
SIMILAR = 0.75


@dataclass(frozen=True)
class Keywords:
    model_arguments: dict[str, Any]
    solver_name: str
    solver_options: dict[str, Any] = field(repr=False)
    log_fn: str | Path | None
    start_files: StartFiles


def sort_keywords(
    function: str,
    own_arguments: Iterable[str],
    model_arguments: Iterable[str],
    solver_name: str | None,
    solver_options: Mapping[str, Any] | None,
    given: Mapping[str, Any],
) -> Keywords:
    """Sort the keywords `given` to `function`, and refuse unknown ones."""
    solver, solver_options = _solver(solver_name, solver_options)
    if solver != "highs":
        check_choice("solver_name", solver, list(linopy.available_solvers))
    building = set(model_arguments) - {"kwargs", "consistency_check"}
    solving = {name: value for name, value in given.items() if name not in building}
    options = _for_solver(solver, {**solver_options, **solving})
    known = {*own_arguments, *building, *LINOPY}
    for name in solving:
        if name not in LINOPY and not _is_solver_option(name, solver, options, known):
            raise unknown_argument(function, name, known)
    for_model = {name: given[name] for name in building & set(given)}
    file = {**solver_options, **solving}.get
    start_files = StartFiles(file("warmstart_fn"), file("basis_fn"))
    return Keywords(for_model, solver, options, file("log_fn"), start_files)


def _solver(name: str | None, options: Mapping[str, Any] | None) -> tuple[str, Mapping[str, Any]]:
    """Fill in PyPSA's defaults, unless they are meant for this package and not for its solver."""
    defaults = pypsa.options.params.optimize
    if options is None:
        options = {} if defaults.solver_name == OUR_NAME else defaults.solver_options
    name = defaults.solver_name if name is None else name
    return "highs" if name == OUR_NAME else name, options


def is_portable(value: object) -> bool:
    """Tell whether `value` can be sent to another process. An open `gurobipy.Env` cannot."""
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


def check_portable(solver_options: Mapping[str, Any]) -> None:
    for name, value in solver_options.items():
        if not is_portable(value):
            raise ValueError(
                f"`{name}` cannot be sent to another process. Give plain values, such as a dict "
                "of parameters for `env`, or call `optimize_timedec` with `workers=1`."
            )


def _for_solver(solver: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the solver's options, and those of linopy's arguments that apply."""
    check_choice("io_api", arguments.get("io_api"), [None, *linopy.solvers.IO_APIS])
    if unmet := sorted(name for name in WITHOUT_EFFECT if arguments.get(name)):
        logger.warning("Ignoring %s: no solver is given the whole model.", ", ".join(unmet))
    # HiGHS is called directly.
    passed_on = set() if solver == "highs" else PASSED_ON
    return {
        name: value
        for name, value in arguments.items()
        if name not in LINOPY or (name in passed_on and value is not None)
    }


def _is_solver_option(name: str, solver: str, options: Mapping[str, Any], ours: set[str]) -> bool:
    if solver == "highs":
        return has_option(name)
    if not nearest(name, ours, SIMILAR):
        return True
    # Gurobi's `TimeLimit` is not a typo, so ask the solver, unless it accepts any name at all.
    access = {key: options[key] for key in PASSED_ON & set(options)}
    return _works(solver, access | {name: options[name]}) and not _works(
        solver, access | {"no_such_option": 1}
    )


def _works(solver: str, options: Mapping[str, Any]) -> bool:
    try:
        check_solver(solver, options)
    except ValueError:
        return False
    return True
