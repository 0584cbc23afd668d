"""Size wind and storage on a few snapshots, fix them, then dispatch every hour with N-1."""

import numpy as np
import pandas as pd

import pypsa_timedec

n = pypsa_timedec.examples.ieee118(hours=72)
# PyPSA's default solver needs linear costs: take each unit's average at full output.
n.generators["marginal_cost"] += n.generators.marginal_cost_quadratic * n.generators.p_nom
n.generators["marginal_cost_quadratic"] = 0.0
wind = pd.Series(0.45 + 0.4 * np.sin(np.arange(72) / 7), n.snapshots)
n.add("Carrier", ["wind", "battery"])
n.add(
    "Generator",
    "wind",
    bus="59",
    carrier="wind",
    p_max_pu=wind,
    p_nom_extendable=True,
    capital_cost=500,
)
n.add(
    "StorageUnit", "battery", bus="59", carrier="battery", max_hours=4,
    cyclic_state_of_charge=True, p_nom_extendable=True, capital_cost=60,
)  # fmt: skip

n.snapshot_weightings.loc[:, :] = 3.0
n.optimize(n.snapshots[::3], log_to_console=False, include_objective_constant=False)
n.optimize.fix_optimal_capacities()
print(
    f"Built {n.generators.p_nom['wind']:.0f} MW of wind, "
    f"{n.storage_units.p_nom['battery']:.0f} MW of storage."
)

n.snapshot_weightings.loc[:, :] = 1.0
n.optimize_timedec(horizon="1D")
print(n.timedec)
