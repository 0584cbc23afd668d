"""N-1 secure expansion: size wind, batteries and lines for two days of the IEEE 118-bus system."""

import numpy as np

import pypsa_timedec

HOURS = 48
#: Capital costs are by the year, and the snapshots stand for this share of one.
SHARE = HOURS / 8760

n = pypsa_timedec.examples.ieee118(HOURS)
sites = ["15", "59", "80"]
n.add("Carrier", ["wind", "battery"])
n.add(
    "Generator", sites, suffix=" wind", bus=sites, carrier="wind",
    p_max_pu=0.45 + 0.4 * np.sin(np.arange(HOURS)[:, None] / 7 + [0, 0.5, 1]),
    p_nom_extendable=True, capital_cost=100_000 * SHARE,
)  # fmt: skip
n.add(
    "StorageUnit", sites, suffix=" battery", bus=sites, carrier="battery", max_hours=4,
    cyclic_state_of_charge=True, p_nom_extendable=True, capital_cost=15_000 * SHARE,
)  # fmt: skip
near = n.lines.bus0.isin(sites) | n.lines.bus1.isin(sites)
n.lines["s_nom_extendable"] = near
n.lines["s_nom_min"] = n.lines.s_nom
n.lines.loc[near, "capital_cost"] = 5_000 * SHARE

status, condition = n.optimize_timedec()

print(n.timedec)
print("Built, in MW:")
built = n.statistics.expanded_capacity()
print(built[built > 0.5].round().to_string())
print(f"Worst post-outage loading: {pypsa_timedec.audit_contingencies(n)['loading'].max():.4%}")
