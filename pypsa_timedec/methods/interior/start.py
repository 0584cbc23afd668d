"""The first iterate. As in Mehrotra's start, least squares tell how far inside it must lie."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.arrays import Floats, Mask
from pypsa_timedec.methods.interior.barrier import Iterate
from pypsa_timedec.methods.interior.standard_form import StandardForm, centred


class Start(NamedTuple):
    """The distance from the bounds, that of a store's level, and the first `mu`."""

    distance: float
    level_distance: float
    mu: float

    def inside(self, cost: Floats, bounds: Floats, is_level: Mask) -> Floats:
        """Return where each variable's barriers balance its cost, but within the distance."""
        lower, upper = bounds
        far = np.where(is_level, self.level_distance, self.distance)
        width = np.minimum(upper - lower, 2 * far)
        half = np.abs(cost) * width / 2
        inward = width * self.mu / (self.mu + half + np.hypot(self.mu, half))
        from_upper = (lower < -far) & (np.abs(upper) < np.abs(lower))
        from_upper |= (cost < 0) & (width < 2 * far)
        near_bound = np.where(from_upper, upper - inward, lower + inward)
        return np.where((lower < -far) & (upper > far), 0.0, near_bound)

    def iterate(self, form: StandardForm, capacities: Floats) -> Iterate:
        """Return a point on the central path of the bounds alone."""
        of, bounds = form.variables, form.bounds_at(capacities)
        v = self.inside(of.cost / of.barrier_weight, bounds, form.is_level)
        v[: len(capacities)] = capacities
        mu = self.mu * of.barrier_weight.astype(float)
        return Iterate(v, np.zeros(len(form.rows)), *centred(v, bounds, mu))
