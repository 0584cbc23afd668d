"""Make `solver_name="timedec"` work in PyPSA's own routines. All wrapping of them is here.

Neither PyPSA nor linopy has a registry of solvers, and a linopy solver would not see the
network. PyPSA's loops all end in `n.optimize()` or `solve_model()`, so those two are wrapped,
and the few routines that need more than that.
"""

from __future__ import annotations

import functools
import inspect
import logging
from collections.abc import Callable
from typing import Any

import linopy
import pypsa
from pypsa.optimization.optimize import OptimizationAccessor

from pypsa_timedec import versions
from pypsa_timedec.keywords import OUR_NAME
from pypsa_timedec.linopy_model import has_snapshots, refuse_network_arguments, solve_linopy_model
from pypsa_timedec.loops.expansion import IterativeExpansion
from pypsa_timedec.loops.rolling import RollingHorizon
from pypsa_timedec.network.infeasible import forget_infeasible, violated_labels
from pypsa_timedec.network.outages import existing_model
from pypsa_timedec.network.private import network_of, replacing, unwrapped
from pypsa_timedec.optimize import PARAMETERS, optimize_with
from pypsa_timedec.report.persistence import report_of

logger = logging.getLogger(__name__)

Arguments = dict[str, Any]
Routine = Callable[[pypsa.Network, Arguments], Any]
MGA = ("optimize_mga", "optimize_mga_in_direction", "optimize_mga_in_multiple_directions")
Loop = RollingHorizon | IterativeExpansion
LOOPS: dict[str, type[Loop]] = {
    "optimize_with_rolling_horizon": RollingHorizon,
    "optimize_transmission_expansion_iteratively": IterativeExpansion,
}
#: The keyword under which one of these reaches each `n.optimize()` of PyPSA's loop.
LOOP = "timedec_loop"

_linopy_solve = unwrapped(linopy.Model.solve)
_linopy_infeasibilities = unwrapped(linopy.Model.compute_infeasibilities)


def _divert(name: str, ours: Routine, if_secured: Routine | None = None) -> None:
    """Send a method's calls with our solver name to `ours`, and leave the others to PyPSA.

    If the model was secured by screening, the other calls go to `if_secured` instead.
    """
    theirs = unwrapped(getattr(OptimizationAccessor, name))
    signature = inspect.signature(theirs)
    named = list(signature.parameters)[1:-1]

    @replacing(theirs)
    def method(self: OptimizationAccessor, *args: Any, **kwargs: Any) -> Any:
        n, given = network_of(self), dict(zip(named, args, strict=False)) | kwargs
        is_ours = _option("solver_name", given) == OUR_NAME
        routine = ours if is_ours else if_secured if existing_model.security_of(n) else None
        if name in MGA:
            _warn_if_security_is_dropped(n, given)
        if routine is None:
            return theirs(self, *args, **kwargs)
        signature.bind(self, *args, **kwargs)
        return routine(n, {k: v for k, v in given.items() if v is not None or k not in named})

    setattr(OptimizationAccessor, name, method)


def _option(name: str, given: Arguments) -> Any:
    value = given.get(name)
    return versions.optimize_option(name) if value is None else value


def _flattened(given: Arguments) -> Arguments:
    """Return the solver's options and the other arguments as one set of keywords."""
    others = {k: v for k, v in given.items() if k not in ("solver_name", "solver_options")}
    log_to_console = {"log_to_console": _option("log_to_console", given)}
    return log_to_console | dict(_option("solver_options", given)) | others


def _ours(given: Arguments) -> Arguments:
    """Return the arguments of `optimize_timedec`, whose own solver `solver_options` may name."""
    return {"solver_name": "highs", "solver_options": {}} | _flattened(given)


def _optimize(n: pypsa.Network, given: Arguments) -> tuple[str, str]:
    arguments: Arguments = {"branch_outages": []} | _ours(given)
    loop: Loop | None = arguments.pop(LOOP, None)
    return optimize_with(n, arguments) if loop is None else loop.solve(arguments)


def _run_loop(
    theirs: Callable[..., Any], kind: type[Loop], n: pypsa.Network, given: Arguments
) -> Any:
    loop = kind(n)
    result = theirs(n.optimize, **given | {LOOP: loop})
    loop.finish()
    return result


def _optimize_security_constrained(n: pypsa.Network, given: Arguments) -> tuple[str, str]:
    return optimize_with(n, _ours(given))


