"""PyPSA's post-processing, with a faster way to the voltage angles of large grids."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pypsa_timedec.network.private import post_process_without_angles

#: From this many buses, PyPSA's dense pseudo-inverse takes longer than our solve.
MANY_BUSES = 400


def post_process(n: pypsa.Network) -> None:
    areas = n.c.sub_networks.static
    if len(n.c.buses.static) < MANY_BUSES or n.has_scenarios or n.has_periods or "obj" not in areas:
        n.optimize.post_processing()
        return
    post_process_without_angles(n)
    injections = n.c.buses.dynamic["p"]
    angles = pd.DataFrame(0.0, injections.index, injections.columns)
    for area in areas["obj"]:
        if len(area.buses_o) > 1:
            area.calculate_B_H(skip_pre=True)
            power = injections[area.buses_o].to_numpy()
            found = np.zeros_like(power)
            found[:, 1:] = splu(sp.csc_array(area.B)[1:, 1:]).solve(power[:, 1:].T).T
            # The slack bus comes first. As in PyPSA, an area's angles average zero.
            angles.loc[:, area.buses_o] = found - found.mean(axis=1, keepdims=True)
    n.c.buses.dynamic["v_ang"] = angles
