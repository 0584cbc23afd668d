"""Every use of PyPSA's and linopy's private state. `tests/test_rollback.py` holds it to account."""

from __future__ import annotations

from typing import Any

import linopy
import pypsa

RUN_STATE = ("_objective_constant", "_multi_invest", "_linearized_uc")


class Savepoint:
    """A network's tables and attributes at one moment."""

    def __init__(self, n: pypsa.Network) -> None:
        self._n = n
        self._attributes = vars(n) | {"_meta": dict(n.meta)}
        self._tables = [
            (c, c.static.copy(), {name: table.copy() for name, table in c.dynamic.items()})
            for c in n.components.values()
        ]

    def restore(self) -> None:
        vars(self._n).clear()
        vars(self._n).update(self._attributes)
        for c, static, dynamic in self._tables:
            c.static = static
            c.dynamic.clear()
            c.dynamic.update(dynamic)
        self._n._restore_references()


def store_report(n: pypsa.Network, report: object) -> None:
    """Keep the report on the accessor: copies carry it, and `equals` and export skip it."""
    vars(n.optimize)["timedec_report"] = report


def stored_report(n: pypsa.Network) -> Any:
    return vars(n.optimize).get("timedec_report")


def end_sparse_mode(model: linopy.Model) -> None:
    """Let a sparse model be copied and extended under any semantics; its rows stay sparse."""
    model._sparse = False


def post_process_without_angles(n: pypsa.Network) -> None:
    """PyPSA leaves the voltage angles out when it finds no sub-network objects."""
    areas = n.c.sub_networks.static
    n.c.sub_networks.static = areas.drop(columns="obj", errors="ignore")
    try:
        n.optimize.post_processing()
    finally:
        n.c.sub_networks.static = areas


def pypsa_options(node: Any = pypsa.options, prefix: str = "") -> dict[str, Any]:
    """Return the value of each option by its path."""
    found: dict[str, Any] = {}
    for name, child in node._children.items():
        if isinstance(child, type(node)):
            found |= pypsa_options(child, f"{prefix}{name}.")
        else:
            found[prefix + name] = child.value
    return found


def linopy_options() -> dict[str, Any]:
    return dict(linopy.options._current_values)


def forget_model(n: pypsa.Network) -> None:
    n._model = n._optimize_window = None


def adopt_run(n: pypsa.Network, solved: pypsa.Network, objective: float) -> None:
    """Mark `n` as solved in the way that its sub-network `solved` was."""
    forget_model(n)
    vars(n).update({name: vars(solved)[name] for name in RUN_STATE}, _objective=objective)
