"""N-1 secure unit commitment: three days of the IEEE 118-bus system, with its plot saved here."""

import pypsa_timedec

n = pypsa_timedec.examples.ieee118(hours=72, ramp_limit=1.0)
units = n.generators
# HiGHS takes no quadratic costs beside integers: use each unit's average at full output.
units["marginal_cost"] += units.marginal_cost_quadratic * units.p_nom
units["marginal_cost_quadratic"] = 0.0
base = units.carrier == "base"
units.loc[base, "committable"] = True
units.loc[base, "p_min_pu"] = 0.4
units.loc[base, ["min_up_time", "min_down_time", "up_time_before"]] = [8, 4, 8]
units.loc[base, "start_up_cost"] = 5 * units.p_nom
units.loc[base, "stand_by_cost"] = 3 * units.p_nom

status, condition = n.optimize_timedec(horizon="1D", emergency_rating=1.5)

print(n.timedec)
print(f"{n.generators_t.start_up.sum().sum():.0f} starts")
print("Prices over all buses, by day, with the statuses fixed:")
prices = n.buses_t.marginal_price.stack()
print(prices.groupby(prices.index.get_level_values("snapshot").date).agg(["min", "mean", "max"]))
n.timedec.plot_commitment().figure.savefig("commitment.png", dpi=110)
