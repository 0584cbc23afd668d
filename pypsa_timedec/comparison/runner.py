"""The solves that `compare` runs. Each gets its own copy of the network, in its own process."""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import linopy
import pandas as pd
import pypsa
import xarray as xr

from pypsa_timedec.network.context import CallersOptions
from pypsa_timedec.network.outages.arguments import SECURITY
from pypsa_timedec.network.outages.explicit import add_contingency_constraints
from pypsa_timedec.network.outages.overloads import OVERLOAD
from pypsa_timedec.network.private import restore_references
from pypsa_timedec.optimize import optimize_timedec

#: A model's variables by name, as solved for some snapshots.
Window = dict[str, xr.DataArray]


class Attempt(NamedTuple):
    status: str
    condition: str
    seconds: float
    windows: list[Window]


@dataclass(frozen=True, repr=False)
class SolveRunner:
    """`ours` are all arguments of `optimize_timedec`; `theirs` those of `n.optimize()`."""

    n: pypsa.Network
    snapshots: pd.Index
    ours: dict[str, Any]
    theirs: dict[str, Any]
    rolling: tuple[int, int]
    context: CallersOptions

    def ready(self) -> None:
        """Return once the process has started, so that this does not count as solving."""
        logging.disable(logging.WARNING)
        warnings.simplefilter("ignore")

    def attempt(self, name: str) -> Attempt:
        restore_references(self.n)
        with self.context.applied():
            solve: Callable[[], Attempt] = getattr(self, name)
            return solve()

    def timedec(self) -> Attempt:
        arguments: dict[str, Any] = self.ours | {"stretch": False, "progress": False}
        return self._timed(lambda: optimize_timedec(self.n, self.snapshots, **arguments))

    def undecomposed(self) -> Attempt:
        return self._timed(
            lambda: self.n.optimize(self.snapshots, **self._secured(lambda *_: None))
        )

    def rolling_horizon(self) -> Attempt:
        """Record each window's model as it is built: PyPSA keeps neither it nor its status."""
        windows: list[Window] = []
        outcome = [("ok", "optimal")]
        pending: list[linopy.Model] = []

        def collect(n: pypsa.Network | None = None) -> None:
            for model in pending:
                if model.status == "ok":
                    windows.append(_solutions(model))
                else:
                    outcome.append(("warning", model.termination_condition))
            pending[:] = [] if n is None else [n.model]

        start, (horizon, overlap) = time.perf_counter(), self.rolling
        self.n.optimize.optimize_with_rolling_horizon(
            self.snapshots, horizon, overlap, **self._secured(collect)
        )
        collect()
        return Attempt(*outcome[-1], time.perf_counter() - start, windows)

    def _timed(self, solve: Callable[[], tuple[str, str]]) -> Attempt:
        start = time.perf_counter()
        status, condition = solve()
        seconds = time.perf_counter() - start
        windows = [_solutions(self.n.model)] if status == "ok" else []
        return Attempt(status, condition, seconds, windows)

    def _secured(self, observe: Callable[[pypsa.Network], None]) -> dict[str, Any]:
        security = {name: self.ours[name] for name in SECURITY if name in self.ours}
        users = self.theirs.get("extra_functionality")

        def extra_functionality(n: pypsa.Network, snapshots: pd.Index) -> None:
            observe(n)
            if users is not None:
                users(n, snapshots)
            add_contingency_constraints(n, snapshots, **security)

        return self.theirs | {"extra_functionality": extra_functionality}


def _solutions(model: linopy.Model) -> Window:
    return {
        name: variable.solution
        for name, variable in model.variables.items()
        if name.startswith(OVERLOAD) or not name.startswith("Contingency")
    }
