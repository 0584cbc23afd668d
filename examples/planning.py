"""A planner's N-1 study: what security costs, where the grid is weak, and what a booster saves."""

import matplotlib.pyplot as plt
import pandas as pd
import pypsa

import pypsa_timedec

n = pypsa_timedec.examples.ieee118_solar(hours=12)
plants = n.generators.query("carrier not in ['shed', 'solar']")

# Every branch may fail. Plants make up for what an outage cuts off, and overloads have a price.
security = {"slack_weights": plants["p_nom"], "overload_cost": 20, "emergency_rating": 0.9}
n.optimize_timedec(branch_outages=[])
insecure = n.objective
n.optimize_timedec(**security)
report = n.timedec
print(report)
print(f"Security adds {report.dispatch_cost - insecure:,.0f} to the cost of the dispatch.")
print(report.binding_contingencies.groupby("outage")["rent"].sum().nlargest(5))
print(report.overloads.groupby("branch")["amount"].max().nlargest(5))
print(report.islands.groupby("outage")[["load", "generation"]].max().nlargest(5, "generation"))

# The report travels with the network.
n.export_to_netcdf("preventive.nc")
saved = pypsa.Network("preventive.nc")
saved.timedec.plot_map()
plt.savefig("loadings.png")

# Now let the storage plants respond to an outage, as grid boosters.
boosters = pd.Series({("StorageUnit", name): 1.0 for name in n.storage_units.index})
n.optimize_timedec(**security, redispatch_limit=boosters)
print(f"Boosters save {report.cost - n.objective:,.0f}.")
print(n.timedec.corrective_moves.groupby("name")["change"].agg(["min", "max"]))
