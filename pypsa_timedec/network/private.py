"""Every use of PyPSA's, linopy's and pandas' private state, tested in `test_private.py`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import pandas as pd
import pypsa

from pypsa_timedec import versions

RUN_STATE = ("_objective_constant", "_multi_invest", "_linearized_uc")


def unwrapped(function: Any) -> Any:
    """Return the original of a wrapped function. This package may be imported more than once."""
    return getattr(function, "timedec_replaces", function)


def replacing(theirs: Any) -> Callable[[Any], Any]:
    def mark(ours: Any) -> Any:
        ours = functools.wraps(theirs)(ours)
        ours.timedec_replaces = theirs
        return ours

    return mark


_linopy_frozen_error = unwrapped(getattr(linopy.constraints, "_frozen_error", AttributeError))


class Savepoint:
    """A network's tables and attributes, and the parts of its model, at one moment.

    The user may hold any of these objects, so each one is put back, and refilled in place.
    As a context, it restores them after an error.
    """

    def __init__(self, n: pypsa.Network) -> None:
        self._n, self._model = n, n._model
        self._saved: dict[int, tuple[Any, Any]] = {}
        for owner in (n, *n.components.values()):
            self._save(vars(owner))
        if (model := self._model) is not None:
            self._sos = _sos_state(model)
            self._model_parts = model.objective, model.objective.expression, model.parameters
            self._save(model.variables.data)
            for variable in model.variables.data.values():
                self._save(variable.data.attrs)
            self._save(model.constraints.data)

    def __enter__(self) -> Savepoint:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is not None:
            self.restore()

    def _save(self, item: object) -> None:
        if id(item) in self._saved:
            return
        if isinstance(item, pd.DataFrame):
            self._saved[id(item)] = item, item.copy()
        elif isinstance(item, dict):
            self._saved[id(item)] = item, dict(item)
            for value in item.values():
                self._save(value)

    @property
    def has_new_model(self) -> bool:
        return self._n._model is not self._model

    def restore(self, keep_new_model: bool = False) -> None:
        names = (
            ("_model", "_optimize_window", *RUN_STATE)
            if keep_new_model and self.has_new_model
            else ()
        )
        kept = {name: value for name, value in vars(self._n).items() if name in names}
        if self._model is not None and _sos_state(self._model) is not self._sos:
            self._model.undo_sos_reformulation()
        for item, content in self._saved.values():
            if isinstance(item, dict):
                item.clear()
                item.update(content)
            else:
                item._update_inplace(content)
        vars(self._n).update(kept)
        restore_references(self._n)
        if (new := kept.get("_model")) is not None:
            end_sparse_mode(new)
            if _sos_state(new) is not None:
                new.undo_sos_reformulation()
        if (model := self._model) is not None:
            model.objective, model.objective.expression, model.parameters = self._model_parts
            model.variables._invalidate_label_position_index()
            model.constraints._invalidate_label_position_index()


def _sos_state(model: linopy.Model) -> object:
    return getattr(model, "_sos_reformulation_state", None)


def restore_references(n: pypsa.Network) -> None:
    """Restore what copying and pickling lose: links to `n`, and the name of a multi-period index.

    From version 1.4 on, PyPSA's `__setstate__` does both.
    """
    if hasattr(n, "__setstate__"):
        n.__setstate__({})
    for table in (n._snapshots_data, *(t for c in n.components for t in c.dynamic.values())):
        table.index.name = "snapshot"


def notes(n: pypsa.Network) -> dict[str, Any]:
    """Return the accessor's attributes: copies carry them, and `equals` and export skip them."""
    return vars(n.optimize)


def network_of(accessor: Any) -> pypsa.Network:
    return accessor._n


def model_of(n: pypsa.Network) -> linopy.Model | None:
    """`n.model` warns if there is none."""
    return n._model


def end_sparse_mode(model: linopy.Model) -> None:
    """Let a sparse model be copied and extended under any semantics; its rows stay frozen."""
    if versions.is_sparse(model):
        model._sparse = False
        linopy.constraints._frozen_error = _frozen_error


@replacing(_linopy_frozen_error)
def _frozen_error(*args: Any, **kwargs: Any) -> AttributeError:
    return AttributeError(
        f"{_linopy_frozen_error(*args, **kwargs)} `pypsa_timedec` freezes the constraints of a "
        "large model. To edit them, solve with `model_kwargs=dict(sparse=False)`."
    )


def post_process_without_angles(n: pypsa.Network) -> None:
    """PyPSA leaves the voltage angles out when it finds no sub-network objects."""
    areas = n.c.sub_networks.static
    n.c.sub_networks.static = areas.drop(columns="obj", errors="ignore")
    try:
        n.optimize.post_processing()
    finally:
        n.c.sub_networks.static = areas


@contextmanager
def without_cycles(n: pypsa.Network) -> Iterator[None]:
    """PyPSA determines no topology, and writes no voltage law, when this network has no cycles."""
    vars(n)["cycle_matrix"] = lambda *_, **__: pd.DataFrame()
    try:
        yield
    finally:
        del vars(n)["cycle_matrix"]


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
    vars(n).update(dict.fromkeys(vars(n).keys() & {"_model", "_optimize_window"}))


def adopt_run(n: pypsa.Network, solved: pypsa.Network, objective: float) -> None:
    """Mark `n` as solved in the way that its sub-network `solved` was."""
    forget_model(n)
    vars(n).update({name: vars(solved)[name] for name in RUN_STATE}, _objective=objective)


def weighs_periods(n: pypsa.Network) -> bool:
    """Tell whether `n.model` was built with `multi_investment_periods`."""
    return bool(n._multi_invest)
