"""The best feasible point so far, which a run that is cut short can still write."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.tidying import tidier_points
from pypsa_timedec.problem.tolerances import Certificate, Tolerances


@dataclass
class Incumbent:
    problem: Dispatch
    tolerances: Tolerances
    point: Point | None = None
    certificate: Certificate | None = None

    @property
    def is_optimal(self) -> bool:
        return self.certificate is not None and self.tolerances.met_by(self.certificate)

    def offer(self, point: Point, certificate: Certificate | None = None) -> None:
        """Keep a feasible point, unless its gap is too wide and wider than the last one's."""
        found = certificate or self.problem.certify(point)
        widest = max(self.certificate.gap, self.tolerances.gap) if self.certificate else math.inf
        if (
            found.violation <= self.tolerances.violation
            and found.gap <= widest
            and self._is_secure(point)
        ):
            self.point, self.certificate = point, found

    def _is_secure(self, point: Point) -> bool:
        """Each solve checks its own outages, but perhaps at other capacities than these."""
        problem, allowed = self.problem, self.tolerances.violation
        if not (problem.has_capacities and math.isfinite(allowed)):
            return True
        return not len(problem.cuts(point.x, problem.mask(problem.snapshot), allowed))

    def tidy(self) -> None:
        """Clear as much noise from the point as leaves it no less feasible."""
        if self.point is None or self.certificate is None:
            return
        program, _ = self.problem.with_cuts(self.point)
        allowed = max(self.certificate.violation, self.tolerances.exact)
        for tidier in tidier_points(self.problem, self.point):
            if program.excess(tidier.x).max(initial=0.0) <= allowed:
                self.offer(tidier)
            if self.point is tidier:
                return
