"""The arguments that steer a run, checked before any work."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pypsa_timedec.arguments import check_choice, check_count, check_number
from pypsa_timedec.core import (
    AppSettings,
    Partition,
    Plan,
    Scaled,
    Settings,
    Tolerances,
    configured,
)
from pypsa_timedec.solvers.linopy import Linopy, check_integers, check_solver
from pypsa_timedec.solvers.vocabulary import OptionNames, given, vocabulary
from pypsa_timedec.starts.files import StartFiles

#: The default `gap_tolerance`, without integer variables and with them.
CONTINUOUS_GAP, INTEGER_GAP = 1e-6, 5e-3
#: The solvers' default relative gap, which applies if the user gives only an absolute one.
SOLVERS_GAP = 1e-4
#: The range of feasibility tolerances that all solvers accept.
MIN_TOLERANCE, MAX_TOLERANCE = 1e-9, 1e-2

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Options:
    """In the network's units; `optimize_timedec` documents them."""

    has_horizon: bool
    method: str
    init: str
    polish: bool
    rho: float | None
    gamma: float | None
    beta: float | None
    initial_multiplier: float | None
    feasibility_tolerance: float
    gap_tolerance: float | None
    max_iterations: int
    time_limit: float | None
    compute_infeasibilities: bool
    solver_name: str
    solver_options: Mapping[str, Any] = field(repr=False)
    start_files: StartFiles = field(default_factory=StartFiles)
    started: float = field(default_factory=time.time)

    def __post_init__(self) -> None:
        check_choice("method", self.method, ["a-app", "app"])
        check_choice("init", self.init, ["independent", "flat"])
        check_choice("polish", self.polish, [True, False])
        check_count("max_iterations", self.max_iterations, 1 if self.init == "flat" else 0)
        if self.initial_multiplier is not None:
            check_number(
                "initial_multiplier", self.initial_multiplier, "a finite number", math.isfinite
            )
        for name in ("rho", "gamma", "beta", "feasibility_tolerance", "gap_tolerance"):
            if (value := getattr(self, name)) is not None or name == "feasibility_tolerance":
                check_number(name, value, "a positive number", lambda v: 0 < v < math.inf)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, "a positive number", lambda v: v > 0)
        if self.solver_name == "highs":
            configured(dict(self.solver_options))
        else:
            check_solver(self.solver_name, self._options_but(self._option_names.objective_values))
        if ignored := given(self.solver_options, self._option_names.objective_values):
            logger.warning("Ignoring %s: no solver is given the whole model.", ", ".join(ignored))

    @property
    def deadline(self) -> float:
        return self.started + (math.inf if self.time_limit is None else self.time_limit)

    def tolerances(self, scaled: Scaled) -> Tolerances:
        """The solver's own gap options count too, and apply to the whole model."""
        violation = self.feasibility_tolerance / scaled.scaling.power
        if self.gap_tolerance or not scaled.problem.integer.any():
            return Tolerances(violation, self.gap_tolerance or CONTINUOUS_GAP)
        if not self._has_solvers_gap:
            return Tolerances(violation, INTEGER_GAP)
        relative = max(self._option(self._option_names.relative_gap, SOLVERS_GAP), CONTINUOUS_GAP)
        absolute = self._option(self._option_names.absolute_gap, 0.0) / scaled.scaling.money
        return Tolerances(violation, relative, absolute)

    def settings(self, scaled: Scaled) -> Settings:
        if scaled.problem.integer.any():
            check_integers(self.solver_name, bool(scaled.problem.program.curvature.any()))
        return Settings(
            self.tolerances(scaled).for_one_solve(),
            self.solver_name,
            self._options_for_parts(scaled),
            None if self.solver_name == "highs" else Linopy,
            self.started,
            self.deadline,
            self._option(self._option_names.time_limit, math.inf),
        )

    def _options_for_parts(self, scaled: Scaled) -> dict[str, Any]:
        """Return the solver's options as they apply to a scaled part of the model."""
        words, power, money = self._option_names, scaled.scaling.power, scaled.scaling.money
        options = self._options_but(
            words.time_limit + words.relative_gap + words.absolute_gap + words.objective_values
        )
        for names, unit in [(words.primal_tolerance, power), (words.dual_tolerance, money / power)]:
            for name, value in given(options, names).items():
                options[name] = min(max(value / unit, min(value, MIN_TOLERANCE)), MAX_TOLERANCE)
        return options

    @property
    def _all_options(self) -> dict[str, Any]:
        """Gurobi also takes options in `env`."""
        env = self.solver_options.get("env")
        return {**(env if isinstance(env, Mapping) else {}), **self.solver_options}

    @property
    def _option_names(self) -> OptionNames:
        return vocabulary(self.solver_name)

    @property
    def _has_solvers_gap(self) -> bool:
        return bool(
            given(
                self._all_options, self._option_names.relative_gap + self._option_names.absolute_gap
            )
        )

    def _option(self, names: tuple[str, ...], default: float) -> float:
        return min(given(self._all_options, names).values(), default=default)

    def _options_but(self, names: tuple[str, ...]) -> dict[str, Any]:
        dropped = given(self.solver_options, names)
        kept = {name: value for name, value in self.solver_options.items() if name not in dropped}
        if isinstance(env := kept.get("env"), Mapping):
            kept["env"] = {
                name: value for name, value in env.items() if name not in given(env, names)
            }
        return kept

    def plan(self, partition: Partition) -> Plan:
        app = AppSettings(
            name=self.method,
            flat=self.init == "flat",
            polish=self.polish,
            max_iterations=self.max_iterations,
            penalties=(self.rho, self.gamma, self.beta),
            multiplier=self.initial_multiplier,
        )
        allows_long_search = bool(self.gap_tolerance or self._has_solvers_gap or self.time_limit)
        return Plan(
            partition, self.has_horizon, app, allows_long_search, self.compute_infeasibilities
        )