def _solve_model(n: pypsa.Network, given: Arguments) -> tuple[str, str]:
    arguments = _ours(given)
    existing_model.extend(n, arguments.pop("extra_functionality", None))
    security = existing_model.security_of(n)
    if security is None and existing_model.is_screened(n.model):
        raise ValueError(
            "`n.model` holds security rows, but an earlier version left no record of their "
            "outages. Call `n.optimize.create_model()`, and name them in `solver_options`."
        )
    return optimize_with(
        n, (security or {"branch_outages": []}) | arguments, use_existing_model=True
    )


def _solve_secured_model(n: pypsa.Network, given: Arguments) -> tuple[str, str]:
    options = _flattened(given)
    existing_model.extend(n, options.pop("extra_functionality", None))
    assign_all_duals = options.pop("assign_all_duals", False)
    if options["log_to_console"] is None:
        del options["log_to_console"]
    solve = functools.partial(_linopy_solve, n.model, _option("solver_name", given), **options)
    return existing_model.solve_screening(n, solve, assign_all_duals)


def _warn_if_security_is_dropped(n: pypsa.Network, given: Arguments) -> None:
    """MGA builds a model of its own."""
    report = report_of(n)
    was_secure = (
        report is not None
        and report.status == "ok"
        and _names_outages(report.security or {"branch_outages": []})
    )
    if was_secure and not _names_outages({"branch_outages": []} | _flattened(given)):
        logger.warning(
            "The last solve was N-1 secure, but MGA builds a new model, without outages. Name them "
            'again: `solver_name="timedec", solver_options={"branch_outages": ...}`.'
        )


def _names_outages(arguments: Arguments) -> bool:
    kinds = (
        "branch_outages",
        "generator_outages",
        "link_outages",
        "outage_groups",
        "planned_outages",
    )
    named = [arguments[kind] for kind in kinds if arguments.get(kind) is not None]
    return arguments["branch_outages"] is None or any(map(len, named))


class _PortableName(str):
    """A solver name that imports this package in the process that unpickles it."""


def _near_optimum(theirs: Callable[..., Any], n: pypsa.Network, given: Arguments) -> Any:
    """PyPSA solves several directions in fresh processes, which lack the caller's options."""
    if _ours(given).get("market_dispatch") is not None:
        raise NotImplementedError("MGA has its own objective, so leave out `market_dispatch`.")
    if _ours(given).get("overload_cost") is not None:
        raise NotImplementedError(
            "PyPSA's MGA budget leaves out the payments of `overload_cost`. Give hard limits; or "
            "solve once, set the budget and the objective on `n.model`, and call `solve_model()`."
        )
    options = _option("solver_options", given)
    solver = {"solver_name": _PortableName(OUR_NAME), "solver_options": options}
    return theirs(n.optimize, **given | solver)


@replacing(_linopy_solve)
def _solve(self: linopy.Model, *args: Any, **kwargs: Any) -> tuple[str, str]:
    """A model does not know its network, so it cannot screen by itself."""
    forget_infeasible(self)
    given = (
        dict(zip(list(inspect.signature(_linopy_solve).parameters)[1:], args, strict=False))
        | kwargs
    )
    if existing_model.is_screened(self):
        logger.warning(
            "This model holds only the security rows that earlier solves needed, so its new "
            "solution may not be secure. `n.optimize.solve_model()` screens the outages again, on "
            "a network that this version of `pypsa_timedec` has solved."
        )
    if given.get("solver_name") != OUR_NAME or given.get("remote") is not None:
        return _linopy_solve(self, *args, **kwargs)
    del given["solver_name"]
    refuse_network_arguments(given)
    if has_snapshots(self):
        return solve_linopy_model(self, {"solver_name": "highs", "solver_options": {}} | given)
    logger.warning("The model has no dimension 'snapshot' to split along, so HiGHS solves it.")
    ours = PARAMETERS.keys() - {"time_limit", "log_to_console"}
    return _linopy_solve(
        self, "highs", **{k: v for k, v in given.items() if k not in ours and v is not None}
    )


@replacing(_linopy_infeasibilities)
def _compute_infeasibilities(self: linopy.Model) -> list[int]:
    labels = violated_labels(self)
    return _linopy_infeasibilities(self) if labels is None else labels


_divert("__call__", _optimize)
_divert("optimize_security_constrained", _optimize_security_constrained)
_divert("solve_model", _solve_model, if_secured=_solve_secured_model)
for _name in MGA:
    _divert(
        _name, functools.partial(_near_optimum, unwrapped(getattr(OptimizationAccessor, _name)))
    )
for _name, _kind in LOOPS.items():
    _theirs = unwrapped(getattr(OptimizationAccessor, _name))
    _divert(_name, functools.partial(_run_loop, _theirs, _kind))
linopy.Model.solve = _solve  # type: ignore[method-assign]
linopy.Model.compute_infeasibilities = _compute_infeasibilities  # type: ignore[method-assign]
