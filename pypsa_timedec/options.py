"""The arguments that steer a run, checked before any work."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pypsa_timedec.arguments import check_choice, check_count, check_number
from pypsa_timedec.coordination.consensus import Method
from pypsa_timedec.coordination.momentum import Anderson, Nesterov, Plain
from pypsa_timedec.coordination.penalties import Balanced, Fixed, PenaltyRule
from pypsa_timedec.coordination.stopping import Stopping
from pypsa_timedec.decomposition.decomposition import Seams
from pypsa_timedec.problem.program import Tolerances
from pypsa_timedec.problem.scaling import Scaling
from pypsa_timedec.solvers.base import Settings
from pypsa_timedec.solvers.highs import configured
from pypsa_timedec.solvers.linopy import check_solver


@dataclass(frozen=True, kw_only=True)
class Options:
    """In the network's units; `optimize_timedec` documents them."""

    method: str
    init: str
    polish: bool
    rho: float | None
    gamma: float | None
    beta: float | None
    initial_multiplier: float | None
    feasibility_tolerance: float
    gap_tolerance: float
    max_iterations: int
    time_limit: float | None
    solver_name: str
    solver_options: Mapping[str, Any] = field(repr=False)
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
            if (value := getattr(self, name)) is not None or name.endswith("tolerance"):
                check_number(name, value, "a positive number", lambda v: 0 < v < math.inf)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, "a positive number", lambda v: v > 0)
        if self.solver_name == "highs":
            configured(dict(self.solver_options))
        else:
            check_solver(self.solver_name, self.solver_options)

    @property
    def deadline(self) -> float:
        return self.started + (math.inf if self.time_limit is None else self.time_limit)

    def tolerances(self, scaling: Scaling) -> Tolerances:
        return Tolerances(self.feasibility_tolerance / scaling.power, self.gap_tolerance)

    def settings(self, scaling: Scaling) -> Settings:
        """Each solve is held to much more than the whole, as their errors add up."""
        whole = self.tolerances(scaling)
        each = Tolerances(min(whole.violation / 2, 1e-7), min(whole.gap / 10, 1e-8))
        return Settings(each, self.solver_name, self.solver_options, self.deadline)

    def coordination(self, seams: Seams, scaling: Scaling, lean: bool) -> Method:
        explicit = any(value is not None for value in (self.rho, self.gamma, self.beta))
        rule: PenaltyRule = Balanced(seams.extent)
        if explicit:
            rule = Fixed(self.rho, self.gamma, self.beta, seams.unit**2 / scaling.money)
        return Method(
            self.method,
            Plain() if self.method == "app" else Nesterov() if explicit else Anderson(),
            rule,
            Stopping(
                self.tolerances(scaling),
                self.max_iterations,
                self.polish and not explicit,
                self.time_limit is not None,
            ),
            flat=self.init == "flat",
            multiplier=None
            if self.initial_multiplier is None
            else self.initial_multiplier * seams.unit / scaling.money,
            polish=self.polish,
            lean=lean,
        )
