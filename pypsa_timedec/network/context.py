"""Carry PyPSA's and linopy's options from the caller to a worker."""

from __future__ import annotations

import contextlib
import itertools
import threading
from collections.abc import Iterator
from typing import Any

import linopy
import pypsa

from pypsa_timedec.network.private import linopy_options, pypsa_options

#: Options and warning filters belong to the whole process, so its threads take turns.
_LOCK = threading.RLock()


class CallersOptions:
    """A copy of the options at the time this object is created."""

    def __init__(self) -> None:
        self._pypsa, self._linopy = pypsa_options(), linopy_options()
        # Solver options are passed explicitly where needed, and may hold what cannot be pickled.
        del self._pypsa["params.optimize.solver_options"]

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with _LOCK, linopy.options:
            linopy.options.set_value(**_changes(linopy_options(), self._linopy))
            changes = _changes(pypsa_options(), self._pypsa)
            with pypsa.option_context(*itertools.chain(*changes.items())):
                yield


def _changes(present: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in wanted.items() if present.get(name, value) != value}
